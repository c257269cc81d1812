"""Alternating projections between the measured magnitudes and the range of the operator."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array, unit_phase
from .._descent.step import Stepper
from .._problem.likelihood import poisson_cost
from .._problem.measurements import Block
from .._problem.problem import Problem
from .baseline import Baseline, PlainStepper
from .memory import Footprint
from .result import Result


class _Step(PlainStepper):
    def _visit(self, x: Array) -> float:
        def kernel(field: Array, block: Block) -> float:
            data = block.read()
            cost = poisson_cost(field, data, self._floor)
            magnitude = np.sqrt(np.maximum(data.counts - data.background, 0))
            data.clear(np.subtract(magnitude * unit_phase(field), field, out=field))
            return cost

        cost, self._image = self._measurements.sweep(x, kernel)
        return float(cost)

    def _step(self) -> Array:
        return self._problem.gram.exact().solve(self._image)


class GerchbergSaxton(Baseline):
    """Gerchberg-Saxton as a PyLops solver, like :class:`PDMM`. See :func:`gerchberg_saxton`."""

    def _configure(self) -> None:
        pass

    def _refuse(self, problem: Problem) -> None:
        super()._refuse(problem)
        if problem.penalty is not None:
            raise ValueError("gerchberg_saxton has no penalty, so it cannot honour reg. Use pdmm.")

    def _begin(self, problem: Problem, x: Array) -> Stepper:
        return _Step(problem, x)

    def _arrays(self, sizes: Footprint) -> float:
        return 7 * sizes.image


def gerchberg_saxton(
    Op: Any, y: ArrayLike, x0: ArrayLike | None = None, niter: int = 500, **options: Any
) -> Result:
    r"""The Gerchberg-Saxton algorithm, which fits magnitudes by least squares.

    Parameters
    ----------
    Op, y, x0, niter
        As in :func:`pdmm`.
    **options
        As in :func:`admm`, except ``reg``.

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
    return GerchbergSaxton(Op).solve(y, x0, niter, **options)
