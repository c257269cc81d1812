"""The core's vector arithmetic on a device: whole vectors, and few waits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.arrays import Array, Shape
from ..._core.vectors import Vectors
from .array import DeviceArray, moved_to
from .device import Device
from .functions import dots


class _Rows(list[Any]):
    """Vectors that are indexed like the rows of a table, of which an update would copy all."""

    @property
    def size(self) -> int:
        return sum(row.size for row in self)

    def __getitem__(self, index: Any) -> Any:
        rows = index[0] if isinstance(index, tuple) else index
        return (
            _Rows(super().__getitem__(rows))
            if isinstance(rows, slice)
            else super().__getitem__(rows)
        )

    def __setitem__(self, index: Any, values: Any) -> None:
        self[index][...] = values


class DeviceVectors(Vectors):
    """`Vectors` for the arrays of a ``device``."""

    def __init__(self, device: Device) -> None:
        self.device = device

    def zeros(self, shape: Shape, dtype: Any) -> Any:
        return DeviceArray(self.device, shape, dtype)

    def rows(self, count: int, like: Array) -> Any:
        return _Rows(np.zeros_like(like) for _ in range(count))

    def cast(self, values: Any, dtype: Any) -> Array:
        return moved_to(self.device, values, dtype)

    def parts(self, size: int) -> list[slice]:
        return [slice(0, size)]

    def inners(self, *pairs: tuple[Array, Array]) -> list[float]:
        return dots(pairs).real.tolist()

    def products(self, rows: Sequence[Any] | Array, vector: Array) -> Array:
        return np.array(self.inners(*((row, vector) for row in rows)) if len(rows) else [])

    def combine(self, base: Array, factor: float, rows: Array, weights: Array, out: Array) -> Array:
        terms = (weight * row for weight, row in zip(weights.tolist(), rows, strict=True))
        out[...] = sum(terms, base if factor == 1 else factor * base)
        return out
