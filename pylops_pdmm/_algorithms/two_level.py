"""Quasi-Newton steps on ``x = z * exp(1j * phi)``: on z, and on a smooth phase phi of its own.

The two are redundant, which does no harm. The cost is that of x, so it still never rises.
"""

from collections.abc import Callable

import numpy as np

from .._backend.arrays import Array
from .._backend.domain import Domain
from .._backend.ranks import Ranks
from .._gram.preconditioners import BlockDiagonal, Diagonal, Metric
from .._gram.smooth_phase import SmoothPhase
from .quasi_newton import QuasiNewton
from .stepper import Loss, Stepper, Stop


class TwoLevel(Stepper):
    """Steps on a ``vector`` that begins with the image whose ``phase`` is smooth."""

    def __init__(
        self,
        loss: Loss,
        vector: Array,
        metric: Metric,
        resolution: Callable[[float], float],
        phase: SmoothPhase,
        ranks: Ranks,
    ) -> None:
        self._loss, self._phase, self._size = loss, phase, vector.size
        self._image, self._latest = slice(phase.size), (vector, vector)
        both = np.concatenate([vector, np.zeros(phase.curvatures.size)], dtype=vector.dtype)
        self._domain = Domain(both.shape, both.dtype)
        self._steps = QuasiNewton(self._evaluate, both, self._both(metric), resolution, None, ranks)
        self.x, self.cost = vector, self._steps.cost

    def _both(self, metric: Metric) -> Metric:
        values = self._phase.curvatures.ravel()
        coarse = Diagonal(values, Domain(values.shape, self._domain.dtype))
        parts = [(slice(0, self._size), metric), (slice(self._size, self._domain.size), coarse)]
        return BlockDiagonal(parts, self._domain)

    def _evaluate(self, both: Array) -> tuple[float, Array]:
        vector, factor = both[: self._size].copy(), self._phase.factor(both[self._size :])
        vector[self._image] *= factor
        cost, gradient = self._loss(vector)
        self._latest = both, vector
        coarse = self._phase.gradient(vector[self._image], gradient[self._image])
        gradient[self._image] *= factor.conj()
        return cost, np.concatenate([gradient, coarse], dtype=both.dtype)

    def use(self, metric: Metric) -> None:
        """Go on in another metric for the first level."""
        self._steps.use(self._both(metric))

    def advance(self, tol: float) -> Stop | None:
        stop = self._steps.advance(tol)
        if self._latest[0] is self._steps.x:  # Otherwise no step was taken.
            self.x, self.cost = self._latest[1], self._steps.cost
        return stop
