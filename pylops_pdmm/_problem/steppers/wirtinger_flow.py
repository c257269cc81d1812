"""Gradient descent with a step from the Fisher information."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Array, abs2, real_type, total
from ..._core.priors import Norm
from ..._core.stepper import Step, Stepper
from ..._engine.data import whole_field
from ..._engine.data.batches import Batch
from ..._engine.kernels.likelihood import cost_and_slope, expected_counts
from ..._engine.kernels.vectors import inner, norm
from ..._engine.machine import checks
from ..model.parameters import Parameter
from ..model.problem import Problem
from .algorithm import Algorithm
from .baseline import only_penalty
from .memory import Footprint

#: ``A x`` is updated by linearity, and afresh once this many of its roundings have piled up.
_REFRESH = 200


class _Huber:
    """The penalty with its corner rounded, at one x."""

    def __init__(self, penalty: Norm, x: Array, corner: float) -> None:
        self._penalty = penalty
        values = penalty.transform(x, penalty.whole)
        lengths = penalty.magnitude(values)
        self._stiffness = penalty.weight / np.maximum(lengths, corner)
        #: The penalty itself, its rounded form up to a constant, and half that form's gradient.
        self.exact = penalty.weight * total(lengths)
        inside = np.maximum(corner - lengths, 0)
        self.rounded = self.exact + penalty.weight * inner(inside, inside) / (2 * corner)
        values *= self._stiffness
        self.gradient = penalty.adjoint(values, penalty.whole) / 2

    def curvature(self, direction: Array) -> float:
        values = self._penalty.transform(direction, self._penalty.whole)
        return total(self._stiffness * abs2(values))


class _Step(Stepper):
    def __init__(self, problem: Problem, x: Array, gaussian: bool, corner: float | None) -> None:
        self._problem, self._likelihood, self._gaussian = problem, problem.likelihood, gaussian
        self._floor, self._drift, self._penalty = (
            problem.likelihood.floor,
            0.0,
            only_penalty(problem),
        )
        # The noise in an element of x is about one over the norm of its column.
        self._corner = corner or 0.1 * problem.gram.mean**-0.5
        self._field = whole_field.forward(self._likelihood, x)
        self._change = np.zeros_like(self._field)
        #: Each measurement's Fisher information on its field, over four.
        self._weights = np.empty(self._field.shape, real_type(x.dtype))
        self.x = x
        self._objective, self.cost = self._evaluate(x, 0.0)

    def _evaluate(self, x: Array, shift: float) -> tuple[float, float]:
        """The flow's objective and the cost at ``x``, whose field is ``shift`` changes further."""

        def kernel(field: Array, batch: Batch) -> Array | float:
            data, d, weights = batch.read(), self._field[batch.place], self._weights[batch.place]
            d += np.multiply(self._change[batch.place], shift, out=field)
            mean = expected_counts(d, data, self._floor)
            cost, slope = cost_and_slope(mean, data)
            if not self._gaussian:
                np.multiply(d, slope, out=field)
                np.divide(data.background + self._floor, mean, out=weights)
                data.clear(np.subtract(1, weights, out=weights))
                return cost
            misfit = data.clear(mean - data.counts)
            np.multiply(d, 2 * misfit, out=field)
            weights[...] = data.clear(2 * abs2(d))
            return np.array([inner(misfit, misfit), cost])

        sums, self._gradient = self._likelihood.sweep(None, kernel)
        objective, cost = sums.tolist() if self._gaussian else (sums, sums)
        self._huber = None
        if self._penalty is not None:
            self._huber = _Huber(self._penalty, x, self._corner)
            self._gradient += self._problem.domain.restrict(self._huber.gradient)
            objective, cost = objective + self._huber.rounded, cost + self._huber.exact
        return objective, max(cost, 0.0)

    def _curvature(self, direction: Array) -> float:
        """The Fisher information along ``direction``: ``sum(4 h/m |A direction|**2)``."""

        def kernel(field: Array, batch: Batch) -> float:
            change = self._change[batch.place]
            change[...] = field
            field *= self._weights[batch.place]
            return 4 * inner(change, field)

        curvature = self._likelihood.total(direction, kernel)
        return float(curvature) + (self._huber.curvature(direction) if self._huber else 0.0)

    def advance(self, tol: float) -> Step:
        if (size := norm(self._gradient)) == 0:
            return Step(left=0.0)
        unit = self._problem.gram.mean**-0.5
        direction, slope = self._gradient * (unit / size), 2 * size * unit
        length = min(slope / max(self._curvature(direction), 1e-300), 1e3 * self.cost**0.5)
        taken, noise = 0.0, self._problem.roundoff(self._objective)
        promised, before = slope * length, self.x
        while slope * length > noise:
            x = self.x - length * direction
            objective, cost = self._evaluate(x, taken - length)
            if objective < self._objective:
                self.x, self._objective, self.cost = x, objective, cost
                size = norm(x)
                self._drift += size + length * unit
                if self._drift > _REFRESH * size:
                    self._field, self._drift = whole_field.forward(self._likelihood, x), 0.0
                    self._objective, self.cost = self._evaluate(x, 0.0)
                return Step(self._problem.gram.diagonal_metric.relative_move(x, before))
            taken, length = length, length / 2
        self._evaluate(self.x, taken)
        return Step(left=promised, roundoff=noise)


@dataclass
class WirtingerFlowOptions(Algorithm):
    name = "wirtinger_flow"
    likelihood: str = "poisson"
    corner: float | None = None

    def __post_init__(self) -> None:
        checks.choice(self.likelihood, "likelihood", ("poisson", "gaussian"))
        if self.corner is not None:
            self.corner = checks.number(self.corner, "corner", positive=True)

    def check(self, problem: Problem) -> None:
        if self.corner is not None and not problem.penalties:
            raise ValueError("corner rounds a penalty, but there is no reg.")

    def metric_in_words(self, problem: Problem, x: Array) -> str:
        return "none"

    def stepper(self, problem: Problem, x: Array, free: Sequence[Parameter]) -> Stepper:
        return _Step(problem, x, self.likelihood == "gaussian", self.corner)

    def memory(self, sizes: Footprint) -> float:
        return 2 * sizes.field + sizes.data + 8 * sizes.image + 4 * sizes.dual
