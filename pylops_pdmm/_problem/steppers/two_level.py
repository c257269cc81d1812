"""Quasi-Newton steps on ``x = z * exp(1j * phi)``: on z, and on a smooth phase phi of its own.

The two are redundant, which does no harm. The cost is that of x, so it still never rises.
"""

from collections.abc import Callable

import numpy as np

from ..._core.arrays import Array
from ..._core.lbfgs import LBFGS
from ..._core.metric import Diagonal, Metric
from ..._core.stepper import Loss, Step, Stepper
from ..preconditioners.block_diagonal import BlockDiagonal
from ..preconditioners.smooth_phase import SmoothPhase


class _Loss:
    """The cost of z and phi together. It remembers the last x, which is costly to make again."""

    def __init__(self, loss: Loss, phase: SmoothPhase, vector: Array) -> None:
        self.loss, self._phase, self._size = loss, phase, vector.size
        self.latest = vector, vector

    def __call__(self, both: Array) -> tuple[float, Array]:
        vector, factor = both[: self._size].copy(), self._phase.factor(both[self._size :])
        image = vector[: factor.size]
        image *= factor
        cost, gradient = self.loss(vector)
        self.latest = both, vector
        coarse = self._phase.gradient(image, gradient[: factor.size])
        gradient = np.concatenate([gradient, coarse], dtype=both.dtype)
        gradient[: factor.size] *= np.conjugate(factor, out=factor)
        return cost, gradient


class TwoLevel(Stepper):
    """Steps on a ``vector`` that begins with the image whose ``phase`` is smooth."""

    def __init__(
        self,
        loss: Loss,
        vector: Array,
        metric: Metric,
        roundoff: Callable[[float], float],
        phase: SmoothPhase,
    ) -> None:
        self._loss, curvatures = _Loss(loss, phase, vector), phase.curvatures.ravel()
        self._coarse = Diagonal(curvatures, metric.domain.unconstrained(curvatures.shape))
        both = np.concatenate([vector, np.zeros(curvatures.size)], dtype=vector.dtype)
        self.x, self._domain = vector, metric.domain.unconstrained(both.shape)
        self._steps = LBFGS(self._loss, both, self._both(metric), roundoff)
        self.cost = self._steps.cost

    def _both(self, metric: Metric) -> Metric:
        first, second = slice(0, self.x.size), slice(self.x.size, self._domain.size)
        return BlockDiagonal([(first, metric), (second, self._coarse)], self._domain)

    def use(self, metric: Metric) -> None:
        """Go on in another metric for the first level."""
        self._steps.use(self._both(metric))

    def restart(self, loss: Loss, vector: Array) -> None:
        """Go on from ``vector`` with a similar ``loss``, and keep the curvature."""
        both = self._steps.x
        if vector is not self.x:
            both = np.concatenate([vector, np.zeros(both.size - vector.size)], dtype=both.dtype)
        self._loss.loss = loss
        self._steps.restart(self._loss, both)
        self.x, self.cost = self._loss.latest[1], self._steps.cost

    def advance(self, tol: float) -> Step:
        step, (both, vector) = self._steps.advance(tol), self._loss.latest
        if both is self._steps.x:  # Otherwise no step was taken.
            self.x, self.cost = vector, self._steps.cost
        return step
