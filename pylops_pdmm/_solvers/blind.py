"""Ptychography with an unknown probe: the accelerated steps, taken on object and probe together."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array, abs2, inner, norm, total
from .._descent.accelerated import dual_budget
from .._descent.proximal import Proximal
from .._descent.quasi_newton import QuasiNewton
from .._descent.step import Stepper, Stop
from .._inference.fit import describe_fit
from .._inference.preparation import Prepared, prepare
from .._operators.scan_sweep import JointBlocks, ScanBlocks
from .._problem.domain import Domain
from .._problem.gram import Gram
from .._problem.metrics import Diagonal
from .._problem.problem import Problem, checked_start
from .._problem.prox import Prox
from .loop import CountSolver
from .memory import Footprint
from .result import BlindResult

#: The share of its largest entry that is added to each metric, to keep barely lit pixels tame.
_DAMPING = 0.02
#: Object pixels that fewer photons than this pass through are held back ever more firmly.
_DIM = 5
#: The iterations that refine the probe before a weight is chosen for it.
_PILOT = 30


def _scans(problem: Problem) -> list[ScanBlocks]:
    scans = [part.blocks for part in problem.measurements.parts]
    if not all(isinstance(scan, ScanBlocks) for scan in scans):
        raise TypeError(
            "blind_pdmm needs Op to be a Ptychography operator, or an MPIVStack of them."
        )
    return [scan for scan in scans if isinstance(scan, ScanBlocks)]


def _with_probe(problem: Problem, probe: Array) -> Problem:
    blocks = [scan.with_probe(probe) for scan in _scans(problem)]
    measurements = problem.measurements.with_model(problem.domain, blocks)
    return Problem(measurements, Gram(measurements, "auto"), problem.penalty)


class _Step(Stepper):
    """The unknown is the object followed by a vector whose direction is the probe's.

    The probe's power is held. That removes the scale ambiguity, without which any penalty could
    be evaded by shrinking the object.
    """

    def __init__(self, problem: Problem, x: Array, probe: Array) -> None:
        self._size, self._shape, self._norm = x.size, probe.shape, norm(probe)
        self._blocks = [JointBlocks(scan) for scan in _scans(problem)]
        pair = np.concatenate([x, probe], axis=None)
        self._domain = Domain(pair.shape, pair.dtype)
        measurements = problem.measurements.with_model(self._domain, self._blocks)
        self._problem, self._count = replace(problem, measurements=measurements), 0
        self._engine: QuasiNewton | Proximal
        if problem.penalty is None:
            self._engine = QuasiNewton(self._loss, pair, self._metric(pair), problem.resolution)
        else:
            prox = Prox(problem.penalty, self._metric(pair))
            self._engine = Proximal(
                self._loss, pair, prox, problem.resolution, dual_budget(problem)
            )
        self._publish()

    def _normalised(self, pair: Array) -> tuple[Array, float]:
        factor, pair = self._norm / norm(pair[self._size :]), pair.copy()
        pair[self._size :] *= factor
        return pair, factor

    def _loss(self, pair: Array) -> tuple[float, Array]:
        pair, factor = self._normalised(pair)
        loss, gradient = self._problem.evaluate(pair)
        probe, pull = pair[self._size :], gradient[self._size :]
        pull -= probe * (inner(probe, pull) / self._norm**2)
        pull *= factor
        return loss, gradient

    def _metric(self, pair: Array) -> Diagonal:
        pair, factor = self._normalised(pair)
        values = np.sum([blocks.curvature(pair) for blocks in self._blocks], axis=0)
        self._problem.measurements.team.add(0.0, values)
        values[self._size :] *= factor**2
        light, seen = np.split(values, [self._size])
        for part in (light, seen):
            damping: Any = _DAMPING * float(part.max()) or 1.0
            if part is light and self._problem.penalty is None:
                # Quasi-Newton steps would learn their way past a constant, and on to fit the noise.
                photon = total(light) / self._problem.measurements.summary.signal
                damping *= 1 + (1e-3 + part / min(_DIM * photon, damping / 2)) ** -2
            part += damping
        return Diagonal(values, self._domain)

    def _publish(self) -> None:
        self.x, probe = np.split(self._normalised(self._engine.x)[0], [self._size])
        self.probe, self.cost = probe.reshape(self._shape), self._engine.cost

    def advance(self, tol: float) -> Stop | None:
        stop = self._engine.advance(tol)
        self._count += 1
        if self._count < 10 or self._count % 10 == 0:  # The probe's shape soon settles.
            self._engine.use(self._metric(self._engine.x))
        self._publish()
        return stop


class BlindPDMM(CountSolver):
    """Blind ptychography as a PyLops solver, like :class:`PDMM`. See :func:`blind_pdmm`.

    Its iterate ``x`` is the object.

    Attributes
    ----------
    probe : numpy.ndarray
        The probe that goes with the last good iterate.
    """

    default_niter = 200

    def _configure(self) -> None:
        pass

    def _refuse(self, problem: Problem) -> None:
        probes = [scan.probe for scan in _scans(problem)]
        everyone = [probe for rank in self._team.gather(probes, "probes") for probe in rank]
        if not all(np.array_equal(probe, everyone[0]) for probe in everyone):
            raise ValueError("blind_pdmm refines one probe, so every operator must have the same.")
        if not problem.domain.is_complex or problem.domain.support is not None:
            raise ValueError("blind_pdmm cannot honour constraint or support.")
        if problem.gram.route != "diagonal":
            raise ValueError("blind_pdmm has a diagonal metric, so it cannot honour gram.")
        if problem.measurements.summary.photons == 0:
            raise ValueError("y holds no photons, so there is no probe to recover.")

    def _best_start(self, *arguments: Any) -> Array:
        raise ValueError("blind_pdmm has a single start, so it cannot honour nstarts.")

    def _prepare(
        self, problem: Problem, automatic: bool, x0: Any, rng: np.random.Generator
    ) -> Prepared:
        x = checked_start(np.ones(problem.domain.size) if x0 is None else x0, problem)
        power = problem.measurements.total(x, lambda field, block: block.read().sum(abs2(field)))
        if power == 0:
            raise ValueError("x0 is zero wherever the probe lights it. Pass x0=None.")
        self.probe = _scans(problem)[0].probe * math.sqrt(
            problem.measurements.summary.signal / power
        )
        if not automatic:
            return Prepared(problem, x)
        pilot = _Step(replace(problem, penalty=None), x, self.probe)
        pilot.descend(_PILOT, 1e-4)
        chosen = prepare(_with_probe(problem, pilot.probe), True, pilot.x, rng)
        return Prepared(replace(problem, penalty=chosen.problem.penalty), x, chosen.search)

    def _begin(self, problem: Problem, x: Array) -> Stepper:
        return _Step(problem, x, self.probe)

    def _keep(self, stepper: Stepper) -> None:
        assert isinstance(stepper, _Step)
        self._x, self.probe = stepper.x, stepper.probe.copy()

    def _result(self, **fields: Any) -> BlindResult:
        scans = _scans(self._ready)
        light = np.sum([scan.illumination(self.probe, fractions=True) for scan in scans], axis=0)
        self._team.add(0.0, light)
        return BlindResult(**fields, probe=self.probe.copy(), illumination=light)

    def _images(self) -> list[Array]:
        return [*super()._images(), self.probe]

    def _fit_in_words(self) -> str:
        return describe_fit(_with_probe(self._ready, self.probe), self._x)

    def _arrays(self, sizes: Footprint) -> float:
        return sizes.accelerated + 4 * sizes.image


def blind_pdmm(
    Op: Any, y: ArrayLike, x0: ArrayLike | None = None, niter: int = 200, **options: Any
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
    **options
        ``background``, ``valid``, ``reg``, ``tol``, ``rng``, ``show``, ``itershow``, ``progress``
        and ``callback``, as in :func:`pdmm`. The penalty and the callback see the object.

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

    Examples
    --------
    >>> Op, y, x, b = pp.datasets.ptychography(size=48, width=16)
    >>> result = pp.blind_pdmm(Op, y, niter=20, background=b)
    >>> result.probe.shape
    (16, 16)
    """
    result = BlindPDMM(Op).solve(y, x0, niter, **options)
    assert isinstance(result, BlindResult)
    return result
