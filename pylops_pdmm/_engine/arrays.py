"""Types and pieces of arrays, as the engine and all that is built on it need them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._core.arrays import CHUNK, Array, Index, Shape, spans


def single_type(dtype: DTypeLike) -> np.dtype[Any]:
    """The single-precision type of the same kind."""
    return np.dtype(np.complex64 if np.dtype(dtype).kind == "c" else np.float32)


def precision_of(dtype: DTypeLike) -> np.dtype[Any]:
    """The real type in which to compute with values of ``dtype``."""
    given = np.dtype(dtype)
    single = (given.kind, given.itemsize) in {("f", 2), ("f", 4), ("c", 8)}
    return np.dtype(np.float32 if single else np.float64)


def unit_phase(a: Array) -> Array:
    """``a / |a|``, and 1 where ``a`` is zero."""
    magnitude = np.abs(a)
    return np.divide(a, magnitude, out=np.ones_like(a), where=magnitude > 0)


def chunks(shape: Shape) -> Iterator[Index]:
    """Indices that cut an array of ``shape`` into contiguous pieces of at most `CHUNK`."""
    row = math.prod(shape[1:])
    if row <= CHUNK:
        yield from ((rows,) for rows in spans(shape[0], CHUNK // row))
    else:
        for i in range(shape[0]):
            yield from ((slice(i, i + 1), *rest) for rest in chunks(shape[1:]))
