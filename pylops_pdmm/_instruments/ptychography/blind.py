"""Ptychography with an unknown probe, as a PyLops solver and as a function."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from ..._core.arrays import Array, Seed
from ..._engine.data.detector import Detector
from ..._problem.model.settings import setting_of
from ..._solvers.compatibility import tolerating
from ..._solvers.instrument import Instrument
from ..._solvers.results.result import Result
from ..._solvers.run.life_cycle import CountSolver
from ..holography.fresnel import Fresnel
from .algorithm import Blind
from .instrument import BlindScan, as_shown
from .result import BlindResult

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
        return setting_of(as_shown(self._stages.run, self._stages.state), "probe").copy()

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

    def _instrument(self) -> Instrument:
        return BlindScan(self._algorithm)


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
