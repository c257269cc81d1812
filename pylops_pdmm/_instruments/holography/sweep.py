"""The sweeps of `Fresnel`: over plain holograms, and over a stack of planes or magnified ones."""

import copy
import functools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import numpy as np
import scipy.signal

from ..._core.arrays import CHUNK, Array, Shape, abs2, real_type, spans
from ..._engine.devices.device import Device
from ..._engine.kernels.transforms import transform
from ..._engine.machine.threads import parallel_map, thread_count
from ..._engine.machine.totals import Totals
from ..._engine.operators.blocks import Blocks, FieldFunction, Products
from ..._engine.operators.filter_sweep import FilterBlocks
from .free_space import FreeSpace, sideways_rates


class _Transfers:
    """Transfer functions that are made as they are wanted, and indexed like a stack."""

    def __init__(self, blocks: "FresnelBlocks") -> None:
        self._space, self._settings, self.dtype = blocks.space, blocks.settings, blocks.dtype
        self.shape = (len(blocks.settings["distances"]), *blocks.plane)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Array:
        frames, *rest = index if isinstance(index, tuple) else (index,)
        distances, moves = (self._settings[name][frames] for name in ("distances", "positions"))
        stack = np.empty((len(distances), *self.shape[1:]), self.dtype)
        for transfer, distance, move in zip(stack, distances, moves, strict=True):
            transfer[...] = self._space.transfer(self.shape[1:], distance, self.dtype, move)
        if "amplitudes" in self._settings:
            stack.T[...] *= self._settings["amplitudes"][frames]
        return stack[:, *rest]


class FresnelBlocks(FilterBlocks):
    """Filters that follow from each frame's distance and its sideways drift, in pixels."""

    per_frame = ("distances", "positions", "amplitudes", "magnifications")

    def __init__(
        self, space: FreeSpace, shape: Shape, distances: Array, frame: Shape, dtype: np.dtype[Any]
    ) -> None:
        self.space, self.plane, self.dtype = space, shape, dtype
        self.settings = {
            "distances": distances,
            "positions": np.zeros((len(distances), len(shape))),
        }
        super().__init__(_Transfers(self)[:], frame, dtype)

    def with_settings(
        self, values: Mapping[str, Array], requires_grad: Collection[str] = ()
    ) -> Self:
        other = copy.copy(self)
        other.settings, other.requires_grad = {**self.settings, **values}, requires_grad
        if values:
            other.masks = _Transfers(other)
        return other

    def with_frame_gains(self) -> Self:
        return self.with_settings({"amplitudes": np.ones(self.dimsd[0])})

    def rates(self, name: str) -> Sequence[Array]:
        """The phase that each plane wave gains with a unit of each column of a setting."""
        return (
            sideways_rates(self.plane) if name == "positions" else self.space.rates(self.plane)[:1]
        )

    def _slopes(self, masked: Array, gradient: Array, frames: slice) -> Totals:
        products, axes, totals = masked.conj() * gradient, tuple(range(1, masked.ndim)), Totals()
        for name in sorted({*self.requires_grad} - {"magnifications"}):
            if name == "amplitudes":
                slopes = products.real.sum(axes) / self.settings[name][frames]
            else:
                slopes = np.stack([(products.imag * r).sum(axes) for r in self.rates(name)], axis=1)
            totals += Totals.of_part(
                name, (frames,), slopes.reshape(self.settings[name][frames].shape)
            )
        return totals

    def as_operator(self, given: Any) -> Any:
        if not isinstance(self.masks, _Transfers):
            return given
        blocks = self.fresh()
        blocks.masks = self.masks[:]
        return given._on(blocks)


