"""A scan as a list of elements, and the sweep over it.

An *element* is one thing that light meets: the probe, a window of the object, a stretch of free
space. A batch of frames goes forward through the list, is shown to the kernel, and comes back. On
the way back each element adds the gradients in its own settings, and a window the one in x.

The scan holds the kinds of its elements and the values of its settings, and is never changed. The
elements themselves are made afresh for each sweep, so they can work out beforehand what all frames
share. Each mode of each frame is one frame of the field.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..._core.arrays import CHUNK, Array, Shape, abs2, real_type, spans
from ..._engine.machine.scratch import Scratch
from ..._engine.machine.threads import thread_count
from ..._engine.machine.totals import Totals
from ..._engine.operators.blocks import FieldFunction, FourierBlocks, add_on_threads, sweep_lanes
from .kernels import spread_over_windows

#: Elements in a batch. Threads wait for each other between calls, so it is larger than the cache.
_BATCH = 2 * CHUNK


class Sums(dict[Any, Array]):
    """The gradients that one thread has gathered, by the name of their setting."""

    def of(self, name: Any, shape: Shape, dtype: Any = float) -> Array:
        """The array to add to, which begins as zeros."""
        if name not in self:
            self[name] = np.zeros(shape, dtype)
        return self[name]


class Place(NamedTuple):
    """Where an element stands in one sweep."""

    scan: "ScanBlocks"
    order: int
    #: The object, with an axis of slices. None if only the adjoint is wanted.
    x: Array | None
    #: Whether any element before it wants the gradient in its own output.
    passes_back: bool


class Element(ABC):
    """One thing that light meets. Waves have the axes that ``kernels`` describes."""

    #: The settings in which `backward` gives gradients, and those that have a row for each frame.
    unknowns: ClassVar[tuple[str, ...]] = ()
    per_frame: ClassVar[tuple[str, ...]] = ()
    #: Whether it multiplies by the object.
    is_window: ClassVar[bool] = False
    #: The batches of waves that it holds.
    buffers: ClassVar[int] = 1

    def __init__(self, place: Place) -> None:
        self.place, self.scan, self.settings = place, place.scan, place.scan.settings
        #: How many of its kind come before it.
        self.number = self.scan.elements[: place.order].count(type(self))
        self.needs_gradient = any(name in self.scan.requires_grad for name in self.unknowns)

    @abstractmethod
    def forward(self, waves: Array, frames: slice) -> Array:
        """The waves that leave it. It may overwrite ``waves``, unless all frames share them."""

    @abstractmethod
    def backward(self, gradient: Array, waves: Array, frames: slice, sums: Sums) -> Array:
        """The gradient in ``waves``, which `forward` was given. It may overwrite ``gradient``."""

    def finish(self, sums: Sums) -> None:  # noqa: B027
        """Turn what all threads have gathered into gradients, if it is not that already."""

    def buffer(self, frames: int, purpose: str = "waves", modes: int | None = None) -> Array:
        """This thread's buffer for the waves of so many frames."""
        store = self.scan.scratch.setdefault((self.place.order, purpose), Scratch(keeps=True))
        return store.get((frames, modes or self.scan.modes, *self.scan.frame), self.scan.dtype)

    def buffer_back(self, gradient: Array, waves: Array) -> Array:
        """Where to put the gradient in ``waves``."""
        return gradient if len(waves) == len(gradient) else self.buffer(1, "gradient")


