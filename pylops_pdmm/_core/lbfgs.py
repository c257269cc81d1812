"""Accelerated steps without a penalty: limited-memory BFGS on top of the PDMM step.

This is L-BFGS as in chapter 7 of Nocedal and Wright's *Numerical Optimization*, with two changes.
The first inverse Hessian is a multiple of ``M^-1``, not of the identity, so with no history the
step is ``x - M^-1 g``: the PDMM step for ``z = y/m``. And the two-loop recursion runs on the small
matrix of inner products, so each loop reads the stored vectors once, a piece at a time.

An iteration tries the quasi-Newton step and shortens it, by quadratic interpolation, until the cost
falls. If no length does, the history is dropped and the PDMM step is shortened alike. If that
fails too, the step reports what it had promised. There is no curvature
condition, which would cost sweeps: a pair with unusable curvature is just not stored.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from .arrays import Array, share_of
from .metric import Metric
from .stepper import Loss, Step, Stepper

#: Curvature this far above that of G comes from the pole at m = 0, and says nothing elsewhere.
MAX_CURVATURE = 1e6
#: The pairs to keep, and the size of x above which reading that many would rival a sweep.
_LONG_HISTORY, _SHORT_HISTORY, _LARGE = 12, 5, 2**15


def history_length(size: int) -> int:
    """The pairs to keep for an x of ``size`` elements."""
    return _LONG_HISTORY if size <= _LARGE else _SHORT_HISTORY


def longest_step(loss: float, slope: float) -> float:
    """The multiple of ``M^-1 g`` that moves ``A x`` by about the misfit, given ``g^H M^-1 g``.

    No sensible step is longer, but beside the pole at ``m = 0`` the gradient is far larger.
    """
    return 2 * math.sqrt(loss / slope) if slope > 0 and loss > 0 else 1.0


def has_usable_curvature(curvature: float, change_size: float) -> bool:
    """Whether a secant pair, with ``s^T y`` and ``y^T M^-1 y`` as given, may enter a model."""
    return 0 < change_size < MAX_CURVATURE * curvature


class LBFGS(Stepper):
    """L-BFGS in a metric. A trial is kept only if the cost falls."""

    def __init__(
        self,
        loss: Loss,
        x: Array,
        metric: Metric,
        roundoff: Callable[[float], float],
        metric_about: Callable[[Array], Metric] | None = None,
    ) -> None:
        """``metric_about``, if it is given, makes the metric afresh at each iterate."""
        self._metric_about = metric_about
        self._loss, self.metric, self._roundoff = loss, metric, roundoff
        self._vectors = metric.domain.vectors
        self.x, self._share = x, self._vectors.share(metric.pieces)
        self.cost, self._gradient = loss(x)
        length = history_length(x.size)
        self._moves, self._changes = (self._vectors.rows(length, x) for _ in range(2))
        #: R[i, j] is move i times gradient change j, and zero if i is newer than j. These are its
        #: diagonal and its inverse.
        self._curvatures, self._inverse = np.zeros(length), np.zeros((length, length))
        #: The rows in use, the oldest first, and each one's move times the present gradient.
        self._order: list[int] = []
        self._along: Array = np.zeros(0)
        self._scale = 1.0

    def restart(self, loss: Loss, x: Array) -> None:
        """Go on from ``x`` with a similar ``loss``, and keep the curvature."""
        self._loss, self.x, (self.cost, self._gradient) = loss, x, loss(x)
        moves, products = self._moves[: len(self._order)], self._vectors.products
        self._along = self._share.sum(
            lambda part, _: products(moves[:, part], self._gradient[part])
        )

    def use(self, metric: Metric) -> None:
        """Go on in another metric."""
        self.metric, before, self._share = metric, self._share, self._vectors.share(metric.pieces)
        if self._share.edges != before.edges:  # It has kept only its own part of the pairs.
            self._order.clear()

    def advance(self, tol: float) -> Step:
        if self._metric_about is not None:
            self.use(self._metric_about(self.x))
        if self._order and (found := self._search(*self._quasi_newton_trial())):
            return self._accept(*found, tol)
        self._order.clear()
        trial, promised = self._pdmm_trial()
        if found := self._search(trial, promised):
            return self._accept(*found, tol)
        self._order.clear()
        return Step(left=promised, roundoff=self._roundoff(self.cost))

    def _next_row(self) -> int:
        """Make room for a pair, and return its row. The move is kept there from its first trial."""
        order = self._order
        order.append(order.pop(0) if len(order) == len(self._moves) else len(order))
        return order[-1]

    def _pdmm_trial(self) -> tuple[Array, float]:
        """A trial point, and the fall of the cost that the gradient predicts for it."""
        direction, x = self.metric.solve(self._gradient), np.empty_like(self.x)
        length = min(
            max(self._scale, 1.0),
            longest_step(self.cost, self._vectors.inner(self._gradient, direction)),
        )
        np.multiply(direction, -length, out=self._moves[self._next_row()])
        return x, self._share.sum(functools.partial(self._take_move, x))

    def _quasi_newton_trial(self) -> tuple[Array, float]:
        """The two-loop recursion, with the loops run on inner products and not on vectors."""
        count, x = len(self._order), np.empty_like(self.x)
        inverse = self._inverse[:count, :count]
        first = inverse @ self._along

        def first_loop(part: slice, metric: Metric) -> Array:
            changes, out = self._changes[:count, part], x[part]
            out[...] = metric.solve(
                self._vectors.combine(self._gradient[part], 1.0, changes, -first, out)
            )
            return self._vectors.products(changes, out)

        along = self._scale * self._share.sum(first_loop)
        second = (self._curvatures[:count] * first - along) @ inverse
        move = self._moves[self._next_row()]

        def second_loop(part: slice, metric: Metric) -> float:
            self._vectors.combine(
                x[part], -self._scale, self._moves[:count, part], -second, move[part]
            )
            return self._take_move(x, part, metric)

        return x, self._share.sum(second_loop)

    def _take_move(self, x: Array, part: slice, _: Metric) -> float:
        move = self._moves[self._order[-1], part]
        np.add(self.x[part], move, out=x[part])
        return -2 * self._vectors.inner(self._gradient[part], move)

    def _search(self, x: Array, slope: float) -> tuple[Array, float, Array] | None:
        """Shorten the move until the cost falls, or its fall would not show."""
        noise = self._roundoff(self.cost)
        while math.isfinite(slope) and slope > 0:
            self._share.complete(x)
            cost, gradient = self._loss(x)
            if cost < self.cost:
                return x, cost, gradient
            self._moves[self._order[-1]] *= slope / (2 * (cost - self.cost + slope))  # At most 1/2.
            slope = self._share.sum(functools.partial(self._take_move, x))
            if slope < noise:
                break
        return None

    def _accept(self, x: Array, cost: float, gradient: Array, tol: float) -> Step:
        row, count, vectors = self._order[-1], len(self._order), self._vectors

        def complete_pair(part: slice, metric: Metric) -> Array:
            move, change = self._moves[row, part], self._changes[row, part]
            np.subtract(gradient[part], self._gradient[part], out=change)
            sizes = vectors.inners((move, change), (change, metric.solve(change)))
            return np.array([*sizes, *vectors.products(self._moves[:count, part], gradient[part])])

        sums = self._share.sum(complete_pair)
        curvature, size = sums[:2].tolist()
        self._remember(row, curvature, size, sums[2:])
        move, length = self.metric.relative_move(x, self.x) if tol else math.inf, self.metric.length
        self.x, self.cost, self._gradient = x, cost, gradient
        return Step(move, lambda: share_of(length(self.metric.solve(gradient)), length(x)))

    def _remember(self, row: int, curvature: float, size: float, along: Array) -> None:
        before, self._along = self._along[: len(along)], along
        # R is triangular, so its inverse loses the oldest pair as it does, and gains a column.
        inverse, known = self._inverse[: len(along), : len(along)], len(before)
        inverse[row] = inverse[:, row] = 0
        if has_usable_curvature(curvature, size):
            inverse[:, row] = inverse[:, :known] @ ((before - along[:known]) / curvature)
            inverse[row, row] = 1 / curvature
            self._curvatures[row], self._scale = curvature, curvature / size
            return
        # A pair of zeros changes nothing, and holds the row until its turn comes again.
        self._moves[row] = self._changes[row] = self._along[row] = 0
        if not self._along.any():
            self._order.clear()
        if curvature <= 0:
            self._scale = min(2 * self._scale, MAX_CURVATURE)
