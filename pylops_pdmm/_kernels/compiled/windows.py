"""The twins of ``windows``."""

from typing import Any

from ..._core.arrays import Array
from .compiler import kernel
from .elements import has_lines, line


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
