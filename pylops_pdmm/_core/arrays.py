"""Types, and the vector arithmetic that must not lose precision or copy."""

import functools
import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Index: TypeAlias = tuple[slice, ...]
Seed: TypeAlias = int | np.random.Generator | None

#: Elements handled by one NumPy call in a sweep: enough to hide the interpreter and its lock,
#: few enough to stay in cache.
CHUNK = 2**16


@functools.cache
def real_type(dtype: DTypeLike) -> np.dtype[Any]:
    """The real type of the same precision."""
    return np.empty(0, dtype).real.dtype


@functools.cache
def complex_type(dtype: DTypeLike) -> np.dtype[Any]:
    """The complex type of the same precision."""
    return np.result_type(dtype, np.complex64)


@functools.cache
def epsilon(dtype: DTypeLike) -> float:
    """The rounding unit of ``dtype``."""
    return float(np.finfo(real_type(np.dtype(dtype))).eps)


def as_real(a: Array) -> Array:
    """``a`` as a flat real vector, real and imaginary parts interleaved; a view if it can be."""
    return a.ravel().view(a.real.dtype)


def total(a: Array) -> float:
    """The sum of a real array, accumulated in float64."""
    return float(np.add.reduce(a, axis=None, dtype=np.float64))


def share_of(length: float, whole: float) -> float:
    """``length / whole``, also if the whole is zero."""
    return length / whole if whole else math.inf if length else 0.0


def abs2(a: Array, out: Array | None = None) -> Array:
    """``|a|**2``."""
    magnitude = np.abs(a, out=out)
    magnitude *= magnitude
    return magnitude


def gaussian(rng: np.random.Generator, shape: int | Shape, dtype: DTypeLike) -> Array:
    """Real or circular complex Gaussian noise of unit variance."""
    noise = np.empty(shape, dtype)
    rng.standard_normal(dtype=real_type(noise.dtype), out=as_real(noise))
    if noise.dtype.kind == "c":
        noise *= math.sqrt(0.5)
    return noise


def spans(length: int, step: int, multiple: int = 1) -> list[slice]:
    """Cut ``range(length)`` into near-equal slices of about ``step``, at multiples of a number."""
    if multiple > 1:
        groups = spans(length // multiple, step // multiple)
        return [slice(group.start * multiple, group.stop * multiple) for group in groups]
    if 0 < length <= step:
        return [slice(0, length)]
    count = -(-length // max(step, 1))
    return [slice(length * i // count, length * (i + 1) // count) for i in range(count)]
