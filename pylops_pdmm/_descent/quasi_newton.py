"""Accelerated steps without a penalty: limited-memory BFGS on top of the PDMM step.

This is L-BFGS as in chapter 7 of Nocedal and Wright's *Numerical Optimization*, with two changes.
The first inverse Hessian is a multiple of ``M^-1``, not of the identity, so with no history the
step is ``x - M^-1 g``: the PDMM step for ``z = y/m``. And the two-loop recursion runs on the small
matrix of inner products, so each loop reads the stored vectors once.

An iteration tries the quasi-Newton step and shortens it, by quadratic interpolation, until the cost
falls. If no length does, the history is dropped and the PDMM step is shortened alike. If
that fails too, the cost cannot fall at this precision. There is no curvature condition, which would
cost sweeps: a pair with unusable curvature is just not stored.
"""

import math
from collections.abc import Callable

import numpy as np

from .._core.arrays import Array, inner, norm
from .._gram.preconditioners import Metric
from .history import History
from .stepper import Loss, Stepper, Stop

#: Curvature this far above that of G comes from the pole at m = 0, and says nothing elsewhere.
MAX_CURVATURE = 1e6
#: A step within ``tol`` ends a run only if the PDMM step is at most this many times ``tol``. A
#: short step proves nothing if a poor model or the line search made it short.
SHORT_STEP_MARGIN = 100
#: The pairs to keep, and the size of x above which reading that many would rival a sweep.
_LONG_HISTORY, _SHORT_HISTORY, _LARGE = 12, 5, 2**15


def history_length(size: int) -> int:
    """The pairs to keep for an x of ``size`` elements."""
    return _LONG_HISTORY if size <= _LARGE else _SHORT_HISTORY


def longest_step(loss: float, gradient: Array, direction: Array) -> float:
    """The multiple of ``direction = M^-1 gradient`` that moves ``A x`` by about the misfit.

    No sensible step is longer, but beside the pole at ``m = 0`` the gradient is far larger.
    """
    slope = inner(gradient, direction)
    return 2 * math.sqrt(loss / slope) if slope > 0 and loss > 0 else 1.0


def has_usable_curvature(curvature: float, change_size: float) -> bool:
    """Whether a secant pair, with ``s^T y`` and ``y^T M^-1 y`` as given, may enter a model."""
    return 0 < change_size < MAX_CURVATURE * curvature


class QuasiNewton(Stepper):
    """L-BFGS in a metric. A trial is kept only if the cost falls."""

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
        direction *= min(max(self._scale, 1.0), longest_step(self.cost, self._gradient, direction))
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
            if cost < self.cost:
                return x, cost, gradient
            shrink = slope / (2 * (cost - self.cost + slope))  # At most a half.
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
        return Stop.TOL if tol and self._has_settled(move, tol * norm(x)) else None

    def _has_settled(self, move: Array, near: float) -> bool:
        """Whether the last move was within ``near``, and a PDMM step would not be far longer."""
        if norm(move) > near:
            return False
        return norm(self.metric.solve(self._gradient)) <= SHORT_STEP_MARGIN * near

    def _remember(self, move: Array, change: Array) -> None:
        order, before = self._order, self._along[: len(self._order)]
        curvature, size = inner(move, change), inner(change, self.metric.solve(change))
        usable = has_usable_curvature(curvature, size)
        if usable:
            slot = order.pop(0) if len(order) == len(self._curvatures) else len(order)
            self._moves.vectors[slot], self._changes.vectors[slot] = move, change
            self._scale = curvature / size
            order.append(slot)
        elif curvature <= 0:
            self._scale = min(2 * self._scale, MAX_CURVATURE)
        self._along = self._moves.products(self._gradient, len(order))
        if usable:
            self._curvatures[: len(before), slot] = self._along[: len(before)] - before
            self._curvatures[slot] = 0
            self._curvatures[slot, slot] = curvature
