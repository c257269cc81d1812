"""The baseline ``wirtinger_flow``, as a PyLops solver and as a function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from .._core.arrays import Array, Seed
from .._engine.data.detector import Detector
from .._problem.steppers.wirtinger_flow import WirtingerFlowOptions
from .compatibility import without_pdmms_options
from .known_operator import KnownOperatorSolver
from .results.result import Result


class WirtingerFlow(KnownOperatorSolver):
    """Wirtinger flow as a PyLops solver, like :class:`PDMM`. See :func:`wirtinger_flow`."""

    _algorithm_type = WirtingerFlowOptions


@without_pdmms_options
def wirtinger_flow(
    Op: Any,
    y: ArrayLike,
    x0: ArrayLike | Result | None = None,
    niter: int = 500,
    *,
    likelihood: str = "poisson",
    corner: float | None = None,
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
    r"""Wirtinger flow with the Fisher-information step of Li, Lange and Fessler.

    Parameters
    ----------
    Op, y, x0, niter
        As in :func:`pdmm`.
    likelihood : {"poisson", "gaussian"}, optional
        ``"gaussian"`` is the classical flow, on :math:`\sum (y - m)^2`.
    corner : float, optional
        Below this magnitude the penalty is rounded to a parabola, as a Huber function. The default
        is a tenth of the noise in an element of x.
    detector, background, reg, valid, constraint, support, magnitude, gram
        As in :func:`pdmm`. Refused are ``"nonnegative"``, ``magnitude``, ``"pattern"``, a
        detector's response, PyProximal or several penalties, and any ``gram`` but ``"auto"``.
    tol, nstarts, rng, show, itershow, progress, callback
        As in :func:`pdmm`.

    Returns
    -------
    Result
        It reports the Poisson cost with the unrounded penalty, like :func:`pdmm`.

    Notes
    -----
    The step along the gradient :math:`g` is :math:`\|g\|^2 / \sum 4 (|d|^2 / m) |A g|^2`, with
    :math:`d = A x`, and the Huber function's curvature joins the denominator. A step that raises
    the flow's own objective is halved.

    Examples
    --------
    >>> Op, y, x, b = pp.datasets.random_matrix(400, 10, entries="gaussian", photons=20)
    >>> pp.nrmse(pp.wirtinger_flow(Op, y, background=b).x, x) < 0.1
    True
    """
    return WirtingerFlow(Op).solve(
        y=y, x0=x0, niter=niter, likelihood=likelihood, corner=corner, detector=detector,
        background=background, reg=reg, valid=valid, constraint=constraint, support=support,
        magnitude=magnitude, tol=tol, gram=gram, nstarts=nstarts, rng=rng, show=show,
        itershow=itershow, progress=progress, callback=callback,
    )  # fmt: skip
