"""Sums between an image and its windows, each given by its top-left corner."""

from .._core.arrays import Array, Shape
from .engine import compilable


def windows_of(image: Array, corners: Array, shape: Shape) -> list[Array]:
    """Views of the windows, whose size is that of the last two axes of ``shape``."""
    return [image[i : i + shape[-2], j : j + shape[-1]] for i, j in corners.tolist()]


@compilable
def spread_over_windows(frames: Array, corners: Array, image: Array) -> None:
    """Add each of ``frames`` to its window of ``image``, or a single one to them all."""
    for number, window in enumerate(windows_of(image, corners, frames.shape)):
        window += frames[number % len(frames)]


@compilable
def sum_windows(image: Array, corners: Array, out: Array) -> None:
    """Add every window of ``image`` to ``out``."""
    for window in windows_of(image, corners, out.shape):
        out += window
