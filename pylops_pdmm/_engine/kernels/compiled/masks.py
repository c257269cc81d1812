"""The compiled forms of ``masks``."""

from typing import Any

from ...._core.arrays import Array
from .compiler import kernel
from .elements import conjugate, has_lines, line, times


def _by_planes(function: Any, masks: Array, frames: Array, image: Array) -> Any:
    """Call a kernel for frames of two axes on frames of one, two or three."""
    fits = masks.shape == frames.shape and masks.shape[1:] == image.shape
    if not (fits and has_lines(masks, frames, image)):
        return NotImplemented
    if image.ndim == 2:
        return function(masks, frames, image)
    if image.ndim == 1:
        return function(masks[:, None], frames[:, None], image[None])
    for plane in range(len(image)):
        function(masks[:, plane], frames[:, plane], image[plane])
    return None


def apply_masks(masks: Array, x: Array, out: Array) -> Any:
    return _by_planes(_apply_masks, masks, out, x)


def add_masked(masks: Array, fields: Array, image: Array) -> Any:
    return _by_planes(_add_masked, masks, fields, image)


@kernel(writes=["out"], strided=["masks", "out", "x"])
def _apply_masks(masks: Array, out: Array, x: Array) -> None:
    for frame in range(len(masks)):
        for row in range(len(x)):
            mask, values, result = line(masks[frame, row]), line(x[row]), line(out[frame, row])
            for i in range(len(values)):
                result[i] = times(values[i], mask[i])


@kernel(writes=["image"], strided=["masks", "fields", "image"])
def _add_masked(masks: Array, fields: Array, image: Array) -> None:
    for frame in range(len(masks)):
        for row in range(len(image)):
            mask, values, sums = line(masks[frame, row]), line(fields[frame, row]), line(image[row])
            for i in range(len(sums)):
                sums[i] += times(values[i], conjugate(mask[i]))
