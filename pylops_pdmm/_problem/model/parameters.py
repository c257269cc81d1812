"""What is estimated beside x: a probe, positions, a distance, a background.

The steps see one flat vector, in the type of x: first x, and then the *coordinates* of each
parameter. A parameter turns its coordinates into named *values*, which is where it is normalised.
It also has its share of the gradient and its block of the metric. It runs no solve, and never
changes the objective.
"""

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..._core.arrays import Array
from ..._core.metric import Diagonal, Metric
from ..._core.stepper import Values
from ..._engine.data.batches import Batch
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.kernels.likelihood import gradient_and_slope, poisson_gradient
from ..._engine.machine.totals import Totals
from ..preconditioners.block_diagonal import BlockDiagonal
from .problem import Problem


class Refinable:
    """Something that ``refine`` may name."""

    #: Its name in ``refine``, and what is wrong with an instrument that needs it.
    name: str
    fault = ""
    #: False if it is found whether or not ``refine`` names it, or through another argument.
    can_be_named = True

    def why_unavailable(self, problem: Problem) -> str:
        """Why it cannot be found in ``problem``, or else nothing."""
        return ""

    def shown(self, likelihood: BatchedLikelihood) -> Any:
        """What ``Result.refined`` holds of it, unless that is None."""
        return None


class Parameter(Refinable, ABC):
    """Something with coordinates, which descent moves together with x."""

    #: The operator's settings whose gradients it needs.
    requires_grad: tuple[str, ...] = ()
    #: Whether it enters the mean counts beside the field, so that its gradient is `from_slope`.
    in_the_mean = False

    @property
    def key(self) -> str:
        """What a state calls it. Two parameters may move one value in different ways."""
        return self.name

    @property
    def sets(self) -> tuple[str, ...]:
        """The names of its values."""
        return self.requires_grad

    def shows_in_the_counts(self, problem: Problem) -> bool:
        """Whether the counts betray its fault by themselves, however x has been fitted."""
        return False

    def installed(self, likelihood: BatchedLikelihood) -> BatchedLikelihood:
        """``likelihood`` with a place for it, at a value that changes nothing."""
        return likelihood

    @abstractmethod
    def begin(self, problem: Problem) -> Array:
        """Take the present value as the origin of the coordinates, and return those."""

    @abstractmethod
    def values(self, coordinates: Array) -> Values:
        """Its values at these coordinates, for the frames of all ranks."""

    def from_slope(self, slope: Array, batch: Batch) -> Totals:
        """A block's share of the gradient, from the cost's derivative in each mean count."""
        return Totals()

    @abstractmethod
    def gradient(
        self, model: BatchedLikelihood, x: Array, coordinates: Array, totals: Totals
    ) -> Array:
        """Half the gradient in the coordinates, from the ``totals`` of a sweep over ``model``."""

    @abstractmethod
    def curvature(self, model: BatchedLikelihood, x: Array, coordinates: Array) -> Any:
        """The positive diagonal of its metric."""


#: The metric for x, at the present values of the parameters and of x.
MetricOfX: TypeAlias = Callable[[BatchedLikelihood, Array], Metric]


class Layout:
    """Where x and each of the ``free`` parameters lie in the vector."""

    def __init__(self, problem: Problem, free: Sequence[Parameter]) -> None:
        self._problem = problem
        parameters = [copy.copy(parameter) for parameter in free]
        self._starts = [parameter.begin(problem).ravel() for parameter in parameters]
        sizes = [problem.domain.size, *(start.size for start in self._starts)]
        edges = [0, *itertools.accumulate(sizes)]
        self.x, *others = itertools.starmap(slice, itertools.pairwise(edges))
        self.parts = list(zip(parameters, others, strict=True))
        self.domain = problem.domain.unconstrained((edges[-1],))

    def pack(self, x: Array) -> Array:
        """The vector of ``x`` and the parameters' present values."""
        return np.concatenate([x, *self._starts], dtype=self.domain.dtype)

    def values(self, vector: Array) -> Values:
        """Those of all parameters."""
        own = (parameter.values(vector[part]) for parameter, part in self.parts)
        return {name: value for values in own for name, value in values.items()}

    def model(self, vector: Array) -> BatchedLikelihood:
        """The measurements with every parameter at its value in ``vector``."""
        return self._problem.likelihood.at(self.values(vector))

    def evaluate(self, vector: Array) -> tuple[float, Array]:
        """The smooth part of the cost, and half its gradient in every part, from one sweep."""
        model, x = self.model(vector), vector[self.x]
        in_the_mean = [parameter for parameter, _ in self.parts if parameter.in_the_mean]
        names = {name for parameter, _ in self.parts for name in parameter.requires_grad}

        def kernel(field: Array, batch: Batch) -> Totals:
            if not in_the_mean:
                return Totals(loss=poisson_gradient(field, batch.read(), model.floor))
            loss, slope = gradient_and_slope(field, batch.read(), model.floor)
            shares = (parameter.from_slope(slope, batch) for parameter in in_the_mean)
            return sum(shares, Totals(loss=loss))

        totals, gradient = model.requiring_grad(names).sweep(x, kernel)
        others = [p.gradient(model, x, vector[part], totals).ravel() for p, part in self.parts]
        loss = max(totals["loss"], 0.0) + self._problem.add_quadratics(x, gradient)
        return loss, np.concatenate([gradient, *others], dtype=vector.dtype)

    def curvatures(self, vector: Array) -> list[Array]:
        """The diagonal of each parameter's metric. What no count depends on gets one, and stays."""
        model, x = self.model(vector), vector[self.x]
        found = [(np.ravel(p.curvature(model, x, vector[part])), part) for p, part in self.parts]
        return [
            np.broadcast_to(np.where(c > 0, c, 1), vector[part].shape).copy() for c, part in found
        ]

    def metric(self, vector: Array, x_metric: MetricOfX) -> BlockDiagonal:
        """A metric for each part, at ``vector``."""
        parts = [(self.x, x_metric(self.model(vector), vector[self.x]))]
        for (_, part), values in zip(self.parts, self.curvatures(vector), strict=True):
            parts.append((part, Diagonal(values, self.domain.unconstrained(values.shape))))
        return BlockDiagonal(parts, self.domain)
