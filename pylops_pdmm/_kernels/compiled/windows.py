"""The twins of ``windows``."""

from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..windows import Taps
from .compiler import kernel
from .elements import has_lines, is_plain, line


def spread_over_windows(frames: Array, corners: Array, image: Array) -> Any:
    fits = has_lines(frames, corners, image)
    return _spread_over_windows(frames, corners, image) if fits else NotImplemented


@kernel(writes=["image"], strided=["frames", "corners", "image"])
def _spread_over_windows(frames: Array, corners: Array, image: Array) -> None:
    for number in range(len(corners)):
        top, left, own = corners[number, 0], corners[number, 1], number % len(frames)
        for row in range(frames.shape[1]):
            values, window = line(frames[own, row]), line(image[top + row, left:])
            for i in range(len(values)):
                window[i] += values[i]


def sum_windows(image: Array, corners: Array, out: Array) -> Any:
    return _sum_windows(image, corners, out) if has_lines(image, corners, out) else NotImplemented


@kernel(writes=["out"], strided=["image", "corners", "out"])
def _sum_windows(image: Array, corners: Array, out: Array) -> None:
    for number in range(len(corners)):
        for row in range(len(out)):
            sums, window = (
                line(out[row]),
                line(image[corners[number, 0] + row, corners[number, 1] :]),
            )
            for i in range(len(sums)):
                sums[i] += window[i]


def _as_reals(fine: Array, taps: Taps, windows: Array) -> tuple[Any, ...] | None:
    """The weights are real, so a complex line is just a real one of twice the length."""
    if not (is_plain(fine, windows, *taps) and fine.dtype == windows.dtype):
        return None
    return fine.view(taps.down.dtype), *taps, windows.view(taps.down.dtype)


def interpolate_windows(fine: Array, taps: Taps, out: Array) -> Any:
    arguments = _as_reals(fine, taps, out)
    return NotImplemented if arguments is None else _interpolate(*arguments)


@kernel(writes=["out"])
def _interpolate(fine: Array, starts: Array, down: Array, across: Array, out: Array) -> None:
    lines = np.empty((2, out.shape[2] + down.shape[1]), out.dtype)
    for number in range(len(out)):
        top, first, odd = starts[number, 0], starts[number, 1] // 2 * 2, starts[number, 1] % 2
        for row in range(out.shape[1]):
            for half in range(2):
                sums = lines[half]
                for k in range(0, down.shape[1], 2):  # Two taps at a time halve the stores.
                    upper, a = fine[top + 2 * row + k, half, first:], down[number, k]
                    lower, b = fine[top + 2 * row + k + 1, half, first:], down[number, k + 1]
                    for i in range(len(sums) if k == 0 else 0):
                        sums[i] = a * upper[i] + b * lower[i]
                    for i in range(len(sums) if k else 0):
                        sums[i] += a * upper[i] + b * lower[i]
            result = out[number, row]
            for k in range(0, across.shape[1], 2):
                left, a = lines[odd, k:], across[number, k]
                right, b = lines[1 - odd, k + 2 * odd :], across[number, k + 1]
                for i in range(len(result) if k == 0 else 0):
                    result[i] = a * left[i] + b * right[i]
                for i in range(len(result) if k else 0):
                    result[i] += a * left[i] + b * right[i]


def spread_interpolated(windows: Array, taps: Taps, fine: Array) -> Any:
    arguments = _as_reals(fine, taps, windows)
    return NotImplemented if arguments is None else _spread(*arguments)


@kernel(writes=["fine"])
def _spread(fine: Array, starts: Array, down: Array, across: Array, windows: Array) -> None:
    lines = np.empty((2, windows.shape[2] + down.shape[1]), windows.dtype)
    for number in range(len(windows)):
        top, first, odd = starts[number, 0], starts[number, 1] // 2 * 2, starts[number, 1] % 2
        for row in range(windows.shape[1]):
            lines[:] = 0
            given = windows[number, row]
            for k in range(across.shape[1]):
                sums, weight = lines[(odd + k) % 2, (odd + k) // 2 * 2 :], across[number, k]
                for i in range(len(given)):
                    sums[i] += weight * given[i]
            for k in range(down.shape[1]):
                for half in range(2):
                    sums, values = fine[top + 2 * row + k, half, first:], lines[half]
                    weight = down[number, k]
                    for i in range(len(values)):
                        sums[i] += weight * values[i]


def weighted_window_sums(image: Array, corners: Array, weights: Array) -> Any:
    fits = has_lines(image, corners, weights)
    return _weighted_window_sums(image, corners, weights) if fits else NotImplemented


@kernel(strided=["image", "corners", "weights"])
def _weighted_window_sums(image: Array, corners: Array, weights: Array) -> Array:
    sums = np.zeros(len(corners))
    for number in range(len(corners)):
        top, left, total = corners[number, 0], corners[number, 1], 0.0
        for row in range(len(weights)):
            factors, window = line(weights[row]), line(image[top + row, left:])
            for i in range(len(factors)):
                total += factors[i] * window[i]
        sums[number] = total
    return sums
