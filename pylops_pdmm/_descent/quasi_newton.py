"""Accelerated steps without a penalty: limited-memory BFGS on top of the PDMM step."""

import math
from collections.abc import Callable

import numpy as np

from .._core.arrays import Array, inner, norm
from .._problem.metrics import Metric
from .history import History
from .step import Loss, Stepper, Stop

#: Curvature this far above that of G comes from the wall at m = 0, and says nothing elsewhere.
WALL = 1e6


def history_length(size: int) -> int:
    """The pairs to keep for an x of ``size`` elements; fewer once they are costly to read."""
    return 12 if size <= 2**15 else 5


def reach(loss: float, gradient: Array, direction: Array) -> float:
    """The multiple of ``direction = M^-1 gradient`` that moves ``A x`` by about the misfit.

    No sensible step is longer, but beside the wall at ``m = 0`` the gradient is far larger.
    """
    pull = inner(gradient, direction)
    return 2 * math.sqrt(loss / pull) if pull > 0 and loss > 0 else 1.0


class QuasiNewton(Stepper):
    """L-BFGS whose first inverse Hessian is a multiple of ``M^-1``.

    With no history its step is ``x - M^-1 g``, the PDMM step for ``z = y/m``. A trial is kept only
    if the cost falls.
    """

    def __init__(
        self, loss: Loss, x: Array, metric: Metric, resolution: Callable[[float], float]
    ) -> None:
        self._loss, self.metric, self._resolution = loss, metric, resolution
        self.x = x
        self.cost, self._gradient = loss(x)
        length = history_length(x.size)
        self._moves, self._changes = History(length, x), History(length, x)
        #: [i, j] is move i times gradient change j, and zero if i is newer than j.
        self._curvatures = np.zeros((length, length))
        self._order: list[int] = []
        self._along = np.zeros(0)
        self._scale = 1.0

    def use(self, metric: Metric) -> None:
        """Go on in another metric."""
        self.metric = metric

    def advance(self, tol: float) -> Stop | None:
        if self._order and (found := self._search(self._direction())):
            return self._accept(*found, tol)
        self._order.clear()
        direction = self.metric.solve(self._gradient)
        direction *= min(max(self._scale, 1.0), reach(self.cost, self._gradient, direction))
        found = self._search(direction)
        return self._accept(*found, tol) if found else Stop.PRECISION

    def _direction(self) -> Array:
        """The two-loop recursion, with the loops run on inner products and not on vectors."""
        count = len(self._order)
        inverse = np.linalg.inv(self._curvatures[:count, :count])
        first = inverse @ self._along
        direction = self.metric.solve(self._changes.add_to(self._gradient.copy(), -first))
        direction *= self._scale
        right = self._curvatures.diagonal()[:count] * first - self._changes.products(
            direction, count
        )
        return self._moves.add_to(direction, right @ inverse)

    def _search(self, direction: Array) -> tuple[Array, float, Array] | None:
        """Shorten the step ``-direction`` until the cost falls, or its fall would not show."""
        slope, noise = 2 * inner(self._gradient, direction), self._resolution(self.cost)
        while math.isfinite(slope) and slope > 0:
            x = self.x - direction
            cost, gradient = self._loss(x)
            if cost < self.cost - 1e-4 * min(slope, self.cost):
                return x, cost, gradient
            shrink = min(max(slope / (2 * (cost - self.cost + slope)), 0.1), 0.5)
            direction *= shrink
            slope *= shrink
            if slope < noise:
                break
        return None

    def _accept(self, x: Array, cost: float, gradient: Array, tol: float) -> Stop | None:
        move = x - self.x
        change = np.subtract(gradient, self._gradient, out=self._gradient)
        self.x, self.cost, self._gradient = x, cost, gradient
        self._remember(move, change)
        near = tol * norm(x) if tol else 0.0
        # A short step proves nothing if a poor model or the line search made it short.
        if tol and norm(move) <= near and norm(self.metric.solve(gradient)) <= 100 * near:
            return Stop.TOL
        return None

    def _remember(self, move: Array, change: Array) -> None:
        order, before = self._order, self._along[: len(self._order)]
        curvature, size = inner(move, change), inner(change, self.metric.solve(change))
        usable = 0 < size < WALL * curvature
        if usable:
            slot = order.pop(0) if len(order) == len(self._curvatures) else len(order)
            self._moves.vectors[slot], self._changes.vectors[slot] = move, change
            self._scale = curvature / size
            order.append(slot)
        elif curvature <= 0:
            self._scale = min(2 * self._scale, WALL)
        self._along = self._moves.products(self._gradient, len(order))
        if usable:
            self._curvatures[: len(before), slot] = self._along[: len(before)] - before
            self._curvatures[slot] = 0
            self._curvatures[slot, slot] = curvature
