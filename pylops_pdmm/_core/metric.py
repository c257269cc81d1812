"""Positive definite stand-ins ``M`` for the Gram matrix ``G``, which steps are measured in."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import Array, real_type, share_of
from .domain import Domain
from .vectors import Share


class Metric(ABC):
    """``M``, on the subspace that ``domain`` allows. Both methods return a new array."""

    domain: Domain

    @property
    def roots(self) -> Array | None:
        """The square roots of its diagonal, roughly. None if they are all alike."""
        return None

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

    def length(self, vector: Array) -> float:
        """A norm that no element's unit changes, and in which known elements do not count."""
        scaled = vector if self.roots is None else self.domain.vectors.weigh(vector, self.roots)
        support = self.domain.support
        return self.domain.vectors.norm(scaled if support is None else scaled * support)

    def relative_move(self, new: Array, old: Array) -> float:
        """The length of a move, as a share of that of x."""
        return share_of(self.length(new - old), self.length(new))

    def nbytes(self) -> int:
        """The most memory that it takes."""
        return sum(part.nbytes for part in vars(self).values() if isinstance(part, np.ndarray))


class Diagonal(Metric):
    """A diagonal matrix with positive entries."""

    def __init__(self, values: Array, domain: Domain) -> None:
        self.domain = domain
        self.values = domain.vectors.cast(values, real_type(domain.dtype))
        #: Zero outside the support.
        self.inverse = 1 / self.values
        if domain.support is not None:
            self.inverse *= domain.support

    @property
    def roots(self) -> Array:
        return np.sqrt(self.values)

    @cached_property
    def pieces(self) -> list[tuple[slice, Metric]]:
        def piece(part: slice) -> Metric:
            view = copy.copy(self)
            view.values, view.inverse = self.values[part], self.inverse[part]
            return view

        return [(part, piece(part)) for part in self.domain.vectors.parts(self.values.size)]

    def apply(self, vector: Array) -> Array:
        return self.domain.vectors.weigh(vector, self.values)

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        return self.domain.vectors.weigh(vector, self.inverse)


class Diagonalised(Metric):
    """A metric that is diagonal in known coordinates: real *coefficients*, each with its gain."""

    gains: Array

    @property
    def penalised(self) -> Domain:
        """The allowed values of the elements that penalties act on, which come first."""
        return self.domain

    @abstractmethod
    def of_move(self, move: Array) -> Array:
        """The coefficients of a change of x."""

    @abstractmethod
    def move_of(self, coefficients: Array) -> Array:
        """The inverse of `of_move`."""

    @abstractmethod
    def of_force(self, force: Array) -> Array:
        """The coefficients of a gradient: the adjoint of `move_of`."""

    @abstractmethod
    def force_of(self, coefficients: Array) -> Array:
        """The inverse of `of_force`."""

    @abstractmethod
    def couplings(self, terms: Sequence[Any]) -> tuple[list[Any], Array]:
        """ADMM's step for each penalty, and gains that lie above the sum of ``T^H step T``."""

    def apply(self, vector: Array) -> Array:
        return self.domain.restrict(self.force_of(self.gains * self.of_move(vector)))

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        return self.domain.restrict(self.move_of(self.of_force(vector) / self.gains))
