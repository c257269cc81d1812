"""The fused sweep over masks.

A batch of frames is transformed along its first axis while it is still unpadded in the others.
The remaining transforms, the kernel and their inverses then run on a few rows at a time, in cache,
so a whole padded frame never exists.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..._core.arrays import CHUNK, Array, Index, Shape, abs2, real_type, spans
from ..arrays import single_type
from ..devices.array import moved_to
from ..devices.device import Device
from ..kernels.engine import is_compiled
from ..kernels.masks import add_masked, apply_masks
from ..kernels.transforms import fold, real_inverse, real_transform, reflect, transform_axis
from ..machine.scratch import Scratch
from ..machine.threads import parallel_map, thread_count
from .blocks import Blocks, FieldFunction, FourierBlocks, Products, sweep_lanes
from .fourier import centring_ramp

#: Above this many pixels all threads share one frame, so memory does not grow with the cores.
_SHARED_FRAME = 2**20


class MaskedBlocks(FourierBlocks):
    """The sweep for a complex x."""

    description, is_global = "FFTs behind masks", True
    #: Whether frames are inverse FFTs.
    _inverse = False

    def __init__(self, masks: Any, nffts: Shape, fftshift: bool, dtype: np.dtype[Any]) -> None:
        self.masks, self.fftshift, self._nffts = masks, fftshift, nffts
        self.dims, self.dimsd, self.dtype = masks.shape[1:], (len(masks), *nffts), dtype
        self._image_type, self._multiple = dtype, 1
        self._batch = min(max(CHUNK // math.prod(nffts), 1), len(masks))
        self._rows = spans(nffts[0], CHUNK // math.prod(nffts[1:]))
        self._image_rows = spans(self.dims[0], CHUNK // math.prod(self.dims[1:]))
        self._new_buffers()

    def fresh(self) -> Self:
        other = super().fresh()
        other._new_buffers()
        return other

    def _new_buffers(self) -> None:
        self._column_buffer, self._field_buffer, self._image_buffer = (Scratch() for _ in range(3))

    def aligned(self, factors: Shape) -> Blocks:
        if max(factors) == 1:
            return self
        # Mirrored rows do not fall into the same bins, so half-size transforms cannot serve.
        other = MaskedBlocks(self.masks, self.dimsd[1:], self.fftshift, self.dtype)
        other.scale, other._multiple = self.scale, factors[0]
        other._batch = max(other._batch // factors[0], 1) * factors[0]
        rows = CHUNK // (math.prod(self.dimsd[2:]) * other._batch)
        other._rows = spans(self.dimsd[1], rows, factors[1])
        return other

    def in_single_precision(self) -> Self:
        other = self.fresh()
        other.dtype, other._image_type = single_type(self.dtype), single_type(self._image_type)
        return other

    def for_real_model(self) -> Blocks:
        real_ramp = not self.fftshift or all(size % 2 == 0 for size in self.dimsd[1:])
        if (
            len(self.dims) > 1
            and real_ramp
            and self.masks.dtype.kind != "c"
            and not self.scale.imag
        ):
            return _HalfBlocks(self)
        return self

    def gram_diagonal(self) -> Array:
        diagonal = np.zeros(self.dims, real_type(self.dtype))

        def add(rows: slice) -> None:
            for frames in spans(len(self.masks), self._batch):
                masks = self.masks[frames, rows]
                wide = masks if masks.dtype.kind == "c" else masks.astype(diagonal.dtype)
                diagonal[rows] += abs2(wide).sum(axis=0)

        parallel_map(add, self._image_rows)
        diagonal *= abs(self.scale) ** 2
        return diagonal.ravel()

    def workspace(self) -> int:
        lanes = min(self._frame_lanes(thread_count()), math.ceil(len(self.masks) / self._batch))
        columns = self._batch * self._nffts[0] * math.prod(self.dims[1:]) * self.dtype.itemsize
        images = lanes - 1 + (self.scale != 1 or self.fftshift) + self.fftshift
        return lanes * columns + images * math.prod(self.dims) * self._image_type.itemsize

    def products_on(self, device: Device) -> Products:
        masks, dims, dimsd = moved_to(device, self.masks[:]), self.dims, self.dimsd
        factor: Any = self.scale
        if self.fftshift:
            factor = moved_to(
                device, centring_ramp(dims, dimsd[1:], self.dtype) * factor, self.dtype
            )
        axes, dtype = range(1, len(dimsd)), self.dtype

        def forward(x: Array) -> Array:
            seen = masks * (x.astype(dtype).reshape(dims) * factor)
            return np.fft.fftn(seen, dimsd[1:], axes, "ortho")

        def adjoint(field: Array) -> Array:
            waves = np.fft.ifftn(field.reshape(dimsd), None, axes, "ortho")[:, *map(slice, dims)]
            return (masks.conj() * waves).sum(axis=0) * np.conj(factor)

        return Products(forward, adjoint)

    def _frame_lanes(self, threads: int) -> int:
        pixels = math.prod(self.dimsd[1:])
        few = len(self.masks) < 4 * threads and len(self.masks) % threads > 0
        return 1 if pixels > _SHARED_FRAME or (few and pixels >= 4 * CHUNK) else threads

    def sweep(
        self, x: Array | None, kernel: FieldFunction, adjoint: bool
    ) -> tuple[Any, Array | None]:
        factor: Any = self.scale
        if self.fftshift:
            factor = centring_ramp(self.dims, self.dimsd[1:], self.dtype)
            factor *= self.scale
        factor = factor if self._image_type.kind == "c" else factor.real
        plain = not self.fftshift and self.scale == 1
        if x is not None:
            x = x.reshape(self.dims).astype(self._image_type, copy=False)
            x = x if plain else self._times(x, factor, self._image_buffer.get(self.dims, x.dtype))
        threads = thread_count() if math.prod(self.dimsd) > CHUNK else 1

        def visit(batches: Sequence[slice]) -> tuple[Any, Array | None]:
            image = np.zeros(self.dims, self._image_type) if adjoint else None
            store = self._columns()
            return sum(self._visit(x, kernel, image, store, b) for b in batches), image

        value, image = sweep_lanes(
            visit, len(self.masks), self._batch, self._frame_lanes(threads), self._multiple
        )
        if image is not None and not plain:
            self._times(image, factor.conjugate(), image)
        return value, None if image is None else image.ravel()

    def _times(self, image: Array, factor: Any, out: Array) -> Array:
        def multiply(rows: slice) -> None:
            np.multiply(image[rows], factor[rows] if self.fftshift else factor, out=out[rows])

        parallel_map(multiply, self._image_rows)
        return out

    def _columns(self) -> Array:
        """Room for a batch of frames that are padded along their first axis only."""
        shape = [self._batch, self._nffts[0], *self.dims[1:]]
        width = shape[-1]
        # Rows a power of two apart fight over the same cache lines in the column transform.
        if len(shape) > 2 and width >= 256 and width % 64 == 0:
            shape[-1] += 64 // self._image_type.itemsize
        return self._column_buffer.get(tuple(shape), self._image_type)[..., :width]

    def _visit(
        self,
        x: Array | None,
        kernel: FieldFunction,
        image: Array | None,
        store: Array,
        frames: slice,
    ) -> Any:
        masks = self.masks[frames]
        columns = store[: len(masks)]
        # Compiled code keeps no temporaries, so it needs runs only to share them among threads.
        runs = [slice(self.dims[0])] if is_compiled() and thread_count() == 1 else self._image_rows

        def mask_rows(rows: slice) -> None:
            assert x is not None
            apply_masks(masks[:, rows], x[rows], columns[:, rows])

        def visit_rows(rows: slice) -> Any:
            block = field = spectrum[:, rows]
            if block.shape[2:] != self._nffts[1:]:
                field = self._field_buffer.get((*block.shape[:2], *self._nffts[1:]), self.dtype)
            if x is not None:
                _across(block, field, self._inverse)
            value = self._meet(kernel, field, (frames, rows))
            if image is not None:
                _across_back(field, block, not self._inverse)
            return value

        def add_rows(rows: slice) -> None:
            assert image is not None
            add_masked(masks[:, rows], columns[:, rows], image[rows])

        if x is not None:
            parallel_map(mask_rows, runs)
        spectrum = self._down(columns, filled=x is not None)
        value = sum(parallel_map(visit_rows, self._rows))
        if image is not None:
            columns = self._up(spectrum, columns)
            if x is not None and self.requires_grad:
                value = value + self._slopes(masks * x, columns, frames)
            parallel_map(add_rows, runs)
        return value

    def _slopes(self, masked: Array, gradient: Array, frames: slice) -> Any:
        """The gradients in the settings that the masks follow from, given the one in ``masked``."""
        return 0.0

    def _down(self, columns: Array, filled: bool) -> Array:
        """The transform along the first axis, or just the room for it."""
        if filled:
            transform_axis(columns[:, : self.dims[0]], columns, 1, self._inverse)
        return columns

    def _up(self, spectrum: Array, columns: Array) -> Array:
        transform_axis(spectrum, spectrum[:, : self.dims[0]], 1, not self._inverse)
        return spectrum

    def _meet(self, kernel: FieldFunction, field: Array, index: Index) -> Any:
        return kernel(field, index)


class _HalfBlocks(MaskedBlocks):
    """The sweep for a real x behind real masks, which transforms only half the rows.

    The other half is the conjugate mirror image. It has counts of its own, so the kernel still
    sees both, and the real part of the adjoint takes their mean.
    """

    def __init__(self, whole: MaskedBlocks) -> None:
        super().__init__(whole.masks, whole.dimsd[1:], whole.fftshift, whole.dtype)
        self.scale, self._image_type = whole.scale, real_type(whole.dtype)
        self._batch = min(2 * self._batch, len(self.masks))
        self._rows = spans(self.dimsd[1] // 2 + 1, CHUNK // math.prod(self.dimsd[2:]))

    def _down(self, columns: Array, filled: bool) -> Array:
        if not filled:
            shape = len(columns), self._rows[-1].stop, *self.dims[1:]
            return self._spectrum_buffer.get(shape, self.dtype)
        columns[:, self.dims[0] :] = 0
        return real_transform(columns, self._spectrum_buffer)

    def _new_buffers(self) -> None:
        super()._new_buffers()
        self._mirror_buffer, self._spectrum_buffer = Scratch(), Scratch()

    def _up(self, spectrum: Array, columns: Array) -> Array:
        return real_inverse(spectrum, columns)

    def _meet(self, kernel: FieldFunction, field: Array, index: Index) -> Any:
        (frames, rows), size = index, self.dimsd[1]
        first, last = max(rows.start, 1), min(rows.stop, (size + 1) // 2)
        if first >= last:  # These rows are their own mirror image.
            return kernel(field, index)
        paired = field[:, first - rows.start : last - rows.start]
        mirror = self._mirror_buffer.get(paired.shape, self.dtype)
        reflect(paired, mirror)
        opposite = frames, slice(size - last + 1, size - first + 1)
        value = kernel(field, index) + kernel(mirror, opposite)
        fold(paired, mirror)
        return value


def _across(block: Array, field: Array, inverse: bool) -> None:
    """Pad and transform a frame's axes after the first, skipping lines that hold only padding."""
    if field.ndim == 3:
        transform_axis(block, field, 2, inverse)
    elif field.ndim == 4:
        filled = field[:, :, : block.shape[2]]
        transform_axis(block, filled, 3, inverse)
        transform_axis(filled, field, 2, inverse)


def _across_back(field: Array, block: Array, inverse: bool) -> None:
    """The adjoint of `_across`."""
    if field.ndim == 3:
        transform_axis(field, block, 2, inverse)
    elif field.ndim == 4:
        kept = field[:, :, : block.shape[2]]
        transform_axis(field, kept, 2, inverse)
        transform_axis(kept, block, 3, inverse)