class _Zoom:
    """From a spectrum along one axis to its image at the camera's pixels, enlarged by a factor.

    It is the image's Fourier interpolation, found exactly by the chirp-z transform.
    """

    def __init__(self, size: int, seen: int, factor: float) -> None:
        middle, first = (size - 1) / 2, size // 2 - seen // 2
        #: How far each pixel lies from the middle, and how fast its source moves with the factor.
        offsets = np.arange(first, first + seen) - middle
        self.speeds, places = -offsets / factor**2, middle + offsets / factor
        step = np.exp(2j * np.pi / (size * factor))
        self._before = np.exp(2j * np.pi * np.arange(size) * places[0] / size) / math.sqrt(size)
        self._after = np.exp(-2j * np.pi * (size // 2) * places / size)
        self._there, self._back = (
            scipy.signal.CZT(size, seen, step),
            scipy.signal.CZT(seen, size, 1 / step),
        )

    def forward(self, spectrum: Array, axis: int) -> Array:
        """The image."""
        lines = np.fft.fftshift(np.moveaxis(spectrum, axis, -1), -1)
        return np.moveaxis(self._there(lines * self._before) * self._after, -1, axis)

    def adjoint(self, image: Array, axis: int) -> Array:
        """The adjoint of `forward`."""
        lines = self._back(np.moveaxis(image, axis, -1) * self._after.conj()) * self._before.conj()
        return np.moveaxis(np.fft.ifftshift(lines, -1), -1, axis)


_zoom = functools.lru_cache(maxsize=32)(_Zoom)


class PlaneBlocks(FresnelBlocks):
    """Holograms of each plane of a stack, or with the setting ``magnifications``, or both.

    Threads share out the planes. Each is transformed once, and then goes to every distance.
    """

    def __init__(self, plain: FresnelBlocks, stack: Shape = ()) -> None:
        vars(self).update(vars(plain))
        self._stack, self._frame = stack, plain.dimsd[1:]
        self.dims, self.dimsd = (*stack, *self.plane), (plain.dimsd[0], *stack, *self._frame)

    @property
    def _axes(self) -> range:
        return range(1, 1 + len(self.plane))

    def aligned(self, factors: Shape) -> Blocks:
        if factors[0] > 1:
            raise ValueError("response cannot add the distances of a stack, or magnified ones.")
        other = copy.copy(self)
        other._multiple = factors[1] if self._stack else 1
        return other

    def transfer(self, number: int) -> Array:
        # An enlarged image has more pixels for each of the object's.
        factor = self.settings["magnifications"][number] if "magnifications" in self.settings else 1
        transfer = super().transfer(number) * factor ** (len(self.plane) / 2)
        return np.broadcast_to(transfer, self.dims)

    def products_on(self, device: Device) -> Products:
        if "magnifications" in self.settings:
            raise ValueError('use_engine("device") cannot honour magnifications. Leave it out.')
        return super().products_on(device)

    def gram_spectrum(self) -> Array:
        first = (0,) * len(self._stack)
        gains = sum(abs2(self.transfer(number)[first]) for number in range(self.dimsd[0]))
        return np.broadcast_to(np.asarray(gains, real_type(self.dtype)), self.dims)

    def workspace(self) -> int:
        lanes = min(thread_count(), math.prod(self._stack))
        return 5 * lanes * max(CHUNK, math.prod(self.plane)) * self.dtype.itemsize

    def _zooms(self, number: int) -> list[_Zoom]:
        if "magnifications" not in self.settings:
            return []
        factor = float(self.settings["magnifications"][number])
        return [_zoom(*sizes, factor) for sizes in zip(self.plane, self._frame, strict=True)]

    def _to_the_camera(self, spectrum: Array, zooms: list[_Zoom]) -> Array:
        if not zooms:
            transform(image := spectrum.copy(), self._axes, inverse=True)
            return image[:, *self._crop]
        for axis, zoom in zip(self._axes, zooms, strict=True):
            spectrum = zoom.forward(spectrum, axis)
        return np.ascontiguousarray(spectrum, self.dtype)

    def _from_the_camera(self, image: Array, zooms: list[_Zoom]) -> Array:
        if not zooms:
            spectrum = np.zeros((len(image), *self.plane), self.dtype)
            spectrum[:, *self._crop] = image
            transform(spectrum, self._axes)
            return spectrum
        for axis, zoom in zip(self._axes, zooms, strict=True):
            image = zoom.adjoint(image, axis)
        return image

    def _own_slopes(self, masked: Array, field: Array, back: Array, number: int) -> Totals:
        """The gradients in one frame's settings, from those in its ``field`` and in ``masked``."""
        frames, zooms = slice(number, number + 1), self._zooms(number)
        totals = self._slopes(
            np.ones((1, *self.plane)), (masked.conj() * back).sum(0)[None], frames
        )
        if "magnifications" not in self.requires_grad:
            return totals
        slope = 0.0
        for axis, zoom, rate in zip(self._axes, zooms, sideways_rates(self.plane), strict=True):
            moved = np.moveaxis(np.moveaxis(field, axis, -1) * zoom.speeds, -1, axis)
            slope += np.vdot(-1j * rate * masked, self._from_the_camera(moved, zooms)).real
        return totals + Totals.of_part("magnifications", (frames,), np.array([slope]))

    def sweep(
        self, x: Array | None, kernel: FieldFunction, adjoint: bool
    ) -> tuple[Any, Array | None]:
        planes = None if x is None else x.reshape(-1, *self.plane)
        image = np.zeros((math.prod(self._stack), *self.plane), self.dtype)
        transfers = (self.masks[:] * self.scale).astype(self.dtype)

        def visit(batch: slice) -> Any:
            value: Any = 0.0
            if planes is not None:
                transform(spectrum := planes[batch].astype(self.dtype, order="C"), self._axes)
            for number, transfer in enumerate(transfers):
                zooms, place = self._zooms(number), (slice(number, number + 1), batch)
                if planes is None:
                    field = np.empty((batch.stop - batch.start, *self._frame), self.dtype)
                else:
                    field = self._to_the_camera(masked := spectrum * transfer, zooms)
                value = value + (
                    kernel(field[None], place) if self._stack else kernel(field, place[:1])
                )
                if adjoint:
                    back = self._from_the_camera(field, zooms)
                    image[batch] += back * transfer.conj()
                    if planes is not None and self.requires_grad:
                        value = value + self._own_slopes(masked, field, back, number)
            if adjoint:
                transform(image[batch], self._axes, inverse=True)
            return value

        batches = spans(len(image), CHUNK // math.prod(self.plane), self._multiple)
        return sum(parallel_map(visit, batches)), image.ravel() if adjoint else None


def with_magnifications(blocks: FresnelBlocks, factors: Array) -> FresnelBlocks:
    """``blocks`` with that setting, unless they have it."""
    if "magnifications" in blocks.settings:
        return blocks
    other = copy.copy(blocks) if isinstance(blocks, PlaneBlocks) else PlaneBlocks(blocks)
    other.settings = {**blocks.settings, "magnifications": factors}
    return other
