"""Several named sums that travel through a sweep as one value."""

import cmath
from typing import Any

import numpy as np

from ..._core.arrays import CHUNK, Array, Index, Shape, as_real
from ..devices.array import is_on_a_device
from .threads import in_runs


class Totals(dict[Any, Any]):
    """Numbers or arrays by name. Adding two adds the entries that share a name."""

    def __add__(self, other: Any) -> "Totals":
        if not isinstance(other, Totals):
            if np.ndim(other) or other != 0:  # Zero is what a sum starts from.
                raise TypeError(f"{other!r} has no name, so it cannot be added to totals.")
            return self
        merged = Totals(self)
        for name, value in other.items():
            merged[name] = merged[name] + value if name in merged else value
        return merged

    __radd__ = __add__

    @classmethod
    def of_part(cls, name: str, place: Index, values: Array) -> "Totals":
        """``values``, as the part at ``place`` of the array called ``name``."""
        return cls({(name, *((part.start, part.stop) for part in place)): values})

    @staticmethod
    def name_of(key: Any) -> Any:
        """The name of an entry, be it whole or a part."""
        return key[0] if isinstance(key, tuple) else key

    def assembled(self, name: str, shape: Shape) -> Array:
        """The whole array called ``name``, from its parts if it came in parts."""
        if name in self:
            return np.reshape(self[name], shape)
        parts = {k[1:]: v for k, v in self.items() if self.name_of(k) == name}
        whole = np.zeros(shape, np.result_type(float, *{v.dtype for v in parts.values()}))
        for place, values in parts.items():
            whole[tuple(slice(*ends) for ends in place)] += values
        return whole


def all_finite(value: Any) -> bool:
    """Whether a number, an array or every entry of a `Totals` is free of NaN and infinity."""
    if isinstance(value, Totals):
        return all(all_finite(entry) for entry in value.values())
    if isinstance(value, np.ndarray):
        if value.size <= CHUNK:
            return cmath.isfinite(np.add.reduce(value, axis=None))
        flat = as_real(value)
        return all(in_runs(lambda part: np.isfinite(flat[part]).all(), flat.size))
    return cmath.isfinite(value.sum() if is_on_a_device(value) else value)
