"""The compiled forms of ``patches``."""

from typing import Any

import numpy as np

from ...._core.arrays import Array
from .compiler import kernel
from .elements import is_plain


def _fits(values: Array, out: Array, indices: Array) -> bool:
    return is_plain(values, out, indices) and values.dtype == out.dtype


def patch_distances(planes: Array, corners: Array, side: int, out: Array) -> Any:
    return _distances(planes, corners, side, out) if _fits(planes, out, corners) else NotImplemented


@kernel(writes=["out"])
def _distances(planes: Array, corners: Array, side: int, out: Array) -> None:
    """The innermost loop runs along a row of the square, so that it fills the vector lanes."""
    out[...] = 0
    reach = out.shape[1] // 2
    for number in range(len(corners)):
        top, left = corners[number, 0], corners[number, 1]
        for down in range(out.shape[1]):
            for plane in range(len(planes)):
                for row in range(side):
                    other = np.uintp(top + row + down - reach)
                    for column in range(side):
                        value, first = (
                            planes[plane, top + row, left + column],
                            left + column - reach,
                        )
                        for i in range(out.shape[2]):
                            difference = planes[plane, other, np.uintp(first + i)] - value
                            out[number, down, i] += difference * difference


def gather_patches(image: Array, firsts: Array, side: int, out: Array) -> Any:
    if not _fits(image, out, firsts):
        return NotImplemented
    return _gather(image.reshape(-1), image.shape[1], firsts, side, out)


@kernel(writes=["out"])
def _gather(image: Array, width: int, firsts: Array, side: int, out: Array) -> None:
    for number in range(len(firsts)):
        for row in range(side):
            first = firsts[number] + row * width
            for i in range(side):
                out[number, np.uintp(row * side + i)] = image[np.uintp(first + i)]


def scatter_patches(rows: Array, firsts: Array, side: int, image: Array) -> Any:
    if not _fits(rows, image, firsts):
        return NotImplemented
    return _scatter(rows, image.shape[1], firsts, side, image.reshape(-1))


@kernel(writes=["image"])
def _scatter(rows: Array, width: int, firsts: Array, side: int, image: Array) -> None:
    for number in range(len(firsts)):
        for row in range(side):
            first = firsts[number] + row * width
            for i in range(side):
                image[np.uintp(first + i)] += rows[number, np.uintp(row * side + i)]
