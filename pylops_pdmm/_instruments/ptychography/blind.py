"""Ptychography with an unknown probe, as a PyLops solver and as a function."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pylops
from numpy.typing import ArrayLike

from ..._core.arrays import Array, Seed
from ..._engine.data.detector import Detector
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.data.response_intake import is_flat_field
from ..._engine.machine import checks
from ..._engine.operators.binning import Binning
from ..._engine.operators.wrapped import as_pylops
from ..._problem.model.parameters import Parameter, Values
from ..._problem.model.request import Request
from ..._problem.model.settings import setting_of
from ..._solvers.compatibility import tolerating
from ..._solvers.results.result import BlindResult, Result
from ..._solvers.run.life_cycle import CountSolver
from ..._solvers.run.run import Plan, Run
from ..holography.fresnel import Fresnel
from .algorithm import Blind
from .models import illumination, scans_of
from .oversampling import finer
from .parameters import Positions
from .plan import plan, refinable
from .probe_modes import in_orthogonal_modes, orthogonal_modes
from .run import ScanRun
from .slices import shared_among

#: Options of `pdmm` that mean nothing here. Programs may pass them at these values.
_without_effect = tolerating(
    constraint=[None], support=[None], gram=["auto", "diagonal"], nstarts=[1], phase=[None]
)


class BlindPDMM(CountSolver):
    """Blind ptychography as a PyLops solver, like :class:`PDMM`. See :func:`blind_pdmm`.

    Its iterate ``x`` is the object.
    """

    default_niter = 200
    _algorithm_type = Blind
    _algorithm: Blind

    @property
    def probe(self) -> Array:
        """A copy of the probe that goes with the last good iterate, as in :class:`BlindResult`."""
        return setting_of(self._shown(), "probe").copy()

    @_without_effect
    def setup(
        self,
        y: ArrayLike,
        x0: ArrayLike | Result | None = None,
        niter: int | None = None,
        *,
        detector: Detector | None = None,
        background: ArrayLike | str = 0.0,
        reg: Any = None,
        valid: ArrayLike | None = None,
        magnitude: Any = None,
        known: ArrayLike | None = None,
        modes: int | None = None,
        refine: Sequence[str] = (),
        oversampling: int | None = None,
        slices: Fresnel | None = None,
        probe_support: ArrayLike | None = None,
        tol: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        rng: Seed = 0,
        preallocate: bool = False,
        show: bool = False,
        progress: bool = False,
    ) -> Array:
        """Check the input, scale the probe, and return the flat start. See :func:`blind_pdmm`."""
        options = {
            "modes": modes,
            "refine": refine,
            "probe_support": probe_support,
            "oversampling": oversampling,
            "slices": slices,
        }
        return self._setup(
            y=y, x0=x0, niter=niter, detector=detector, background=background, reg=reg, valid=valid,
            magnitude=magnitude, known=known, tol=tol, rng=rng, preallocate=preallocate, show=show,
            progress=progress, checkpoint=checkpoint, options=options,
        )  # fmt: skip

    def _adapted(self, likelihood: BatchedLikelihood, earlier: Result | None) -> BatchedLikelihood:
        likelihood = self._algorithm.applied_to(likelihood)
        frame, found = scans_of(likelihood)[0].frame, getattr(earlier, "probe", None)
        factor = self._algorithm.oversampling or (
            1 if found is None else found.shape[-1] // frame[-1]
        )
        self._coarse, self._finer = (
            likelihood,
            finer(likelihood, factor) if factor > 1 else None,
        )
        return likelihood if self._finer is None else self._finer.likelihood()

    def _carried(self, x0: Any, values: Values) -> tuple[Any, Values]:
        scan = scans_of(self._coarse)[0]
        if not scan.is_linear and np.size(x0) == math.prod(scan.dims[1:]):
            x0 = shared_among(scan.dims[0], checks.finite(x0, "x0").astype(complex))
        if self._finer is None or np.size(x0) != self._coarse.domain.size:
            return x0, values
        is_coarse = "probe" in values and values["probe"].shape[-2:] == scan.frame
        x0 = self._finer.image(checks.finite(x0, "x0").astype(complex))
        return x0, self._finer.values(values) if is_coarse else values

    def _new_run(self, request: Request, rng: np.random.Generator) -> Run:
        return ScanRun(request, self._algorithm, refinable(request.problem), rng, self._log.report)

    def _plan(self, run: Run, x0: Array | None, nstarts: int) -> Plan:
        return plan(run, x0)

    def _shown(self) -> BatchedLikelihood:
        model = self._fitted
        for entry in self._walking.run.named():  # Those that have yet to join have a value too.
            model = entry.installed(model) if isinstance(entry, Parameter) else model
        scan = scans_of(model)[0]
        modes = max(scan.modes, self._algorithm.modes or scans_of(self._given)[0].modes)
        light = in_orthogonal_modes(scan, modes)
        return model.with_blocks([scan.with_settings(light) for scan in scans_of(model)])

    def _detector_of(self, model: BatchedLikelihood) -> Detector | None:
        scan = scans_of(model)[0]
        if scan.oversampling == 1:
            return self._detector
        given, factor = self._detector or Detector(), scan.oversampling
        bins = Binning((len(scan.corners), *scan.frame), (1, factor, factor))
        response = given.response
        if is_flat_field(response, bins.shape[0]):
            flat = self._asked.responses[0].own[-1].values  # type: ignore[union-attr]
            response = pylops.Diagonal(flat.ravel())
        return replace(given, response=bins if response is None else as_pylops(response) @ bins)

    def _result(self, model: BatchedLikelihood, **fields: Any) -> BlindResult:
        scan = scans_of(model)[0]
        positions, before = (Positions().shown(m) for m in (model, self._given))
        flickers = "amplitudes" in scan.settings
        return BlindResult(
            **fields,
            probe=scan.settings["probe"].copy(),
            illumination=scan.light_on_the_object(illumination(model, exact=True)),
            positions=positions,
            moves=positions - before,
            brightness=setting_of(model, "amplitudes") ** 2 if flickers else np.ones(model.frames),
        )

    def _images(self) -> list[Array]:
        image = self.x.reshape(-1, *self._problem.domain.dims[-2:]).prod(axis=0)
        return [image, orthogonal_modes(setting_of(self._fitted, "probe"))[0]]


@_without_effect
def blind_pdmm(
    Op: Any,
    y: ArrayLike,
    x0: ArrayLike | Result | None = None,
    niter: int = 200,
    *,
    detector: Detector | None = None,
    background: ArrayLike | str = 0.0,
    reg: Any = None,
    valid: ArrayLike | None = None,
    magnitude: Any = None,
    known: ArrayLike | None = None,
    modes: int | None = None,
    refine: Sequence[str] = (),
    oversampling: int | None = None,
    slices: Fresnel | None = None,
    probe_support: ArrayLike | None = None,
    tol: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    rng: Seed = 0,
    show: bool = False,
    itershow: Sequence[int] = (10, 10, 10),
    progress: bool = False,
    callback: Callable[[Array], Any] | None = None,
) -> BlindResult:
    """Recover the object and the probe of a ptychographic scan together.

    Parameters
    ----------
    Op : Ptychography or FourierPtychography
        The scan, with a rough probe or pupil in any units, such as one from :func:`guess_probe`.
        It may be an ``MPIVStack`` of such operators
        that share ``dims`` and the probe.
    y : array_like
        The counts, as in :func:`pdmm`.
    x0 : array_like or BlindResult, optional
        The starting object. The default is transparent: one everywhere. In Fourier ptychography it
        is the enlarged bright-field frame. From a result, the run goes on with all that it has
        found.
    niter : int, optional
        The largest number of iterations.
    detector, background, reg, valid, magnitude, known, tol, checkpoint
        As in :func:`pdmm`.
    rng, show, itershow, progress, callback
        As in :func:`pdmm`. The penalty and the callback see the object.
    modes : int, optional
        The incoherent modes of the probe. By default as many as ``Op`` has.
    refine : sequence of str, or "auto", optional
        What to find of the instrument beside the probe: ``"positions"``, ``"brightness"``,
        ``"centres"``, ``"variation"``, ``"distances"``, ``"aperture"`` or ``"outliers"``.
        ``"auto"`` takes those that the counts support, and likewise ``modes``, ``oversampling`` and
        a background where these were not given. See ``docs/calibration.rst``.
    oversampling : int, optional
        Each pixel of the detector is this many sub-pixels on a side, for fringes that are finer
        than the pixels. x is then finer in the near field, and the window wider in the far field.
        ``reg`` acts on that x. ``magnitude`` and ``probe_support`` are laid out as for ``Op``, and
        ``x0`` either way.
    slices : Fresnel, optional
        For a thick sample, such as :meth:`Scan.slices` gives. It has the probe's shape, and its n
        distances are the gaps between n + 1 slices. x then has the slices along a first axis, the
        one nearest the source first, and the probe is the wave that arrives there. ``x0`` may be
        the slices, or a thin object to share among them. See ``docs/thick.rst``.
    probe_support : array_like, optional
        True where the probe may be non-zero. For a pupil it defaults to where that is not zero.

    Returns
    -------
    BlindResult
        With the object as ``x``, the ``probe``, and the refined operator ``Op``. The cost never
        rises.

    See Also
    --------
    remove_phase_ramp : Take the arbitrary tilt out of the object's phase.

    Notes
    -----
    The counts do not change if object and probe trade a factor or a linear phase ramp, or move
    together. The factor's size is fixed by a convention: the probe is scaled so that with the
    starting object it gives as many photons as were counted above the background, and it keeps
    that power. From a transparent start, ``abs(x)`` is then the transmission relative to its mean.
    With ``magnitude`` or ``known``, that sets the factor instead, and the probe's power is found.

    Examples
    --------
    >>> Op, y, x, b = pp.datasets.ptychography(size=48, width=16)
    >>> result = pp.blind_pdmm(Op, y, niter=20, background=b)
    >>> result.probe.shape
    (16, 16)
    """
    result = BlindPDMM(Op).solve(
        y, x0, niter, detector=detector, background=background, reg=reg, valid=valid,
        magnitude=magnitude, modes=modes, refine=refine, probe_support=probe_support, tol=tol,
        known=known, oversampling=oversampling, slices=slices, checkpoint=checkpoint,
        rng=rng, show=show, itershow=itershow, progress=progress, callback=callback,
    )  # fmt: skip
    assert isinstance(result, BlindResult)
    return result
