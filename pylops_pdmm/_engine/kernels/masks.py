"""The product of an image with masks, and its adjoint."""

import numpy as np

from ..._core.arrays import Array
from .engine import compilable


@compilable
def apply_masks(masks: Array, x: Array, out: Array) -> None:
    """``out = masks * x``."""
    np.multiply(masks, x, out=out, dtype=out.dtype)


@compilable
def add_masked(masks: Array, fields: Array, image: Array) -> None:
    """Add ``conj(masks) * fields`` of every frame to ``image``. ``fields`` may be overwritten."""
    np.multiply(
        fields, masks.conj() if masks.dtype.kind == "c" else masks, out=fields, dtype=fields.dtype
    )
    image += fields[0] if len(fields) == 1 else fields.sum(axis=0)
