"""Arithmetic on single numbers, real or complex, that keeps their precision and vectorises.

Numba promotes single precision to double beside any Python number, and its logarithm is a call that
stops a loop from running in vector lanes.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from ...._core.arrays import Array
from .compiler import HELPER_OPTIONS, helper, instruction


def _by_type(choose: Callable[..., Any]) -> Any:
    """A function for kernels, whose body ``choose`` picks from the types of its arguments."""

    def stand_in(*arguments: Any) -> Any:
        raise TypeError(f"{choose.__name__} exists only in compiled code.")

    overload(stand_in, jit_options=HELPER_OPTIONS, strict=False)(choose)
    return stand_in


def _real_type(kind: Any) -> Any:
    return getattr(kind, "underlying_float", kind)


@_by_type
def like(number: Any, model: Any) -> Any:
    """A real ``number`` in the precision of ``model``."""
    real = _real_type(model)
    return lambda number, model: real(number)


@_by_type
def squared(value: Any) -> Any:
    """``abs(value)**2``."""
    if isinstance(value, types.Complex):
        return lambda value: value.real * value.real + value.imag * value.imag
    return lambda value: value * value


@_by_type
def times(value: Any, factor: Any) -> Any:
    """``value * factor``, in the precision of ``value``."""
    real = _real_type(value)
    if isinstance(factor, types.Complex):
        return lambda value, factor: complex(
            value.real * real(factor.real) - value.imag * real(factor.imag),
            value.real * real(factor.imag) + value.imag * real(factor.real),
        )
    if isinstance(value, types.Complex):
        return lambda value, factor: complex(value.real * real(factor), value.imag * real(factor))
    return lambda value, factor: value * real(factor)


@_by_type
def conjugate(value: Any) -> Any:
    """The conjugate, also of a boolean."""
    if isinstance(value, types.Complex):
        return lambda value: complex(value.real, -value.imag)
    return lambda value: value


@_by_type
def entry(values: Any, index: Any) -> Any:
    """An element of an array, or a number that stands for all of them."""
    if isinstance(values, types.Array):
        return lambda values, index: values[index]
    return lambda values, index: values


@_by_type
def run_of(values: Any, start: Any) -> Any:
    """An array from ``start`` on, or a number that stands for all its elements."""
    if isinstance(values, types.Array):
        return lambda values, start: values[start:]
    return lambda values, start: values


@_by_type
def at_least_zero(value: Any) -> Any:
    """A real value clipped at zero. A complex one has no bound."""
    if isinstance(value, types.Complex):
        return lambda value: value
    return lambda value: like(0, value) if value < 0 else value


@helper
def real_product(left: Any, right: Any) -> float:
    """``Re(conj(left) * right)``, in double precision."""
    return np.float64(left.real) * right.real + np.float64(left.imag) * right.imag


@instruction
def line(_: Any, view: Any) -> Any:
    """Tell the compiler that a view along the last axis of a strided array is contiguous."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.nrt.incref(builder, view, arguments[0])
        return arguments[0]

    return view.copy(layout="C")(view), generate


@_by_type
def logarithm(value: Any) -> Any:
    """Of a positive normal number, as ``e log 2 + 2 atanh((m - 1) / (m + 1))``.

    The mantissa ``m`` is taken between ``sqrt(1/2)`` and ``sqrt(2)``. There the series reaches the
    rounding unit in 5 terms in single precision and 10 in double, and is exact to the last digits
    near 1, where a good fit has its ratios.
    """
    kinds: Any = {32: (np.float32, np.int32, 5), 64: (np.float64, np.int64, 10)}
    real, integer, terms = kinds[value.bitwidth]
    shift, lowest = np.finfo(real).nmant, real(math.sqrt(0.5)).view(integer)
    series = tuple(real(2 / (2 * k + 1)) for k in reversed(range(terms)))

    def body(value: Any) -> Any:
        bits = real(value).view(integer)
        exponent = integer(integer(bits - lowest) >> shift)
        mantissa = integer(bits - (exponent << shift)).view(real)
        ratio = (mantissa - real(1)) / (mantissa + real(1))
        square, total = ratio * ratio, series[0]
        for k in range(1, terms):
            total = total * square + series[k]
        return real(np.int32(exponent)) * real(math.log(2)) + ratio * total

    return body


def has_lines(*arrays: Array) -> bool:
    """Whether kernels can take these arrays as strided ones."""
    for array in arrays:
        if not (array.flags.aligned and array.dtype in _TYPES):
            return False
        if array.strides[-1] != array.itemsize and array.shape[-1] > 1:
            return False
    return True


def is_plain(*arrays: Array) -> bool:
    """Whether kernels can take these arrays as contiguous ones."""
    return all(a.flags.c_contiguous and a.flags.aligned and a.dtype in _TYPES for a in arrays)


_TYPES = {np.dtype(code) for code in "?bBhHiIqQfdFD"}
