"""PDMM as a PyLops solver and as a function. The paper's updates are in ``_core/pdmm.py``."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array, Seed
from .._engine.data.detector import Detector
from .._engine.data.majoriser import dual_variable
from .._engine.devices.array import for_the_user
from .._problem.priors.shrink_wrap import ShrinkWrap
from .._problem.steppers.variants import PDMMOptions
from .known_operator import KnownOperatorSolver
from .results.result import Result


class PDMM(KnownOperatorSolver):
    """Primal-dual majorization-minimization, as a PyLops solver. See :func:`pdmm`.

    Parameters
    ----------
    Op : pylops.LinearOperator or matrix
        The measurement operator.
    callbacks : list of pylops.optimization.callback.Callbacks, optional
        Hooks around each stage. One that sets its ``stop`` attribute ends the run.

    Notes
    -----
    After an interrupt, or NaN from the operator, ``solver.x`` is the last good iterate and
    ``solver.run(solver.x)`` goes on from it.

    Examples
    --------
    >>> Op, y, _, b = pp.datasets.random_matrix(400, 20, photons=5)
    >>> solver = pp.PDMM(Op)
    >>> x = solver.setup(y, background=b)
    >>> x = solver.step(x)
    >>> x = solver.run(x, niter=200)
    >>> solver.finalize().converged
    True
    """

    _algorithm_type = PDMMOptions

    @property
    def z(self) -> Array:
        """The paper's dual variable at the present x, shaped like y: each count over its mean.

        It is one where a measurement is not valid. Under MPI it is this rank's share, flat, and
        every rank must ask for it.
        """
        likelihood = self._problem.likelihood
        with likelihood.working():
            z = dual_variable(likelihood, self._stages.state.x)
        return z if self._ranks.distributed else for_the_user(np.reshape(z, self._shape_of_y))


def pdmm(
    Op: Any,
    y: ArrayLike,
    x0: ArrayLike | Result | None = None,
    niter: int = 500,
    *,
    detector: Detector | None = None,
    background: ArrayLike | str = 0.0,
    reg: Any = None,
    valid: ArrayLike | None = None,
    constraint: str | None = None,
    support: ArrayLike | ShrinkWrap | None = None,
    magnitude: Any = None,
    known: ArrayLike | None = None,
    phase: Any = None,
    refine: Sequence[str] = (),
    tol: float | None = None,
    accelerate: bool = True,
    inner_tol: float | None = None,
    gram: str = "auto",
    nstarts: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    rng: Seed = 0,
    show: bool = False,
    itershow: Sequence[int] = (10, 10, 10),
    progress: bool = False,
    callback: Callable[[Array], Any] | None = None,
) -> Result:
    r"""Recover x from photon counts ``y ~ Poisson(abs(Op @ x)**2 + background)``.

    Parameters
    ----------
    Op : pylops.LinearOperator or matrix
        The measurement operator. It may also be a NumPy array, a SciPy sparse array or
        ``LinearOperator``, or a ``pylops_mpi.MPIVStack``. The result has its precision. A
        large run in double precision takes its early steps in single.
    y : array_like
        The counts, flat or shaped like the operator's data, in any real type. Masked entries of a
        masked array are left out. No input is ever changed. With a matrix, a shape of ``(N, R)`` is
        R problems, each with its own start and global phase, and x has shape ``(K, R)``.
    x0 : array_like or Result, optional
        Where the first iteration starts, once it is projected on the constraints. The default is
        :func:`initial_guess`. From a result, the run goes on with all that it has found.
    niter : int, optional
        The largest number of iterations.
    detector : Detector, optional
        How the values in ``y`` were made from photons. Without one they are the photons.
    background : float, array_like, "auto" or "pattern", optional
        The mean count without signal, in photons. It broadcasts to the data. ``"auto"`` finds one
        level, and ``"pattern"`` one frame that all frames share.
    reg : L1, L2, TV, Wavelet, NonLocal, Denoiser or pyproximal.ProxOperator, or a list, optional
        Penalties to add to the cost. At most one weight may be ``"auto"``.
    valid : array_like, optional
        True or 1 where a measurement is to be used. It broadcasts to the data.
    constraint : {"real", "nonnegative", "complex"}, optional
        Without one x is complex, unless ``Op`` maps real vectors to real vectors and ``x0`` is not
        complex. ``"complex"`` makes it so whatever the operator.
    support : array_like or ShrinkWrap, optional
        True where x may be non-zero.
    magnitude : float, array_like or tuple, optional
        ``abs(x)`` on the support, if it is known, or bounds ``(low, high)`` on it. Each is a number
        or is shaped like x, and either bound may be None.
    known : array_like, optional
        Shaped like x: values that are held, with NaN for those that are not known.
    phase : number, pylops.LinearOperator or matrix, optional
        A real or complex B, such as a :class:`Zernike` or a projector. x is then
        ``magnitude * exp(1j * B @ c)``, and the real c is ``result.refined["phase"]``. ``reg``,
        ``constraint`` and ``known`` act on c, and ``magnitude`` is 1 unless given. See
        ``docs/samples.rst``.
    refine : sequence of str, optional
        What to find of the instrument, together with x: ``"brightness"`` and ``"outliers"`` for any
        operator with frames, ``"positions"`` for a :class:`Ptychography` or a :class:`Fresnel`,
        ``"distances"`` and ``"magnifications"`` for the second, or the name of a value of a
        :class:`Parametrised`. See ``docs/calibration.rst``. With a projector as ``phase``, also
        ``"axis"``, ``"alignment"``, ``"exposures"`` and ``"auto"``: see ``docs/tomography.rst``.
    tol : float, optional
        Stop when ``norm(x_new - x) < tol * norm(x)``, with each element weighted by how strongly
        it is seen. With 0, never stop for this reason. By default the run ends once further steps
        cannot matter beside the Poisson noise, or at 1e-6 if the values are not whole counts.
    accelerate : bool, optional
        False runs the paper's double loop and nothing else.
    inner_tol : float, optional
        The double loop's threshold on the relative change of z. By default its inner loop stops as
        soon as the cost falls.
    gram : {"auto", "diagonal", "cholesky", "lsqr"}, optional
        How to solve with ``A^H A``. A route that does not fit the operator, or a factorisation of
        more than 2 GiB, is refused.
    nstarts : int, optional
        Solve from this many starts, the usual one and random ones, and keep the lowest cost. The
        best run is then repeated for the log and the callbacks.
    checkpoint : str or path-like, optional
        A file to save the result to: about once a minute, at the end, and on an interrupt. If it
        holds a run of the same counts and options, that run goes on, and ``niter`` is the total.
        Any other file is refused and left alone.
    rng : int or numpy.random.Generator, optional
        The source of randomness. The same call gives the same answer.
    show : bool, optional
        Print a log, which begins with the start and the weight, and ends with how well the result
        fits the counts.
    itershow : tuple of int, optional
        Log the first n iterations, the last n, and every nth between.
    progress : bool, optional
        Show progress bars, for the start and the weight and then for the iterations.
    callback : callable, optional
        Called with the flat iterate after each iteration.

    Returns
    -------
    Result
        It unpacks as ``x, iiter, cost``. The data do not determine the global phase of x.

    See Also
    --------
    PDMM : The same solver as a class, step by step and with PyLops callbacks.
    goodness_of_fit : Whether the result explains the counts.

    Notes
    -----
    With the mean counts :math:`m = R |A x|^2 + b`, for the detector's response :math:`R`, and the
    penalty :math:`P`, the cost is

    .. math:: \sum_i \left( m_i - y_i + y_i \log \frac{y_i}{m_i} \right) + P(x).

    It never rises from one iteration to the next, except with a :class:`Denoiser`. It is not
    convex, so the start matters.

    Examples
    --------
    >>> Op, y, x, b = pp.datasets.masked_dft(size=32)
    >>> result = pp.pdmm(Op, y, background=b, reg=pp.TV(8.0))
    >>> result.converged, pp.nrmse(result.x, x) < 0.1
    (True, True)
    """
    return PDMM(Op).solve(
        y=y, x0=x0, niter=niter, detector=detector, background=background, reg=reg, valid=valid,
        constraint=constraint, support=support, magnitude=magnitude, tol=tol, accelerate=accelerate,
        known=known, phase=phase, refine=refine, checkpoint=checkpoint,
        inner_tol=inner_tol, gram=gram, nstarts=nstarts, rng=rng, show=show, itershow=itershow,
        progress=progress, callback=callback,
    )  # fmt: skip
