"""Which pixels are good: by every mask that a file has, or by the one that is given."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array, Index
from ..._engine.data.frames import Frames
from ..._engine.machine.hdf5 import is_dataset, survey
from .fields import member
from .images import Joined
from .layout import Layout
from .stacks import Stack

#: The bits of a file's own mask that mark a bad pixel, in CXI and in NeXus. Higher ones, such as
#: "has signal", do not.
_BAD_IN_CXI, _BAD_IN_NEXUS = 0x7FF, 0xFFFF


class Mask(NamedTuple):
    """A frame or a stack, and what turns its values into True where a pixel is good."""

    stack: Stack
    is_good: Callable[[Array], Array]


def stack_in(layout: Layout, *names: str) -> Stack | None:
    """The first of these frames or stacks that the detector has."""
    if (field := layout.of_the_detector(*names)) is None:
        return None
    field.require_frames_within_limits()
    return Stack(field.dataset, field.name)


def require_like(other: Stack, frames: Stack, is_alike: bool) -> None:
    """Raise unless ``other`` goes with the ``frames``."""
    if not is_alike:
        raise ValueError(f"{other.name} has shape {other.shape}, but the frames {frames.shape}.")


def _masks_in(layout: Layout) -> dict[str, Stack]:
    group = member(layout.file, layout.detector) if layout.detector else None
    further = [name for name in group or () if re.fullmatch(r"pixel_mask_\d+", name)]
    names = "mask", "pixel_mask", *further, "detectorSpecific/pixel_mask"
    return {name: stack for name in names if (stack := stack_in(layout, name)) is not None}


def own_masks(frames: Stack) -> list[Mask]:
    """All that the file has. In a series, a pixel that one file calls bad is left out of all."""
    bits, parts = _BAD_IN_CXI if frames.layout.is_cxi else _BAD_IN_NEXUS, frames.parts or (frames,)
    found = [_masks_in(part.layout) for part in parts]
    stacks = [stack for masks in found for stack in masks.values() if stack.frames == 1]
    for name in {name for masks in found for name, stack in masks.items() if stack.frames > 1}:
        own = [masks[name] for masks in found if name in masks]
        values = (
            Joined([s.values for s in own], [s.name for s in own]) if own[1:] else own[0].values
        )
        stacks.append(Stack(values, own[0].name))
    return [Mask(stack, lambda values: values.astype(np.int64) & bits == 0) for stack in stacks]


class _AllOf:
    """True where all of some lazy stacks are."""

    def __init__(self, stacks: Sequence[Frames]) -> None:
        self._stacks, self.shape, self.dtype = stacks, stacks[0].shape, np.dtype(bool)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self[slice(None),]

    def __getitem__(self, index: Index) -> Array:
        return np.all([stack[index] for stack in self._stacks], axis=0)


def good_pixels(masks: Sequence[Mask], frames: Stack, kept: Array, usable: Array) -> Any:
    """True where a pixel is ``usable`` and not masked: one frame, or a lazy stack of them."""
    stacks = []
    for stack, is_good in masks:
        is_alike = stack.shape[-2:] == usable.shape and stack.frames in (1, frames.frames)
        require_like(stack, frames, is_alike)
        if is_dataset(stack.values):
            survey(stack.values)
        if stack.frames == 1:
            usable = usable & is_good(np.asarray(stack.values).reshape(usable.shape))
        else:
            stacks.append(Frames(stack.values, np.flatnonzero(kept), convert=is_good))
    if not stacks:
        return usable
    return Frames(_AllOf(stacks) if stacks[1:] else stacks[0], convert=lambda good: good & usable)
