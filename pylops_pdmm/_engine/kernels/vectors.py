"""The vector work of the accelerated steps. Inner products and weights are real."""

import math

import numpy as np

from ..._core.arrays import Array, as_real
from ..devices.array import DeviceArray
from .engine import compilable

#: Products that are summed in the working precision before the sum moves to float64.
_RUN = 1024
#: A smaller sum of single-precision products may have lost terms to underflow.
_UNDERFLOW = 1e-24


@compilable
def inner(a: Array, b: Array) -> float:
    """``Re(a^H b)``, accumulated in float64 over short runs."""
    if isinstance(a, DeviceArray) or isinstance(b, DeviceArray):
        return float(np.vdot(a, b).real)
    if a.size <= 4 * _RUN:
        value = float(np.vdot(a, b).real)
    else:
        left, right = as_real(a), as_real(b)
        whole = left.size - left.size % _RUN
        runs = np.vecdot(left[:whole].reshape(-1, _RUN), right[:whole].reshape(-1, _RUN))
        value = float(runs.sum(dtype=np.float64)) + float(left[whole:] @ right[whole:])
    if _UNDERFLOW < abs(value) < math.inf:
        return value
    # The products may have left the range of single precision.
    return float(np.einsum("i,i", as_real(a), as_real(b), dtype=np.float64))


def norm(a: Array) -> float:
    """The Euclidean norm."""
    return math.sqrt(inner(a, a))


@compilable
def weigh(vector: Array, diagonal: Array) -> Array:
    """``vector`` times a real ``diagonal``, as a new array."""
    return vector * diagonal


@compilable
def products(rows: Array, vector: Array) -> Array:
    """The inner product of each row with ``vector``, in float64."""
    real = vector.real.dtype
    return np.vecdot(rows.view(real), as_real(vector)).astype(np.float64)


@compilable
def combine(base: Array, factor: float, rows: Array, weights: Array, out: Array) -> Array:
    """``out = factor * base + weights @ rows``. ``out`` may be ``base``, or one of the rows."""
    real = base.real.dtype
    combination = weights.astype(real) @ rows.view(real)
    np.multiply(base, factor, out=out)
    out += combination.view(base.dtype)
    return out
