"""Accelerated steps with a penalty or a bound: extrapolated proximal steps in the metric."""

import math
from collections.abc import Callable

import numpy as np

from .._core.arrays import Array, epsilon, inner, norm
from .._core.threads import parallel_map
from .._problem.metrics import Metric
from .._problem.prox import ROUNDING, Proposal, Prox
from .history import History
from .quasi_newton import WALL, reach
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
        smooth, self._gradient = loss(x)
        self._penalty = prox.value(x)
        self.cost = smooth + self._penalty
        self._moves, self._changes = History(MEMORY, x), History(MEMORY, x)
        self._curvatures = np.zeros((MEMORY, MEMORY))
        #: The pairs stored since the last reset, and each move times the present subgradient.
        self._count = 0
        self._along: Array = np.zeros(0)
        #: The duality gaps of the iterations since x last moved.
        self._gaps: list[float] = []
        #: Half a subgradient of the whole cost at x.
        self._residual: Array | None = None
        self._length = min(1.0, reach(smooth, self._gradient, prox.metric.solve(self._gradient)))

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
            self._forget()
            if extrapolated:
                continue
            if trial.gain + trial.gap <= 2 * noise or np.array_equal(trial.x, self.x):
                return Stop.PRECISION
            if norm(trial.x - self.x) <= near * min(1.0, 100 * self._length):
                return Stop.TOL
            if trial.gain <= noise:
                return self._wait(trial.gap, noise)
            self._length /= 3

    def _wait(self, gap: float, noise: float) -> Stop | None:
        """No step was found. The dual iteration goes on in the next one, while its gap closes."""
        closing = gap < 0.7 * min(self._gaps, default=math.inf)
        self._gaps.append(gap)
        if gap <= (100 if closing else ROUNDING) * noise:
            return Stop.PRECISION
        return None if closing or len(self._gaps) < 10 else Stop.STALLED

    def _centre(self) -> Array:
        """The extrapolated point, less the gradient step from there."""
        count = min(self._count, MEMORY)
        weights = np.zeros(0)
        if count:
            matrix = self._curvatures[:count, :count]
            scale = 1 / np.sqrt(matrix.diagonal())
            values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
            vectors, values = vectors[:, values > 0.01], values[values > 0.01]
            weights = -scale * (vectors @ (vectors.T @ (scale * self._along) / values))
        centre = np.empty_like(self.x)

        def work(piece: tuple[slice, Metric]) -> None:
            part, metric = piece
            step = metric.solve(self._gradient[part] + self._changes.combination(weights, part))
            step *= self._length
            step -= self._moves.combination(weights, part)
            np.subtract(self.x[part], step, out=centre[part])

        parallel_map(work, self.prox.metric.pieces)
        return centre

    def _accept(
        self, trial: Proposal, smooth: float, gradient: Array, centre: Array, near: float
    ) -> Stop | None:
        self._gaps.clear()
        length, slot = self._length, self._count % MEMORY
        count = min(self._count + 1, MEMORY)

        def work(piece: tuple[slice, Metric]) -> Array:
            """Store the new pair, and turn ``centre`` into half a subgradient of the whole cost."""
            part, metric = piece
            move = np.subtract(trial.x[part], self.x[part], out=self._moves.vectors[slot, part])
            change = self._changes.vectors[slot, part]
            np.subtract(gradient[part], self._gradient[part], out=change)
            pull = metric.apply(centre[part] - trial.x[part])
            pull *= 1 / length
            residual = np.add(pull, gradient[part], out=centre[part])
            along = [inner(old, residual) for old in self._moves.vectors[:count, part]]
            before = 0.0 if self._residual is None else inner(move, self._residual[part])
            sizes = inner(move, change), inner(change, metric.solve(change)), inner(move, move)
            return np.array([*sizes, before, *along])

        sums = np.sum(parallel_map(work, self.prox.metric.pieces), axis=0)
        (curvature, size, distance, before), along = sums[:4].tolist(), sums[4:]
        if usable := 0 < size < WALL * curvature:
            self._length = curvature / size  # The shorter Barzilai-Borwein quotient.
        else:
            self._length = min(2 * length, WALL) if curvature <= 0 else 1.0
        if usable and self._residual is not None:
            row = along.copy()
            row[: len(self._along)] -= self._along
            row[slot] = max(along[slot] - before, curvature)
            self._curvatures[slot, :count] = self._curvatures[:count, slot] = row
            self._count, self._along = self._count + 1, along
        else:
            self._forget()
        self.x, self._penalty = trial.x, trial.penalty
        self.cost, self._gradient, self._residual = smooth + trial.penalty, gradient, centre
        return Stop.TOL if distance**0.5 < near * min(1.0, 100 * length) else None

    def _forget(self) -> None:
        self._count, self._along = 0, np.zeros(0)
