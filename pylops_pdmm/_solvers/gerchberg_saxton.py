"""The baseline ``gerchberg_saxton``, as a PyLops solver and as a function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import ArrayLike

from .._core.arrays import Array, Seed
from .._engine.data.detector import Detector
from .._problem.steppers.gerchberg_saxton import GerchbergSaxtonOptions
from .compatibility import without_pdmms_options
from .known_operator import KnownOperatorSolver
from .results.result import Result


class GerchbergSaxton(KnownOperatorSolver):
    """Gerchberg-Saxton as a PyLops solver, like :class:`PDMM`. See :func:`gerchberg_saxton`."""

    _algorithm_type = GerchbergSaxtonOptions


@without_pdmms_options
def gerchberg_saxton(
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
    r"""The Gerchberg-Saxton algorithm, which fits magnitudes by least squares.

    Parameters
    ----------
    Op, y, x0, niter
        As in :func:`pdmm`.
    detector, background, reg, valid, constraint, support, magnitude, gram
        As in :func:`pdmm`. Refused are ``"nonnegative"``, ``magnitude``, ``"pattern"``, and any
        penalty.
    tol, nstarts, rng, show, itershow, progress, callback
        As in :func:`pdmm`.

    Returns
    -------
    Result
        It reports the Poisson cost, like :func:`pdmm`, although it does not minimise it.

    Notes
    -----
    With :math:`d = A x`, a step is :math:`x = G^{-1} A^H (\sqrt{\max(y - b, 0)} \, d / |d|)`.

    Examples
    --------
    >>> Op, y, x, b = pp.datasets.random_matrix(400, 10, entries="gaussian", photons=20)
    >>> pp.nrmse(pp.gerchberg_saxton(Op, y, background=b).x, x) < 0.1
    True
    """
    return GerchbergSaxton(Op).solve(
        y=y, x0=x0, niter=niter, detector=detector, background=background, reg=reg, valid=valid,
        constraint=constraint, support=support, magnitude=magnitude, tol=tol, gram=gram,
        nstarts=nstarts, rng=rng, show=show, itershow=itershow, progress=progress,
        callback=callback,
    )  # fmt: skip
