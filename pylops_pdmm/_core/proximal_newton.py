"""Accelerated steps with a penalty or a bound, in a metric that is far from diagonal.

This is proximal L-BFGS. The loss is modelled by its gradient and a matrix B: a multiple of the
metric M, corrected by the last few secant pairs in the compact form of Byrd, Nocedal and Schnabel.
A step goes to the minimum of that model plus the penalty, and is shortened until the cost falls.

That minimum is found by over-relaxed ADMM, which never touches A. It takes turns between the
paper's step of each dual variable w, and a linear solve with B plus a bound P on ``T^H T``. In the
coordinates of a `Diagonalised` metric, M and P are diagonal, and Woodbury's identity sees to the
pairs. The dual variables are kept from one step to the next. ADMM ends once the model's decrease
has settled.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .arrays import Array, epsilon
from .lbfgs import has_usable_curvature, history_length, longest_step
from .metric import Diagonalised, Metric
from .penalty import Bounds, DualStep, Penalty
from .stepper import Loss, Step, Stepper
from .vectors import Vectors

#: The over-relaxation of ADMM, which converges below 2.
_RELAXATION = 1.7
#: The model's decrease is measured after so many ADMM steps, and has settled within this share.
_RUN, _SETTLED = 5, 0.25
#: While a step gains this share of the cost, the model is too rough to be worth settling.
_FAR = 0.01
#: The most such runs if there is a decrease to show, and the most if there is none.
_MOST_RUNS, _MOST_IDLE_RUNS = 3, 40


class _Model:
    """B, and solves with ``B + scale * stiffness``, on the coefficients of a metric."""

    def __init__(self, gains: Array, stiffness: Array, pairs: int, vectors: Vectors) -> None:
        self._vectors, self.count = vectors, 0
        #: For each pair, M times its move and then its change of the gradient.
        self._rows = vectors.rows(2 * pairs, gains)
        #: The middle matrix of the compact form, and the rows' products under ``_inverse``.
        self._middle, self._products = np.zeros((2, 2 * pairs, 2 * pairs))
        self._use(gains, stiffness)

    def _use(self, gains: Array, stiffness: Array) -> None:
        self.gains, self.stiffness = gains, stiffness
        self._inverse, self.scale = 1 / (gains + stiffness), 1.0

    def carry(self, old: Diagonalised, new: Diagonalised, stiffness: Array) -> None:
        """Take the pairs to a ``new`` metric, each in its own place and the oldest first."""
        self._use(new.gains, stiffness)
        for number in range(max(self.count - len(self._rows) // 2, 0), self.count):
            row = 2 * number % len(self._rows)
            move = new.of_move(old.move_of(self._rows[row] / old.gains))
            change = new.of_force(old.force_of(self._rows[row + 1]))
            self._store(row, move, change, *self._sizes(move, change))
        self._invert()

    def add(self, move: Array, change: Array) -> None:
        """Take in a secant pair, if its curvature is usable."""
        if has_usable_curvature(*(sizes := self._sizes(move, change))):
            self.count += 1
            self._store(2 * (self.count - 1) % len(self._rows), move, change, *sizes)
            self._invert()

    def _sizes(self, move: Array, change: Array) -> list[float]:
        return self._vectors.inners((move, change), (change, change / self.gains))

    def _store(self, row: int, move: Array, change: Array, curvature: float, size: float) -> None:
        rows, products = self._rows[: 2 * self.count], self._vectors.products
        rows[row], rows[row + 1], used = self.gains * move, change, slice(len(rows))
        self._middle[row, used] = self._middle[used, row] = products(rows, move)
        self._middle[row + 1] = self._middle[:, row + 1] = 0
        self._middle[row + 1, row + 1] = -curvature
        for k in row, row + 1:
            along = products(rows, rows[k] * self._inverse)
            self._products[k, used] = self._products[used, k] = along
        self.scale = math.sqrt(size / self._middle[row, row])

    def _invert(self) -> None:
        # The rows of the moves lack the scale, so it is divided out of their part of the matrix.
        used = slice(2 * self.count)
        middle = self._middle[used, used] / self.scale
        middle[1::2, 1::2] *= self.scale
        self._for_product = _inverse_of(middle)
        self._for_solve = _inverse_of(middle - self._products[used, used] / self.scale)

    def energy(self, move: Array) -> float:
        """``move^T B move``."""
        plain = self.scale * self._vectors.inner(move, self.gains * move)
        if not self.count:
            return plain
        along = self._vectors.products(self._rows[: 2 * self.count], move)
        return plain - float(along @ self._for_product @ along)

    def solve(self, force: Array) -> Array:
        """``(B + scale * stiffness)^-1 force``. It overwrites ``force``."""
        if self.count:
            rows = self._rows[: 2 * self.count]
            along = self._vectors.products(rows, force * self._inverse) / self.scale
            force = self._vectors.combine(force, 1.0, rows, self._for_solve @ along, force)
        force *= self._inverse
        force /= self.scale
        return force


def _inverse_of(matrix: Array) -> Array:
    """Pairs differ in size by many decades, and may be nearly alike."""
    sizes = np.outer(*2 * [np.sqrt(abs(matrix.diagonal())) + np.finfo(float).tiny ** 0.25])
    return np.linalg.pinv(matrix / sizes, 1e-10, hermitian=True) / sizes


class ProximalNewton(Stepper):
    """Proximal quasi-Newton steps. The ``penalties`` are finite, and the domain is convex."""

    _gradient: Array

    def __init__(
        self,
        loss: Loss,
        x: Array,
        penalties: Sequence[Penalty],
        metric: Diagonalised,
        roundoff: Callable[[float], float],
    ) -> None:
        self._roundoff = roundoff
        #: The allowed values of the first elements of x, on which the penalties act.
        self._domain, self._vectors = metric.penalised, metric.domain.vectors
        self._part = slice(self._domain.size)
        self._is_constrained = self._domain.is_bounded or self._domain.support is not None
        self._terms = [*penalties, Bounds(self._domain)] if self._is_constrained else [*penalties]
        self._duals = [self._vectors.zeros(term.shape, term.dtype) for term in self._terms]
        self._metric, (self._steps, stiffness) = metric, metric.couplings(self._terms)
        self._model = _Model(metric.gains, stiffness, history_length(x.size), self._vectors)
        self.restart(loss, x, penalties)
        slope = self._vectors.inner(self._gradient, self._gradient / metric.gains)
        self._model.scale = max(1.0, 1 / longest_step(self.cost - self._penalty, slope))

    def restart(self, loss: Loss, x: Array, penalties: Sequence[Penalty]) -> None:
        """Go on from ``x`` with a similar ``loss`` or weight. The pairs and the duals are kept."""
        self._loss, self._penalties, self._terms[: len(penalties)] = loss, penalties, penalties
        smooth, gradient = loss(x)
        self._move_to(x, smooth, self._penalty_at(x), self._metric.of_force(gradient))

    def use(self, metric: Metric) -> None:
        """Go on in another metric, with the same pairs."""
        assert isinstance(metric, Diagonalised)
        if metric is self._metric:
            return
        old, self._metric = self._metric, metric
        self._steps, stiffness = metric.couplings(self._terms)
        self._gradient = metric.of_force(old.force_of(self._gradient))
        self._model.carry(old, metric, stiffness)

    def _penalty_at(self, x: Array) -> float:
        return sum(penalty.value(x[self._part]) for penalty in self._penalties)

    def _move_to(self, x: Array, smooth: float, penalty: float, gradient: Array) -> None:
        self.x, self.cost, self._penalty, self._gradient = x, smooth + penalty, penalty, gradient

    def advance(self, tol: float) -> Step:
        noise = self._roundoff(self.cost) + epsilon(self.x.dtype) * abs(self._penalty)
        x, move, decrease, left = self._model_minimum(noise)
        penalty = self._penalty_at(x)
        # The fall of the cost to first order. A shorter move has at least its share of it.
        slope = self._penalty - penalty - 2 * self._vectors.inner(self._gradient, move)
        while decrease > 0 and slope > noise:
            smooth, gradient = self._loss(x)
            if smooth + penalty < self.cost:
                length = self._metric.relative_move(x, self.x) if tol else math.inf
                gradient = self._metric.of_force(gradient)
                self._model.add(move, gradient - self._gradient)
                self._move_to(x, smooth, penalty, gradient)
                return Step(length)
            share = max(slope / (2 * (smooth + penalty - self.cost + slope)), 0.1)
            x, move, slope = (
                self._allowed(self.x + share * (x - self.x)),
                share * move,
                share * slope,
            )
            penalty = self._penalty_at(x)
        if decrease > noise and self._model.count:  # The pairs may be to blame.
            self._model.count = 0
            return self.advance(tol)
        return Step(left=max(decrease, left), roundoff=noise)

    def _allowed(self, x: Array) -> Array:
        if self._is_constrained:
            x[self._part] = self._domain.project(x[self._part])
        return x

    def _force(self) -> Array:
        """``T^H w``, summed over the terms, as coefficients."""
        force = np.zeros_like(self.x)
        for term, dual in zip(self._terms, self._duals, strict=True):
            term.add_adjoint(dual, force[self._part])
        return self._metric.of_force(force)

    def _model_minimum(self, noise: float) -> tuple[Array, Array, float, float]:
        """The best allowed x that ADMM finds, its move, the model's decrease, and its doubt."""
        model, metric = self._model, self._metric
        step, force, x = np.zeros_like(self._gradient), self._force(), self.x
        best, decrease = (self.x, step, 0.0), math.inf
        for run in range(1, 1 + _MOST_IDLE_RUNS):
            for _ in range(_RUN):
                for term, size, dual in zip(self._terms, self._steps, self._duals, strict=True):
                    relaxed = DualStep(size, 1 / model.scale, _RELAXATION - 1)
                    term.ascend_everywhere(x[self._part], dual.copy(), dual, relaxed)
                before, force = force, self._force()
                before += 2 / _RELAXATION * (force - before)
                solved = model.solve(model.scale * model.stiffness * step - self._gradient - before)
                step = step + _RELAXATION * (solved - step)
                x = self.x + metric.move_of(step)
            trial = self._allowed(self.x + metric.move_of(solved))
            move = metric.of_move(trial - self.x) if self._is_constrained else solved
            rise = 2 * self._vectors.inner(self._gradient, move) + model.energy(move)
            earlier, decrease = decrease, self._penalty - self._penalty_at(trial) - rise
            best = (trial, move, decrease) if decrease > best[2] else best
            doubt = abs(decrease - earlier)
            will_do = doubt < _SETTLED * best[2] or run >= _MOST_RUNS or best[2] > _FAR * self.cost
            if doubt <= noise or (best[2] > noise and will_do):
                break
        return *best, doubt
