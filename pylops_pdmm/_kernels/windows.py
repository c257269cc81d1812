"""Sums between an image and its windows, each given by its top-left corner."""

from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array, Index, Shape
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


class Taps(NamedTuple):
    """How to interpolate each window from an image on a grid of half pixels.

    Such an image has the axes (row of half pixels, even or odd column, column), so that the points
    of a window's row are neighbours in memory.
    """

    #: For each window, the first row and column of half pixels that it reads.
    starts: Array
    #: The weights of that row and the following ones, and likewise of the columns.
    down: Array
    across: Array


def _tapped(fine: Array, taps: Taps, number: int, shape: Shape) -> tuple[list[Array], list[Index]]:
    """The rows of ``fine`` under each tap, and the columns under each."""
    (top, left), count = taps.starts[number].tolist(), taps.down.shape[1]
    span = slice(left // 2, left // 2 + shape[1] + count // 2)
    rows = [fine[top + k : top + k + 2 * shape[0] : 2, :, span] for k in range(count)]
    halves = [divmod(left % 2 + k, 2) for k in range(count)]
    columns: list[Any] = [np.s_[:, odd, first : first + shape[1]] for first, odd in halves]
    return rows, columns


@compilable
def interpolate_windows(fine: Array, taps: Taps, out: Array) -> None:
    """The windows, first down and then across."""
    for number, window in enumerate(out):
        rows, columns = _tapped(fine, taps, number, window.shape)
        lines: Any = sum(w * part for w, part in zip(taps.down[number], rows, strict=True))
        window[...] = sum(w * lines[at] for w, at in zip(taps.across[number], columns, strict=True))


@compilable
def spread_interpolated(windows: Array, taps: Taps, fine: Array) -> None:
    """Add the adjoint of `interpolate_windows` to ``fine``."""
    for number, window in enumerate(windows):
        rows, columns = _tapped(fine, taps, number, window.shape)
        lines = np.zeros_like(rows[0])
        for weight, place in zip(taps.across[number], columns, strict=True):
            lines[place] += weight * window
        for weight, part in zip(taps.down[number], rows, strict=True):
            part += weight * lines


@compilable
def weighted_window_sums(image: Array, corners: Array, weights: Array) -> Array:
    """The inner product of each window with ``weights``, in float64."""
    windows = windows_of(image, corners, weights.shape)
    return np.array([np.einsum("ij,ij", window, weights) for window in windows], float)
