"""Several named sums that travel through a sweep as one value."""

import cmath
from typing import Any

import numpy as np

from .arrays import CHUNK, as_real
from .threads import in_runs


class Totals(dict[Any, Any]):
    """Numbers or arrays by name. Adding two adds the entries that share a name."""

    def __add__(self, other: Any) -> "Totals":
        if not isinstance(other, Totals):  # The zero that a sum starts from.
            return self
        merged = Totals(self)
        for name, value in other.items():
            merged[name] = merged[name] + value if name in merged else value
        return merged

    __radd__ = __add__


def all_finite(value: Any) -> bool:
    """Whether a number, an array or every entry of a `Totals` is free of NaN and infinity."""
    if isinstance(value, Totals):
        return all(all_finite(entry) for entry in value.values())
    if isinstance(value, np.ndarray):
        if value.size <= CHUNK:
            return cmath.isfinite(np.add.reduce(value, axis=None))
        flat = as_real(value)
        return all(in_runs(lambda part: np.isfinite(flat[part]).all(), flat.size))
    return cmath.isfinite(value)
