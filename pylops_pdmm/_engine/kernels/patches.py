"""The hot loops of the non-local prior. A patch is named by the flat index of its first pixel."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._core.arrays import Array
from .engine import compilable


def _pixels(firsts: Array, side: int, width: int) -> Array:
    return firsts[..., None] + (np.arange(side)[:, None] * width + np.arange(side)).ravel()


@compilable
def patch_distances(planes: Array, corners: Array, side: int, out: Array) -> None:
    """From the patch at each of ``corners`` to those in the square around it, summed over planes.

    Each square is a frame of ``out``, and must lie inside the planes.
    """
    reach, patches = out.shape[1] // 2, sliding_window_view(planes, (side, side), axis=(1, 2))
    for distances, (top, left) in zip(out, corners.tolist(), strict=True):
        around = patches[:, top - reach :, left - reach :][:, : out.shape[1], : out.shape[2]]
        differences = around - patches[:, top, left, None, None]
        distances[...] = np.einsum("pijkl,pijkl->ij", differences, differences)


@compilable
def gather_patches(image: Array, firsts: Array, side: int, out: Array) -> None:
    """Each patch of ``image`` as one row of ``out``."""
    np.take(image, _pixels(firsts, side, image.shape[1]), out=out)


@compilable
def scatter_patches(rows: Array, firsts: Array, side: int, image: Array) -> None:
    """The adjoint of `gather_patches`, added to ``image``."""
    pixels = _pixels(firsts, side, image.shape[1]).ravel()
    image += np.bincount(pixels, rows.ravel(), image.size).reshape(image.shape).astype(image.dtype)
