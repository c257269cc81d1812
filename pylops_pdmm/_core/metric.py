"""Positive definite stand-ins ``M`` for the Gram matrix ``G``, which steps are measured in."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import CHUNK, Array, real_type, spans
from .domain import Domain
from .vectors import Share


class Metric(ABC):
    """``M``, on the subspace that ``domain`` allows. Both methods return a new array."""

    domain: Domain

    @abstractmethod
    def apply(self, vector: Array) -> Array:
        """``M vector``."""

    @abstractmethod
    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        """``M^-1 vector``. An iterative solve starts from ``guess``."""

    @property
    def pieces(self) -> list[tuple[slice, "Metric"]]:
        """Diagonal blocks that can be worked on side by side, each in cache."""
        return [(slice(None), self)]

    def on_columns(self, columns: Array, inverse: bool) -> Array:
        """`apply`, or `solve` if ``inverse``, on each column of a matrix."""
        action = self.solve if inverse else self.apply
        return np.stack([action(np.ascontiguousarray(column)) for column in columns.T], axis=1)

    def sum_over_pieces(self, task: Callable[[slice, "Metric"], Any]) -> Any:
        """The sum of ``task(part, block)`` over the `pieces`."""
        return Share(self.domain.vectors, self.pieces).sum(task)

    def nbytes(self) -> int:
        """The most memory that it takes."""
        return sum(part.nbytes for part in vars(self).values() if isinstance(part, np.ndarray))


class Diagonal(Metric):
    """A diagonal matrix with positive entries."""

    def __init__(self, values: Array, domain: Domain) -> None:
        self.domain = domain
        self.values = values.astype(real_type(domain.dtype), copy=False)
        #: Zero outside the support.
        self.inverse = 1 / self.values
        if domain.support is not None:
            self.inverse *= domain.support

    @cached_property
    def pieces(self) -> list[tuple[slice, Metric]]:
        def piece(part: slice) -> Metric:
            view = copy.copy(self)
            view.values, view.inverse = self.values[part], self.inverse[part]
            return view

        return [(part, piece(part)) for part in spans(self.values.size, CHUNK)]

    def apply(self, vector: Array) -> Array:
        return self.domain.vectors.weigh(vector, self.values)

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        return self.domain.vectors.weigh(vector, self.inverse)


class Deflated(Metric):
    """``base`` times ``value`` along one direction, and times ``rest`` across it."""

    def __init__(self, base: Metric, direction: Array, value: float, rest: float) -> None:
        self.domain, self._base, self._value, self._rest = base.domain, base, value, rest
        image = base.apply(direction)
        length = math.sqrt(base.domain.vectors.inner(direction, image))
        self._direction, self._image = direction / length, image / length

    def apply(self, vector: Array) -> Array:
        along = (self._value - self._rest) * np.vdot(self._image, vector).item()
        return self._rest * self._base.apply(vector) + along * self._image

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        along = (1 / self._value - 1 / self._rest) * np.vdot(self._direction, vector).item()
        return self._base.solve(vector) / self._rest + along * self._direction


class BlockDiagonal(Metric):
    """One metric for each part of a vector."""

    def __init__(self, parts: Sequence[tuple[slice, Metric]], domain: Domain) -> None:
        self.parts, self.domain = list(parts), domain

    @cached_property
    def pieces(self) -> list[tuple[slice, Metric]]:
        def within(outer: slice, piece: slice) -> slice:
            indices = range(outer.start, outer.stop)[piece]
            return slice(indices.start, indices.stop)

        return [
            (within(part, piece), block)
            for part, metric in self.parts
            for piece, block in metric.pieces
        ]

    def apply(self, vector: Array) -> Array:
        return np.concatenate([metric.apply(vector[part]) for part, metric in self.parts])

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        return np.concatenate([metric.solve(vector[part]) for part, metric in self.parts])
