"""The arithmetic on vectors of the size of x. Inner products and weights are real.

This is its plain form. An engine may supply a faster one, which works on pieces of a vector side by
side. That is why the steps hand their work over as a task for each piece.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from .arrays import CHUNK, Array, Shape, spans

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

#: The steps of the power method, which is short of the eigenvalue by a few percent after so many.
_POWER_STEPS = 40


class Share:
    """The ``pieces`` of a vector that this process works on: each a slice and its metric."""

    def __init__(self, vectors: "Vectors", pieces: Sequence[tuple[slice, Any]]) -> None:
        self._vectors, self._pieces = vectors, pieces
        #: Where its part of a vector meets those of other processes.
        self.edges: Sequence[int] = ()

    def sum(self, task: Callable[[slice, Any], Any]) -> Any:
        """The sum of ``task(part, metric)`` over the whole vector."""
        if len(self._pieces) == 1:
            return task(*self._pieces[0])
        first, *others = self._vectors.map(lambda piece: task(*piece), self._pieces)
        return sum(others, first)

    def complete(self, vector: Array) -> None:
        """Fill in what the tasks of other processes have written."""


class Vectors:
    """The operations that the steps are made of."""

    def zeros(self, shape: Shape, dtype: Any) -> Array:
        """A new array."""
        return np.zeros(shape, dtype)

    def rows(self, count: int, like: Array) -> Array:
        """Room for so many vectors."""
        return np.empty((count, like.size), like.dtype)

    def cast(self, values: Array, dtype: Any) -> Array:
        """``values`` as an array of this kind and type, without a copy if they are one."""
        return np.ascontiguousarray(values, dtype)

    def parts(self, size: int) -> list[slice]:
        """The pieces of a vector."""
        return spans(size, CHUNK)

    def inners(self, *pairs: tuple[Array, Array]) -> list[float]:
        """`inner` of each pair. A device is waited for only once."""
        return [self.inner(a, b) for a, b in pairs]

    def inner(self, a: Array, b: Array) -> float:
        """``Re(a^H b)``."""
        return float(np.vdot(a, b).real)

    def norm(self, a: Array) -> float:
        """The Euclidean norm."""
        return math.sqrt(self.inner(a, a))

    def weigh(self, vector: Array, diagonal: Array) -> Array:
        """``vector`` times a real ``diagonal``, as a new array."""
        return vector * diagonal

    def products(self, rows: Array, vector: Array) -> Array:
        """The inner product of each row with ``vector``, in double precision."""
        return np.vecdot(rows, vector).real.astype(float)

    def combine(self, base: Array, factor: float, rows: Array, weights: Array, out: Array) -> Array:
        """``out = factor * base + weights @ rows``. ``out`` may be ``base``, or one of the rows."""
        out[...] = factor * base + weights @ rows
        return out

    def shifted(
        self, centre: Array, force: Array, inverse: Array, length: float, clip: bool, out: Array
    ) -> None:
        """``out = centre - length * inverse * force``, and not below zero if ``clip``."""
        moved = centre - length * inverse * force
        out[...] = np.maximum(moved, 0) if clip else moved

    def proximal_sums(self, new: Array, old: Array, centre: Array, diagonal: Array) -> Array:
        """``|old - centre|**2 - |new - centre|**2`` and ``<centre - new, new>``, weighted."""
        gain = (old - new) * diagonal, (old - centre) + (new - centre)
        return np.array(self.inners(gain, ((centre - new) * diagonal, new)))

    def copy(self, source: Array, target: Array) -> None:
        """Write ``source`` to ``target``."""
        target[...] = source

    def map(self, task: Callable[[_Item], _Value], items: Sequence[_Item]) -> list[_Value]:
        """``task`` on each of the ``items``, in any order."""
        return [task(item) for item in items]

    def share(self, pieces: Sequence[tuple[slice, Any]]) -> Share:
        """Those of the ``pieces`` that fall to this process."""
        return Share(self, pieces)

    def largest_eigenvalue(
        self, product: Callable[[Array], Array], metric: Any, start: Array, clinear: bool
    ) -> float:
        """The largest ``value`` in ``product(v) = value M v``, roughly and from below."""
        for _ in range(_POWER_STEPS):
            start = metric.solve(product(start / self.norm(start)))
        return self.inner(start, product(start)) / self.inner(start, metric.apply(start))
