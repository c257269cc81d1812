"""What is estimated beside x, as named parts of one vector.

The steps see one flat vector, in the type of x: x itself, then the *coordinates* of each further
unknown. An unknown turns its coordinates into a *value*, which is where it is normalised, and binds
that value into the measurements. The sweep then returns its gradient, under its name.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from .._core.arrays import Array
from .._core.domain import Domain
from .._core.totals import Totals
from .._data.measurements import Block, Measurements
from .._gram.preconditioners import BlockDiagonal, Diagonal, Metric
from .._kernels.likelihood import gradient_and_slope, poisson_gradient


class Unknown(ABC):
    """One kind of unknown."""

    #: The key of its gradient in the `Totals` of a sweep.
    name: ClassVar[str]
    #: Whether it enters the mean counts beside the field, so that its gradient is `from_slope`.
    in_the_mean: ClassVar[bool] = False

    @abstractmethod
    def coordinates(self, measurements: Measurements) -> Array:
        """Its present value in ``measurements``, as a flat vector in the type of x."""

    @abstractmethod
    def bind(self, measurements: Measurements, coordinates: Array, learning: bool) -> Measurements:
        """``measurements`` at these coordinates. If ``learning``, sweeps return the gradient."""

    def piece(self, measurements: Measurements, coordinates: Array) -> Array:
        """Whole numbers that change only where the cost jumps."""
        return np.zeros(0, int)

    def from_slope(self, slope: Array, block: Block) -> Totals:
        """A block's share of the gradient, from the cost's derivative in each mean count."""
        return Totals()

    @abstractmethod
    def gradient(self, coordinates: Array, totals: Totals) -> Array:
        """Half the gradient in the coordinates, from the one in the value that the sweep gave."""

    @abstractmethod
    def curvature(self, measurements: Measurements, x: Array, coordinates: Array) -> Array:
        """The positive diagonal of its metric, for ``measurements`` that it is bound into."""


class Layout:
    """Where x and each further unknown lie in the vector."""

    def __init__(self, measurements: Measurements, unknowns: Sequence[Unknown]) -> None:
        self._measurements = measurements
        self._starts = [unknown.coordinates(measurements) for unknown in unknowns]
        sizes = [measurements.domain.size, *(start.size for start in self._starts)]
        edges = [0, *itertools.accumulate(sizes)]
        self.x, *others = itertools.starmap(slice, itertools.pairwise(edges))
        self.parts = list(zip(unknowns, others, strict=True))
        self.domain = Domain((edges[-1],), measurements.domain.dtype)

    def pack(self, x: Array) -> Array:
        """The vector of ``x`` and the unknowns' present values."""
        return np.concatenate([x, *self._starts], dtype=self.domain.dtype)

    def model(self, vector: Array, learning: bool = False) -> Measurements:
        """The measurements with every unknown at its value in ``vector``."""
        measurements = self._measurements
        for unknown, part in self.parts:
            measurements = unknown.bind(measurements, vector[part], learning)
        return measurements

    def piece(self, vector: Array) -> Array:
        """The smooth piece of the cost in which ``vector`` lies."""
        return np.concatenate(
            [unknown.piece(self._measurements, vector[part]) for unknown, part in self.parts]
        )

    def evaluate(self, vector: Array) -> tuple[float, Array]:
        """The cost without the penalty, and half its gradient in every part, from one sweep."""
        model = self.model(vector, learning=True)
        in_the_mean = [unknown for unknown, _ in self.parts if unknown.in_the_mean]

        def kernel(field: Array, block: Block) -> Totals:
            if not in_the_mean:
                return Totals(loss=poisson_gradient(field, block.read(), model.floor))
            loss, slope = gradient_and_slope(field, block.read(), model.floor)
            return sum(
                (unknown.from_slope(slope, block) for unknown in in_the_mean), Totals(loss=loss)
            )

        totals, image = model.sweep(vector[self.x], kernel)
        others = [unknown.gradient(vector[part], totals) for unknown, part in self.parts]
        return max(totals["loss"], 0.0), np.concatenate([image, *others], dtype=vector.dtype)

    def metric(self, vector: Array, x_metric: Callable[[Measurements], Metric]) -> BlockDiagonal:
        """A metric for each part, at ``vector``."""
        model = self.model(vector)
        parts = [(self.x, x_metric(model))]
        for unknown, part in self.parts:
            values = unknown.curvature(model, vector[self.x], vector[part])
            parts.append((part, Diagonal(values.ravel(), Domain((values.size,), vector.dtype))))
        return BlockDiagonal(parts, self.domain)
