"""Ptychography with an unknown probe: the accelerated steps, taken on object and probe together."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.arrays import Array, Seed, abs2
from .._data.detector import Detector
from .._descent.joint import Joint
from .._descent.stepper import Stepper
from .._kernels.vectors import norm
from .._preparation.candidates import bright_field
from .._preparation.prepare import Prepared, prepare
from .._preparation.start import Report
from .._preparation.unknown_background import with_first_guess
from .._problem.arguments import checked_start
from .._problem.problem import Problem
from .._problem.scan_unknowns import Probe, object_metric, scans_of, summed_over_scans
from .algorithm import Algorithm
from .compatibility import tolerating
from .life_cycle import CountSolver
from .memory import Footprint
from .result import BlindResult

#: The iterations, and their ``tol``, that refine the probe before a weight is chosen for it.
_PILOT = 30, 1e-4

#: Options of `pdmm` that mean nothing here. Programs may pass them at these values.
_without_effect = tolerating(
    constraint=[None], support=[None], gram=["auto", "diagonal"], nstarts=[1]
)


@dataclass
class _Blind(Algorithm):
    # The probe is scaled to the start, which therefore cannot be too faint.
    is_monotone, has_saddles = True, False

    def check(self, problem: Problem) -> None:
        measurements = problem.measurements
        probes = [scan.probe for scan in scans_of(measurements)]
        everyone = [probe for rank in measurements.ranks.gather(probes, "probes") for probe in rank]
        if not all(np.array_equal(probe, everyone[0]) for probe in everyone):
            raise ValueError("blind_pdmm refines one probe, so every operator must have the same.")
        if measurements.summary.photons == 0:
            raise ValueError("y holds no photons, so there is no probe to recover.")

    def prepare(
        self, problem: Problem, x0: Any, rng: np.random.Generator, report: Report
    ) -> Prepared:
        problem = with_first_guess(problem)
        x = checked_start(_default_object(problem) if x0 is None else x0, problem)
        problem = _with_unknown_probe(problem, x)
        if problem.automatic is None and not _needs_its_power_found(problem):
            return Prepared(problem, x)
        pilot = self.stepper(problem.unpenalised(), x)
        pilot.descend(*_PILOT)
        assert pilot.model is not None
        if _needs_its_power_found(problem):
            problem = _with_probe_power(problem, norm(scans_of(pilot.model)[0].probe), held=True)
        if problem.automatic is None:
            return Prepared(problem, x)
        known = replace(problem.with_model(pilot.model), unknowns=(), background=None)
        search = prepare(known, pilot.x, rng, report).search
        assert search is not None
        return Prepared(problem.weighted(search.weight), x, search)

    def stepper(self, problem: Problem, x: Array) -> Stepper:
        return Joint(problem, x, functools.partial(object_metric, penalised=not problem.smooth))

    def memory(self, sizes: Footprint) -> float:
        return sizes.accelerated + 4 * sizes.image


def _default_object(problem: Problem) -> Array:
    """A transparent object or, in Fourier ptychography, the bright-field frame at a mean of one."""
    enlarged = bright_field(problem)
    return np.ones(problem.domain.size) if enlarged is None else enlarged / enlarged.mean()


def _with_unknown_probe(problem: Problem, x: Array) -> Problem:
    """The problem with its probe set free, at the power that explains the counts from ``x``."""
    measurements = problem.measurements
    power = measurements.total(x, lambda field, block: block.read().sum(abs2(field)))
    if power == 0:
        raise ValueError("x0 is zero wherever the probe lights it. Pass x0=None.")
    size = norm(scans_of(measurements)[0].probe) * math.sqrt(measurements.summary.signal / power)
    # A magnitude sets the scale of x, so the probe must be free to follow.
    return _with_probe_power(problem, size, held=problem.domain.magnitude is None)


def _needs_its_power_found(problem: Problem) -> bool:
    """Whether x has only an upper bound, so that a penalty would shrink it under a free probe."""
    magnitude = problem.domain.magnitude
    return magnitude is not None and magnitude.is_convex and bool(problem.penalties)


def _with_probe_power(problem: Problem, size: float, held: bool) -> Problem:
    scans = scans_of(problem.measurements)
    probe = scans[0].probe * (size / norm(scans[0].probe))
    scaled = problem.measurements.with_blocks([scan.with_probe(probe) for scan in scans])
    others = [unknown for unknown in problem.unknowns if not isinstance(unknown, Probe)]
    return replace(
        problem,
        measurements=scaled,
        unknowns=(Probe(probe, held, probe != 0 if scans[0].geometry.spectral else None), *others),
    )


class BlindPDMM(CountSolver):
    """Blind ptychography as a PyLops solver, like :class:`PDMM`. See :func:`blind_pdmm`.

    Its iterate ``x`` is the object.
    """

    default_niter = 200
    _algorithm_type = _Blind

    @property
    def probe(self) -> Array:
        """A copy of the probe that goes with the last good iterate."""
        return scans_of(self._fitted)[0].probe

    @_without_effect
    def setup(
        self,
        y: ArrayLike,
        x0: ArrayLike | None = None,
        niter: int | None = None,
        *,
        detector: Detector | None = None,
        background: ArrayLike | str = 0.0,
        reg: Any = None,
        valid: ArrayLike | None = None,
        magnitude: Any = None,
        tol: float | None = None,
        rng: Seed = 0,
        preallocate: bool = False,
        show: bool = False,
        progress: bool = False,
    ) -> Array:
        """Check the input, scale the probe, and return the flat start. See :func:`blind_pdmm`."""
        return self._setup(**checks.arguments(locals()), options={})

    def _result(self, **fields: Any) -> BlindResult:
        light = summed_over_scans(self._fitted, lambda s: s.illumination(exact=True))
        return BlindResult(**fields, probe=self.probe, illumination=light)

    def _images(self) -> list[Array]:
        return [*super()._images(), self.probe]


@_without_effect
def blind_pdmm(
    Op: Any,
    y: ArrayLike,
    x0: ArrayLike | None = None,
    niter: int = 200,
    *,
    detector: Detector | None = None,
    background: ArrayLike | str = 0.0,
    reg: Any = None,
    valid: ArrayLike | None = None,
    magnitude: Any = None,
    tol: float | None = None,
    rng: Seed = 0,
    show: bool = False,
    itershow: Sequence[int] = (10, 10, 10),
    progress: bool = False,
    callback: Callable[[Array], Any] | None = None,
) -> BlindResult:
    """Recover the object and the probe of a ptychographic scan together.

    Parameters
    ----------
    Op : Ptychography
        The scan, with a rough probe in any units. It may be an ``MPIVStack`` of such operators
        that share ``dims`` and the probe.
    y : array_like
        The counts, as in :func:`pdmm`.
    x0 : array_like, optional
        The starting object. The default is transparent: one everywhere.
    niter : int, optional
        The largest number of iterations.
    detector, background, reg, valid, magnitude, tol, rng, show, itershow, progress, callback
        As in :func:`pdmm`. The penalty and the callback see the object.

    Returns
    -------
    BlindResult
        With the object as ``x``, and the ``probe``. The cost never rises.

    See Also
    --------
    remove_phase_ramp : Take the arbitrary tilt out of the object's phase.

    Notes
    -----
    The counts do not change if object and probe trade a factor or a linear phase ramp, or move
    together. The factor's size is fixed by a convention: the probe is scaled so that with the
    starting object it gives as many photons as were counted above the background, and it keeps
    that power. From a transparent start, ``abs(x)`` is then the transmission relative to its mean.
    With ``magnitude``, that sets the factor instead, and the probe's power is found.

    Examples
    --------
    >>> Op, y, x, b = pp.datasets.ptychography(size=48, width=16)
    >>> result = pp.blind_pdmm(Op, y, niter=20, background=b)
    >>> result.probe.shape
    (16, 16)
    """
    result = BlindPDMM(Op).solve(**checks.arguments(locals()))
    assert isinstance(result, BlindResult)
    return result
