"""The alternating direction method of multipliers, split on the field."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Array
from ..._core.stepper import Stepper
from ..._engine.data import whole_field
from ..._engine.data.batches import Batch
from ..._engine.kernels.likelihood import cost_and_slope, expected_counts, poisson_prox
from ..._engine.kernels.vectors import inner
from ..._engine.machine import checks
from ..model.parameters import Parameter
from ..model.problem import Problem
from .algorithm import Algorithm
from .baseline import Splitting, UnguardedStepper, only_penalty
from .memory import Footprint


class _Step(UnguardedStepper):
    def __init__(self, problem: Problem, x: Array, rho: float, adaptive: bool) -> None:
        self._rho, self._adaptive, self._count, self._factor = rho, adaptive, 0, 1.0
        self._v, self._eta = (
            whole_field.new_field(problem.likelihood),
            whole_field.new_field(problem.likelihood),
        )
        self._primal, self._least = math.inf, 2.0
        self._splitting = None
        if penalty := only_penalty(problem):
            self._splitting = Splitting(penalty, x, problem.gram.mean)
        super().__init__(problem, x)

    def _visit(self, x: Array) -> float:
        first, factor = self._count == 0, self._factor
        balancing = self._adaptive and self._count % 10 == 9
        self._rho *= factor

        def kernel(field: Array, batch: Batch) -> Array:
            data, v, eta = batch.read(), self._v[batch.place], self._eta[batch.place]
            cost, slope = cost_and_slope(expected_counts(field, data, self._floor), data)
            sums = np.array([cost, 0, 0, 0])
            if not first:
                gap = v - field
                eta += gap
            if factor != 1:
                eta /= factor
            target = field - eta
            new = poisson_prox(target, data, self._rho)
            if balancing:
                steep = np.count_nonzero(slope < -self._rho / 4)
                sums[1:] = inner(gap, gap), inner(new - v, new - v), steep
            v[...] = new
            np.subtract(new, target, out=field)
            return sums

        (cost, *residuals), self._image = self._likelihood.sweep(x, kernel)
        self._factor = self._balance(*residuals) if balancing else 1.0
        self._count += 1
        return float(cost)

    def _balance(self, gaps: float, moves: float, steep: float) -> float:
        """The factor on rho.

        Where ``y/m > 1 + rho/2`` there is no fixed point: v turns over at every step, which holds
        the primal residual up. Then rho doubles for good. Nor does it halve while there are
        ``steep`` measurements, which would start to turn.
        """
        primal, moved, before = gaps**0.5, moves**0.5, self._primal
        self._primal, dual = primal, self._rho * moved
        if primal > max(0.9 * before, 0.25 * moved) or primal > 10 * dual:
            self._least = 2 * self._rho
            return 2.0
        return 0.5 if dual > 10 * primal and not steep and self._rho > self._least else 1.0

    def _step(self) -> Array:
        """Towards ``G^-1 A^H (v + eta)``."""
        gram = self._problem.gram
        if self._splitting is None:
            return gram.exact().solve(self._image)
        metric, half = gram.exact(damped=True), self._rho / 2
        return self._splitting.step(
            self.x, -half * self._image, lambda s: half * metric.apply(s), gram.approximate(True), 3
        )


@dataclass
class ADMMOptions(Algorithm):
    name = "admm"
    rho: float = 16.0
    adaptive: bool = True

    def __post_init__(self) -> None:
        self.rho = checks.number(self.rho, "rho", positive=True)

    def stepper(self, problem: Problem, x: Array, free: Sequence[Parameter]) -> Stepper:
        return _Step(problem, x, self.rho, bool(self.adaptive))

    def memory(self, sizes: Footprint) -> float:
        return 2 * sizes.field + (14 if sizes.dual else 6) * sizes.image + 4 * sizes.dual
