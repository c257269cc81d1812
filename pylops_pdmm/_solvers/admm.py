"""The baseline ``admm``, as a PyLops solver and as a function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from .._core.arrays import Array, Seed
from .._engine.data.detector import Detector
from .._problem.steppers.admm import ADMMOptions
from .compatibility import without_pdmms_options
from .known_operator import KnownOperatorSolver
from .results.result import Result


class ADMM(KnownOperatorSolver):
    """ADMM as a PyLops solver, with the life cycle of :class:`PDMM`. See :func:`admm`."""

    _algorithm_type = ADMMOptions


@without_pdmms_options
def admm(
    Op: Any,
    y: ArrayLike,
    x0: ArrayLike | Result | None = None,
    niter: int = 500,
    *,
    rho: float = 16.0,
    adaptive: bool = True,
    detector: Detector | None = None,
    background: ArrayLike | str = 0.0,
    reg: Any = None,
    valid: ArrayLike | None = None,
    constraint: str | None = None,
    support: ArrayLike | None = None,
    magnitude: Any = None,
    tol: float | None = 1e-6,
    gram: str = "auto",
    nstarts: int = 1,
    rng: Seed = 0,
    show: bool = False,
    itershow: Sequence[int] = (10, 10, 10),
    progress: bool = False,
    callback: Callable[[Array], Any] | None = None,
) -> Result:
    r"""ADMM for the Poisson likelihood, after Li, Lange and Fessler. The cost may rise on the way.

    Parameters
    ----------
    Op, y, x0, niter
        As in :func:`pdmm`.
    rho : float, optional
        The penalty on the split, at the start.
    adaptive : bool, optional
        Every ten iterations, double or halve ``rho`` if one residual is ten times the other. It
        is also doubled while it is too small for the iteration to have a fixed point.
    detector, background, reg, valid, constraint, support, magnitude, gram
        As in :func:`pdmm`. Refused are ``"nonnegative"``, ``magnitude``, ``"pattern"``, a
        detector's response, and PyProximal or several penalties.
    tol, nstarts, rng, show, itershow, progress, callback
        As in :func:`pdmm`.

    Returns
    -------
    Result
        With the same cost as :func:`pdmm` reports.

    Notes
    -----
    With :math:`v = A x` split off, :math:`v` takes the likelihood's proximal step from
    :math:`A x - \eta`, then :math:`x = G^{-1} A^H (v + \eta)` and :math:`\eta` gains
    :math:`v - A x`. With a penalty, the step in x alternates conjugate gradients and soft
    thresholding.

    Examples
    --------
    >>> Op, y, x, b = pp.datasets.random_matrix(400, 10, entries="gaussian", photons=20)
    >>> pp.nrmse(pp.admm(Op, y, background=b).x, x) < 0.1
    True
    """
    return ADMM(Op).solve(
        y=y, x0=x0, niter=niter, rho=rho, adaptive=adaptive, detector=detector,
        background=background, reg=reg, valid=valid, constraint=constraint, support=support,
        magnitude=magnitude, tol=tol, gram=gram, nstarts=nstarts, rng=rng, show=show,
        itershow=itershow, progress=progress, callback=callback,
    )  # fmt: skip
