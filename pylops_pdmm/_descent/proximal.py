"""Accelerated steps with a penalty or a bound: extrapolated proximal steps in the metric."""

from collections.abc import Callable

import numpy as np

from .._core.arrays import Array, as_real, epsilon, inner, norm
from .._problem.metrics import Metric
from .._problem.prox import Proposal, Prox
from .quasi_newton import WALL, History, reach
from .step import Loss, Stepper, Stop

#: The moves to extrapolate from. More gained nothing: the penalty's kinks make old ones stale.
MEMORY = 3


class Proximal(Stepper):
    """Proximal steps in the metric ``M / length``, from an extrapolated point.

    Each proximal step yields a subgradient of the penalty. With the gradient it gives secant pairs
    for the whole cost, whose minimum over the span of the last few moves is the point to step
    from. The gradient there is extrapolated alike, so an iteration is still one sweep. A trial is
    kept only if the cost falls; otherwise the history is dropped and the step shortened.
    """

    def __init__(
        self, loss: Loss, x: Array, prox: Prox, resolution: Callable[[float], float], budget: int
    ) -> None:
        self._loss, self.prox, self._resolution, self._budget = loss, prox, resolution, budget
        self.x = x
        self._smooth, self._gradient = loss(x)
        self._penalty = prox.value(x)
        self.cost = self._smooth + self._penalty
        self._moves, self._changes = History(MEMORY, x), History(MEMORY, x)
        self._curvatures = np.zeros((MEMORY, MEMORY))
        self._count = 0
        #: Half a subgradient of the whole cost at x.
        self._residual: Array | None = None
        self._along = np.zeros(0)
        self._length = min(
            1.0, reach(self._smooth, self._gradient, prox.metric.solve(self._gradient))
        )

    def use(self, metric: Metric) -> None:
        """Go on in another metric."""
        self.prox.use(metric)

    def advance(self, tol: float) -> Stop | None:
        near = tol * norm(self.x)
        noise = self._resolution(self.cost) + epsilon(self.x.dtype) * abs(self._penalty)
        present = Proposal(self.x, self._penalty, 0.0, 0.0)
        while True:
            extrapolated = self._count > 0
            centre = self._centre()
            trial = self.prox.solve(
                centre, self._length, present, budget=self._budget, noise=noise, near=near
            )
            if trial.gain > 0:
                smooth, gradient = self._loss(trial.x)
                if smooth + trial.penalty < self.cost:
                    return self._accept(trial, smooth, gradient, centre, near)
            self._count = 0
            if extrapolated:
                continue
            if trial.gain + trial.gap <= 2 * noise or np.array_equal(trial.x, self.x):
                return Stop.PRECISION
            if norm(trial.x - self.x) <= near * min(1.0, 100 * self._length):
                return Stop.TOL
            if trial.gain <= noise:
                return None  # The dual iteration needs longer, and goes on in the next step.
            self._length /= 3

    def _centre(self) -> Array:
        x, gradient = self.x.copy(), self._gradient
        if count := min(self._count, MEMORY):
            matrix = self._curvatures[:count, :count]
            scale = 1 / np.sqrt(matrix.diagonal())
            values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
            vectors, values = vectors[:, values > 0.01], values[values > 0.01]
            weights = -scale * (vectors @ (vectors.T @ (scale * self._along) / values))
            self._moves.add_to(x, weights)
            gradient = self._changes.add_to(gradient.copy(), weights)
        step = self.prox.metric.solve(gradient)
        step *= self._length
        x -= step
        return x

    def _accept(
        self, trial: Proposal, smooth: float, gradient: Array, centre: Array, near: float
    ) -> Stop | None:
        metric, length = self.prox.metric, self._length
        move, change = trial.x - self.x, gradient - self._gradient
        residual = metric.apply(centre - trial.x)
        residual /= length
        residual += gradient
        curvature, size = inner(move, change), inner(change, metric.solve(change))
        if usable := 0 < size < WALL * curvature:
            self._length = curvature / size  # The shorter Barzilai-Borwein quotient.
        else:
            self._length = 2 * length if curvature <= 0 else 1.0
        if usable and self._residual is not None:
            slot = self._count % MEMORY
            self._count += 1
            count = min(self._count, MEMORY)
            self._moves.rows[slot], self._changes.rows[slot] = as_real(move), as_real(change)
            row = self._moves.products(residual - self._residual, count)
            row[slot] = max(row[slot], curvature)
            self._curvatures[slot, :count] = self._curvatures[:count, slot] = row
            self._along = self._moves.products(residual, count)
        else:
            self._count = 0
        self.x, self._smooth, self._penalty = trial.x, smooth, trial.penalty
        self.cost, self._gradient, self._residual = smooth + trial.penalty, gradient, residual
        return Stop.TOL if norm(move) < near * min(1.0, 100 * length) else None