@dataclass(frozen=True, eq=False)
class ScanBlocks(FourierBlocks):
    """The sweep over a scan. Among its settings are the ``probe`` and the ``positions``.

    Positions are the corners of the windows, in pixels of the image that they are cut from.
    """

    dims: Shape
    elements: tuple[type[Element], ...]
    settings: Mapping[str, Array] = field()
    requires_grad: Collection[str] = ()
    #: A batch holds a multiple of this many frames.
    multiple: int = 1
    scratch: dict[Any, Scratch] = field(default_factory=dict)

    def __post_init__(self) -> None:
        probe, count = self.settings["probe"], len(self.settings["positions"])
        frame = probe.shape[-2:]
        modes = probe.size // math.prod(frame)
        own = {"positions", *(name for kind in self.elements for name in kind.per_frame)}
        derived = {"dtype": probe.dtype, "modes": modes, "dimsd": (count * modes, *frame)}
        vars(self).update(derived, per_frame=own, is_linear=len(self.dims) == 2)

    @property
    def frame(self) -> Shape:
        """The shape of the probe, of a window and of a frame."""
        return self.dimsd[1:]

    @property
    def field_shape(self) -> Shape:
        return (len(self.settings["positions"]), *self.settings["probe"].shape)

    def nearest_corners(self, positions: Array) -> Array:
        """The nearest whole positions at which the windows lie inside the image."""
        nearest = np.floor(positions + 0.5).astype(np.int64)
        return np.ascontiguousarray(nearest.clip(0, np.subtract(self.dims[-2:], self.frame)))

    @property
    def is_anchored(self) -> bool:
        """Whether the windows stay at the setting ``anchors``, which is otherwise negative."""
        return "anchors" in self.settings and bool(self.settings["anchors"].min() >= 0)

    @cached_property
    def corners(self) -> Array:
        """Those of the windows of whole pixels."""
        return self.nearest_corners(self.settings["anchors" if self.is_anchored else "positions"])

    @property
    def is_fractional(self) -> bool:
        """Whether any position lies, or may come to lie, off its corner."""
        fractions = self.settings["positions"] - self.corners
        return "positions" in self.requires_grad or bool(fractions.any())

    def with_settings(
        self, values: Mapping[str, Array], requires_grad: Collection[str] = ()
    ) -> Self:
        return replace(self, settings={**self.settings, **values}, requires_grad=requires_grad)

    def with_element(self, kind: type[Element], index: int, **values: Array) -> Self:
        """The same scan with one more element, and its settings, unless it has one already."""
        if kind in self.elements:
            return self
        elements = (*self.elements[:index], kind, *self.elements[index:])
        return replace(self, elements=elements, settings={**self.settings, **values}, scratch={})

    @property
    def first_window(self) -> int:
        """The place in the list at which the light meets the object."""
        return next(index for index, kind in enumerate(self.elements) if kind.is_window)

    def times(self, factor: complex) -> Self:
        return self.with_settings({"probe": self.settings["probe"] * factor})

    def fresh(self) -> Self:
        return replace(self, scratch={})

    def aligned(self, factors: Shape) -> Self:
        return replace(self, multiple=math.lcm(factors[0], self.modes) // self.modes)

    def in_single_precision(self) -> Self:
        return self.with_settings({"probe": self.settings["probe"].astype(np.complex64)}).fresh()

    @property
    def _batch(self) -> int:
        frames = max(_BATCH // (self.settings["probe"].size * self.multiple), 1) * self.multiple
        return min(frames, len(self.corners))

    def workspace(self) -> int:
        lanes = min(thread_count(), math.ceil(len(self.corners) / self._batch))
        waves = sum(kind.buffers for kind in self.elements) * self._batch * self.modes
        images = (lanes - 1) * math.prod(self.dims)
        return (lanes * waves * math.prod(self.frame) + images) * self.dtype.itemsize

    def illumination(self, *, exact: bool, within: Any = True) -> Array:
        """The light that arrives at each pixel, from the part of the window ``within`` a mask.

        Unless ``exact``, every frame has one probe.
        """
        real, count = real_type(self.dtype), len(self.corners)
        light, weights = np.zeros(self.dims[-2:], real), np.ones(count, real)
        source = [
            kind(Place(self, i, None, False))
            for i, kind in enumerate(self.elements[: self.first_window if exact else 1])
        ]
        if not exact:
            weights = np.square(self.settings.get("amplitudes", weights), dtype=real)
        for frames in spans(count, self._batch if len(source) > 1 else count):
            power = abs2(_forward(source, frames)[-1]).sum(axis=1) * within
            spread_over_windows(power, weights[frames], self.corners[frames], light)
        return light

    def sweep(
        self, x: Array | None, kernel: FieldFunction, adjoint: bool
    ) -> tuple[Any, Array | None]:
        if x is None and not self.is_linear:
            raise ValueError("An operator with slices is not linear, and has no adjoint.")
        if x is not None:
            x = x.reshape(-1, *self.dims[-2:]).astype(self.dtype, order="C", copy=False)
        wanted = [
            kind.is_window or bool({*kind.unknowns} & {*self.requires_grad})
            for kind in self.elements
        ]
        elements = [
            kind(Place(self, i, x, any(wanted[:i]))) for i, kind in enumerate(self.elements)
        ]
        backwards = elements[wanted.index(True) :][::-1] if adjoint else []
        gathered: dict[int, Sums] = {}

        def visit(batches: Sequence[slice]) -> tuple[Any, None]:
            value: Any = 0.0
            sums = gathered[batches[0].start] = Sums()
            for frames in batches:
                waves = _forward(
                    elements if x is not None else elements[: self.first_window], frames
                )
                if x is None:  # The kernel fills the field, and the later elements need no input.
                    empty = elements[0].buffer(frames.stop - frames.start, "field")
                    waves += [empty] * (len(elements) - self.first_window)
                gradient = waves[-1]
                place = slice(frames.start * self.modes, frames.stop * self.modes)
                value = value + kernel(gradient.reshape(-1, *self.frame), (place,))
                for element in backwards:
                    gradient = element.backward(gradient, waves[element.place.order], frames, sums)
            return value, None

        value, _ = sweep_lanes(visit, len(self.corners), self._batch, thread_count(), self.multiple)
        if not adjoint:
            return value, None
        sums, *others = (gathered[first] for first in sorted(gathered))
        for name, values in sums.items():
            add_on_threads(values, [other[name] for other in others])
        for element in backwards:
            element.finish(sums)
        slices = [sums["x", number] for number in range(sum(e.is_window for e in elements))]
        image = slices[0].ravel() if len(slices) == 1 else np.concatenate(slices, axis=None)
        own = Totals({name: sums[name] for name in self.requires_grad})
        return value + own if own else value, image


def _forward(elements: Sequence[Element], frames: slice) -> list[Array]:
    """What enters each of the ``elements``, and what leaves the last. Nothing enters the first."""
    waves = [np.zeros(0)]
    for element in elements:
        waves.append(element.forward(waves[-1], frames))
    return waves
