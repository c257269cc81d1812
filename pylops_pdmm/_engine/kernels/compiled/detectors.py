"""The compiled forms of ``detectors``.

A line of bins is summed down its rows first, and then across.
"""

from typing import Any

import numpy as np

from ...._core.arrays import Array, Shape
from .compiler import kernel
from .elements import entry, has_lines, is_plain, like, line, run_of, squared, times


def _in_three_axes(field: Array, factors: Shape) -> tuple[Array, Shape] | None:
    if field.ndim > 3 or not has_lines(field):
        return None
    return field[(None,) * (3 - field.ndim)], (1,) * (3 - field.ndim) + factors


def binned_intensity(field: Array, factors: Shape) -> Any:
    sums = _binned(field, factors, 1)
    return sums if sums is NotImplemented else sums[0]


def binned_amplitude(field: Array, factors: Shape) -> Any:
    return _binned(field, factors, 2)


def _binned(field: Array, factors: Shape, results: int) -> Any:
    if (view := _in_three_axes(field, factors)) is None:
        return NotImplemented
    shape = [size // factor for size, factor in zip(view[0].shape, view[1], strict=True)]
    out = np.empty((results, *shape), field.real.dtype)
    _sum_bins(view[0], *view[1], np.finfo(out.dtype).tiny ** 0.5, out)
    return out.reshape(results, *shape[3 - field.ndim :])


@kernel(writes=["out"], strided=["field"])
def _sum_bins(field: Array, deep: int, high: int, wide: int, least: Any, out: Array) -> None:
    """One result is the intensity. Two are its root and the inverse of that."""
    sums = np.empty(field.shape[2], out.dtype)
    for frame in range(out.shape[1]):
        for row in range(out.shape[2]):
            sums[:] = 0
            for k in range(deep * high):
                values = line(field[frame * deep + k // high, row * high + k % high])
                for i in range(len(sums)):
                    sums[i] += squared(values[i])
            bins, inverse = out[0, frame, row], out[-1, frame, row]
            # The commonest widths are written out, so that they vectorise.
            for i in range(len(bins) if wide == 1 else 0):
                bins[i] = sums[i]
            for i in range(len(bins) if wide == 2 else 0):
                bins[i] = sums[np.uintp(2 * i)] + sums[np.uintp(2 * i + 1)]
            for i in range(len(bins) if wide > 2 else 0):
                bins[i] = 0
                for k in range(i * wide, (i + 1) * wide):
                    bins[i] += sums[np.uintp(k)]
            for i in range(len(bins) if len(out) == 2 else 0):
                root = np.sqrt(bins[i])
                bins[i], inverse[i] = root, like(1, root) / max(root, like(least, root))


def scale_bins(field: Array, values: Array, others: Any, factors: Shape) -> Any:
    if (view := _in_three_axes(field, factors)) is None or not is_plain(values):
        return NotImplemented
    others = others.ravel() if isinstance(others, np.ndarray) else values.dtype.type(others)
    return _scale_bins(view[0], *view[1], values[(None,) * (3 - field.ndim)], others)


@kernel(writes=["field"], strided=["field"])
def _scale_bins(field: Array, deep: int, high: int, wide: int, values: Array, others: Any) -> None:
    factors, bins = np.empty(field.shape[2], values.dtype), np.empty(values.shape[2], values.dtype)
    for frame in range(len(values)):
        for row in range(values.shape[1]):
            more = run_of(others, (frame * values.shape[1] + row) * len(bins))
            for i in range(len(bins)):
                bins[i] = values[frame, row, i] * entry(more, i)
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


def calibrate(values: Array, offset: Any, gain: Any, variance: Any, out: Array) -> Any:
    if not is_plain(values, out):
        return NotImplemented
    numbers = (
        np.ascontiguousarray(n, out.dtype).ravel()
        if isinstance(n, np.ndarray)
        else out.dtype.type(n)
        for n in (offset, gain, variance)
    )
    return _calibrate(values.ravel(), *numbers, out.ravel())


@kernel(writes=["out"])
def _calibrate(values: Array, offset: Any, gain: Any, variance: Any, out: Array) -> None:
    for i in range(len(values)):
        value = (like(values[i], out[i]) - entry(offset, i)) / entry(gain, i) + entry(variance, i)
        out[i] = like(0, value) if value < 0 else value
