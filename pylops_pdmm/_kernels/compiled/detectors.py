"""The twins of ``detectors``. A line of bins is summed down its rows first, and then across."""

from typing import Any

import numpy as np

from ..._core.arrays import Array, Shape
from .compiler import kernel
from .elements import entry, has_lines, is_plain, like, line, squared, times


def _in_three_axes(field: Array, factors: Shape) -> tuple[Array, Shape] | None:
    if field.ndim > 3 or not has_lines(field):
        return None
    return field[(None,) * (3 - field.ndim)], (1,) * (3 - field.ndim) + factors


def binned_intensity(field: Array, factors: Shape) -> Any:
    if (view := _in_three_axes(field, factors)) is None:
        return NotImplemented
    shape = [size // factor for size, factor in zip(view[0].shape, view[1], strict=True)]
    out = np.empty(shape, field.real.dtype)
    _binned_intensity(view[0], *view[1], out)
    return out.reshape(shape[3 - field.ndim :])


@kernel(writes=["out"], strided=["field"])
def _binned_intensity(field: Array, deep: int, high: int, wide: int, out: Array) -> None:
    sums = np.empty(field.shape[2], out.dtype)
    for frame in range(len(out)):
        for row in range(out.shape[1]):
            sums[:] = 0
            for k in range(deep * high):
                values = line(field[frame * deep + k // high, row * high + k % high])
                for i in range(len(sums)):
                    sums[i] += squared(values[i])
            bins = out[frame, row]
            # The commonest widths are written out, so that they vectorise.
            for i in range(len(bins) if wide == 1 else 0):
                bins[i] = sums[i]
            for i in range(len(bins) if wide == 2 else 0):
                bins[i] = sums[np.uintp(2 * i)] + sums[np.uintp(2 * i + 1)]
            for i in range(len(bins) if wide > 2 else 0):
                bins[i] = 0
                for k in range(i * wide, (i + 1) * wide):
                    bins[i] += sums[np.uintp(k)]


def scale_bins(field: Array, values: Array, factors: Shape) -> Any:
    if (view := _in_three_axes(field, factors)) is None or not is_plain(values):
        return NotImplemented
    return _scale_bins(view[0], *view[1], values[(None,) * (3 - field.ndim)])


@kernel(writes=["field"], strided=["field"])
def _scale_bins(field: Array, deep: int, high: int, wide: int, values: Array) -> None:
    factors = np.empty(field.shape[2], values.dtype)
    for frame in range(len(values)):
        for row in range(values.shape[1]):
            bins = values[frame, row]
            for i in range(len(bins) if wide == 1 else 0):
                factors[i] = bins[i]
            for i in range(len(bins) if wide == 2 else 0):
                factors[np.uintp(2 * i)] = factors[np.uintp(2 * i + 1)] = bins[i]
            for i in range(len(bins) if wide > 2 else 0):
                for k in range(i * wide, (i + 1) * wide):
                    factors[np.uintp(k)] = bins[i]
            for k in range(deep * high):
                out = line(field[frame * deep + k // high, row * high + k % high])
                for i in range(len(factors)):
                    out[i] = times(out[i], factors[i])


def calibrate(values: Array, offset: Any, gain: Any, variance: Any) -> Any:
    if not is_plain(values):
        return NotImplemented
    numbers = (
        np.ascontiguousarray(n, values.dtype).ravel() if np.ndim(n) else values.dtype.type(n)
        for n in (offset, gain, variance)
    )
    return _calibrate(values.ravel(), *numbers)


@kernel(writes=["values"])
def _calibrate(values: Array, offset: Any, gain: Any, variance: Any) -> None:
    for i in range(len(values)):
        value = (values[i] - entry(offset, i)) / entry(gain, i) + entry(variance, i)
        values[i] = like(0, value) if value < 0 else value
