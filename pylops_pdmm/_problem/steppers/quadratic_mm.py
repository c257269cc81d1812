"""Majorization-minimization with a quadratic majoriser of the Poisson likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Array, abs2, epsilon, real_type
from ..._core.stepper import Stepper
from ..._engine.data.batches import Batch
from ..._engine.kernels.batch_data import BatchData
from ..._engine.kernels.likelihood import poisson_gradient
from ..._engine.machine import checks
from ..model.parameters import Parameter
from ..model.problem import Problem
from ..preconditioners.conjugate_gradients import conjugate_gradients
from ..preconditioners.dense import dense_bytes, dense_gram, require_room
from ..preconditioners.factorised import Factorised
from .algorithm import Algorithm
from .baseline import Splitting, UnguardedStepper, only_penalty
from .memory import Footprint


def improved_curvature(field: Array, data: BatchData, floor: float) -> Array:
    """``2 + 2y (s**2 - b) / (s**2 + b)**2``, in terms of ``1/s**2``, which is 0 at ``d = 0``."""
    h, b = abs2(field), data.background + floor
    inverse = h / (b + np.sqrt(b * (b + h))) ** 2
    return 2 + 2 * data.counts * inverse * (1 - b * inverse) / (1 + b * inverse) ** 2


def maximum_curvature(field: Array, data: BatchData, floor: float) -> Array:
    """``2 + y / 4b``, the largest second derivative anywhere."""
    return 2 + data.counts / (4 * (data.background + floor))


_CURVATURES = {"improved": improved_curvature, "maximum": maximum_curvature}


class _Step(UnguardedStepper):
    def __init__(
        self, problem: Problem, x: Array, curvature: str, direct: bool, steps: int
    ) -> None:
        self._curvature, self._direct, self._steps = _CURVATURES[curvature], direct, steps
        self._factor: Factorised | None = None
        #: Half the curvature, to go with half the gradient.
        self._weights = np.zeros(problem.likelihood.operator.dimsd, real_type(x.dtype))
        super().__init__(problem, x)
        self._splitting = None
        if penalty := only_penalty(problem):
            self._splitting = Splitting(penalty, x, problem.gram.mean)

    def _visit(self, x: Array) -> float:
        def kernel(field: Array, batch: Batch) -> float:
            data = batch.read()
            self._weights[batch.place] = data.clear(self._curvature(field, data, self._floor) / 2)
            return poisson_gradient(field, data, self._floor)

        cost, self._gradient = self._likelihood.sweep(x, kernel)
        return float(cost)

    def _product(self, vector: Array) -> Array:
        def kernel(field: Array, batch: Batch) -> float:
            field *= self._weights[batch.place]
            return 0.0

        return self._likelihood.sweep(vector, kernel)[1]

    def _factorised(self) -> Factorised:
        if self._factor is None or self._curvature is improved_curvature:
            domain, matrix = self._problem.domain, dense_gram(self._likelihood, self._weights)
            diagonal, own = self._problem.gram.diagonal.astype(float), matrix.diagonal().real
            diagonal[domain.free] = np.where(own > 0, own, diagonal[domain.free])
            shift = epsilon(domain.dtype) ** 0.5
            self._factor = Factorised(matrix, diagonal, domain.free, shift, domain)
        return self._factor

    def _step(self) -> Array:
        if self._splitting is not None and self._direct:
            factor = self._factorised()
            return self._splitting.step(self.x, self._gradient, factor.apply, factor, 20)
        if self._direct:
            return -self._factorised().solve(self._gradient)
        metric = self._problem.gram.approximate(damped=self._splitting is not None)
        if self._splitting is not None:
            return self._splitting.step(self.x, self._gradient, self._product, metric, self._steps)
        return conjugate_gradients(self._product, -self._gradient, metric, self._steps)


@dataclass
class QuadraticMMOptions(Algorithm):
    name = "quadratic_mm"
    curvature: str = "improved"
    update: str = "cg"
    cg_steps: int = 3

    def __post_init__(self) -> None:
        checks.choice(self.curvature, "curvature", _CURVATURES)
        checks.choice(self.update, "update", ("cg", "direct"))
        self.cg_steps = checks.integer(self.cg_steps, "cg_steps", 1)

    def check(self, problem: Problem) -> None:
        if problem.likelihood.summary.without_background:
            raise ValueError(
                "quadratic_mm needs a positive background wherever there are counts: at b = 0 no "
                "quadratic majorises the likelihood. Use pdmm, which handles it."
            )
        if self.update == "direct":
            require_room(dense_bytes(problem.domain), 'update="direct"', 'Use update="cg".')

    def stepper(self, problem: Problem, x: Array, free: Sequence[Parameter]) -> Stepper:
        return _Step(problem, x, self.curvature, self.update == "direct", self.cg_steps)

    def memory(self, sizes: Footprint) -> float:
        factors = 5 * sizes.length * sizes.image if self.update == "direct" else 0
        return sizes.data + 12 * sizes.image + 4 * sizes.dual + factors
