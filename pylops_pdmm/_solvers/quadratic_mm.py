"""The baseline ``quadratic_mm``, as a PyLops solver and as a function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from .._core.arrays import Array, Seed
from .._engine.data.detector import Detector
from .._problem.steppers.quadratic_mm import QuadraticMMOptions
from .compatibility import without_pdmms_options
from .known_operator import KnownOperatorSolver
from .results.result import Result


class QuadraticMM(KnownOperatorSolver):
    """Quadratic MM as a PyLops solver, like :class:`PDMM`. See :func:`quadratic_mm`."""

    _algorithm_type = QuadraticMMOptions


@without_pdmms_options
def quadratic_mm(
    Op: Any,
    y: ArrayLike,
    x0: ArrayLike | Result | None = None,
    niter: int = 500,
    *,
    curvature: str = "improved",
    update: str = "cg",
    cg_steps: int = 3,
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
    r"""MM with a quadratic majoriser, after Li, Lange and Fessler. It needs a background.

    Parameters
    ----------
    Op, y, x0, niter
        As in :func:`pdmm`.
    curvature : {"improved", "maximum"}, optional
        A curvature that depends on the iterate, or the largest that the likelihood has anywhere.
    update : {"cg", "direct"}, optional
        Minimise the majoriser by a few preconditioned conjugate-gradient steps, or factorise it.
    cg_steps : int, optional
        The number of those steps, each of which is one sweep.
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
    Each step solves :math:`A^H W A \, s = -\nabla f`. The maximum curvature is
    :math:`W = 2 + y / 4b`. The improved one is :math:`2 + 2 y (s^2 - b) / (s^2 + b)^2` at
    :math:`s = (b + \sqrt{b^2 + b |d|^2}) / |d|`, with :math:`d = A x`. With a penalty, conjugate
    gradients alternate with soft thresholding, and the cost may rise on the way.

    Examples
    --------
    >>> Op, y, x, b = pp.datasets.random_matrix(400, 10, entries="gaussian", photons=20)
    >>> pp.nrmse(pp.quadratic_mm(Op, y, background=b).x, x) < 0.1
    True
    """
    return QuadraticMM(Op).solve(
        y=y, x0=x0, niter=niter, curvature=curvature, update=update, cg_steps=cg_steps,
        detector=detector, background=background, reg=reg, valid=valid, constraint=constraint,
        support=support, magnitude=magnitude, tol=tol, gram=gram, nstarts=nstarts, rng=rng,
        show=show, itershow=itershow, progress=progress, callback=callback,
    )  # fmt: skip
