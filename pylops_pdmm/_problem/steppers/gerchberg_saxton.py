"""Alternating projections between the measured magnitudes and the range of the operator."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Array
from ..._core.stepper import Stepper
from ..._engine.arrays import unit_phase
from ..._engine.data.batches import Batch
from ..._engine.kernels.likelihood import poisson_cost
from ..model.parameters import Parameter
from ..model.problem import Problem
from .algorithm import Algorithm
from .baseline import UnguardedStepper
from .memory import Footprint


class _Step(UnguardedStepper):
    def _visit(self, x: Array) -> float:
        def kernel(field: Array, batch: Batch) -> float:
            data = batch.read()
            cost = poisson_cost(field, data, self._floor)
            magnitude = np.sqrt(np.maximum(data.counts - data.background, 0))
            data.clear(np.subtract(magnitude * unit_phase(field), field, out=field))
            return cost

        cost, self._image = self._likelihood.sweep(x, kernel)
        return float(cost)

    def _step(self) -> Array:
        return self._problem.gram.exact().solve(self._image)


@dataclass
class GerchbergSaxtonOptions(Algorithm):
    name = "gerchberg_saxton"

    def stepper(self, problem: Problem, x: Array, free: Sequence[Parameter]) -> Stepper:
        return _Step(problem, x)

    def memory(self, sizes: Footprint) -> float:
        return 7 * sizes.image
