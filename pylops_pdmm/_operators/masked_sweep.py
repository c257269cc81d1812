"""The fused sweep over masks.

A batch of frames is transformed along its first axis while it is still unpadded in the others.
The remaining transforms, the kernel and their inverses then run on a few rows at a time, in cache,
so a whole padded frame never exists.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.fft

from .._core.arrays import CHUNK, Array, Index, Shape, abs2, real_type, spans
from .._core.scratch import Scratch
from .._core.threads import parallel_map, thread_count
from .blocks import Blocks, FieldKernel, FourierBlocks, sweep_lanes
from .fourier import centring_ramp, transform

#: Above this many pixels all threads share one frame, so memory does not grow with the cores.
_SHARED_FRAME = 2**20


class MaskedBlocks(FourierBlocks):
    """The sweep for a complex x."""

    def __init__(self, masks: Array, nffts: Shape, fftshift: bool, dtype: np.dtype[Any]) -> None:
        self.masks, self.fftshift = masks, fftshift
        self.dims, self.dimsd, self.dtype = masks.shape[1:], (len(masks), *nffts), dtype
        self._image_type = dtype
        self._batch = min(max(CHUNK // math.prod(nffts), 1), len(masks))
        self._rows = spans(nffts[0], CHUNK // math.prod(nffts[1:]))
        self._image_rows = spans(self.dims[0], CHUNK // math.prod(self.dims[1:]))
        self._column_buffer, self._field_buffer = Scratch(), Scratch()

    def fresh(self) -> Self:
        other = super().fresh()
        other._column_buffer, other._field_buffer = Scratch(), Scratch()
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
        columns = self._batch * self.dimsd[1] * math.prod(self.dims[1:]) * self.dtype.itemsize
        images = lanes - 1 + (self.scale != 1 or self.fftshift) + self.fftshift
        return lanes * columns + images * math.prod(self.dims) * self._image_type.itemsize

    def _frame_lanes(self, threads: int) -> int:
        pixels = math.prod(self.dimsd[1:])
        few = len(self.masks) < 4 * threads and len(self.masks) % threads > 0
        return 1 if pixels > _SHARED_FRAME or (few and pixels >= 4 * CHUNK) else threads

    def sweep(
        self, x: Array | None, kernel: FieldKernel, adjoint: bool
    ) -> tuple[Any, Array | None]:
        factor: Any = self.scale
        if self.fftshift:
            factor = centring_ramp(self.dims, self.dimsd[1:], self.dtype)
            factor *= self.scale
        factor = factor if self._image_type.kind == "c" else factor.real
        plain = not self.fftshift and self.scale == 1
        if x is not None:
            x = x.reshape(self.dims).astype(self._image_type, copy=False)
            x = x if plain else x * factor
        threads = thread_count() if math.prod(self.dimsd) > CHUNK else 1

        def visit(batches: Sequence[slice]) -> tuple[Any, Array | None]:
            image = np.zeros(self.dims, self._image_type) if adjoint else None
            store, lanes = self._columns(), min(threads, thread_count())
            return sum(self._visit(x, kernel, image, store, b, lanes) for b in batches), image

        value, image = sweep_lanes(visit, len(self.masks), self._batch, self._frame_lanes(threads))
        if image is not None and not plain:
            image *= factor.conjugate()
        return value, None if image is None else image.ravel()

    def _columns(self) -> Array:
        """Room for a batch of frames that are padded along their first axis only."""
        shape = [self._batch, self.dimsd[1], *self.dims[1:]]
        width = shape[-1]
        # Rows a power of two apart fight over the same cache lines in the column transform.
        if len(shape) > 2 and width >= 256 and width % 64 == 0:
            shape[-1] += 64 // self._image_type.itemsize
        return self._column_buffer.get(tuple(shape), self._image_type)[..., :width]

    def _visit(
        self,
        x: Array | None,
        kernel: FieldKernel,
        image: Array | None,
        store: Array,
        frames: slice,
        lanes: int,
    ) -> Any:
        masks, dtype = self.masks[frames], self._image_type
        columns = store[: len(masks)]

        def apply_masks(rows: slice) -> None:
            assert x is not None
            np.multiply(masks[:, rows], x[rows], out=columns[:, rows], dtype=dtype)

        def visit_rows(rows: slice) -> Any:
            block = spectrum[:, rows]
            field = self._field_buffer.get((*block.shape[:2], *self.dimsd[2:]), self.dtype)
            if x is not None:
                _pad_and_transform(block, field)
            value = self._meet(kernel, field, (frames, rows))
            if image is not None:
                for axis in reversed(range(2, field.ndim)):
                    transform(field, [axis], inverse=True)
                    field = field[(slice(None),) * axis + (slice(block.shape[axis]),)]
                block[...] = field
            return value

        def add_to_image(rows: slice) -> None:
            assert image is not None
            block, mask = columns[:, rows], masks[:, rows]
            product = self._field_buffer.get(block.shape, dtype)
            if mask.dtype.kind == "c":
                mask = np.conjugate(mask, out=product)
            np.multiply(block, mask, out=product, dtype=dtype)
            image[rows] += product[0] if len(product) == 1 else product.sum(axis=0)

        if x is not None:
            parallel_map(apply_masks, self._image_rows)
            columns[:, self.dims[0] :] = 0
        spectrum = self._down(columns, filled=x is not None)
        value = sum(parallel_map(visit_rows, self._rows, lanes))
        if image is not None:
            columns = self._up(spectrum)
            parallel_map(add_to_image, self._image_rows)
        return value

    def _down(self, columns: Array, filled: bool) -> Array:
        """The transform along the first axis, or just the room for it."""
        if filled:
            transform(columns, [1])
        return columns

    def _up(self, spectrum: Array) -> Array:
        transform(spectrum, [1], inverse=True)
        return spectrum

    def _meet(self, kernel: FieldKernel, field: Array, index: Index) -> Any:
        return kernel(field, index)


class _HalfBlocks(MaskedBlocks):
    """The sweep for a real x behind real masks, which transforms only half the rows.

    The other half is the conjugate mirror image. It has counts of its own, so the kernel still
    sees both, and the real part of the adjoint takes their mean.
    """

    def __init__(self, whole: MaskedBlocks) -> None:
        super().__init__(whole.masks, whole.dimsd[1:], whole.fftshift, whole.dtype)
        self.scale, self._image_type = whole.scale, real_type(whole.dtype)
        self._mirror_buffer = Scratch()
        self._batch = min(2 * self._batch, len(self.masks))
        self._rows = spans(self.dimsd[1] // 2 + 1, CHUNK // math.prod(self.dimsd[2:]))

    def _down(self, columns: Array, filled: bool) -> Array:
        if filled:
            return scipy.fft.rfft(columns, axis=1, norm="ortho", workers=thread_count())
        return np.empty((len(columns), self._rows[-1].stop, *self.dims[1:]), self.dtype)

    def _up(self, spectrum: Array) -> Array:
        return scipy.fft.irfft(
            spectrum, self.dimsd[1], axis=1, norm="ortho", workers=thread_count()
        )

    def _meet(self, kernel: FieldKernel, field: Array, index: Index) -> Any:
        (frames, rows), size = index, self.dimsd[1]
        first, last = max(rows.start, 1), min(rows.stop, (size + 1) // 2)
        if first >= last:  # These rows are their own mirror image.
            return kernel(field, index)
        paired = field[:, first - rows.start : last - rows.start]
        mirror = self._mirror_buffer.get(paired.shape, self.dtype)
        # Along the later axes, frequency 0 stays where it is and the others change places.
        sides = [((slice(1), slice(1)), (slice(1, None), slice(None, 0, -1)))] * (field.ndim - 2)
        pieces = [tuple(zip(*side, strict=True)) for side in itertools.product(*sides)]
        for there, here in pieces:
            np.conjugate(paired[:, ::-1, *here], out=mirror[:, :, *there])
        value = kernel(field, index) + kernel(
            mirror, (frames, slice(size - last + 1, size - first + 1))
        )
        np.conjugate(mirror, out=mirror)
        for there, here in pieces:
            paired[:, ::-1, *here] += mirror[:, :, *there]
        paired *= 0.5
        return value


def _pad_and_transform(block: Array, field: Array) -> None:
    """Transform the axes after the first, skipping lines that hold only padding."""
    filled = [slice(size) for size in block.shape]
    field[tuple(filled)] = block
    for axis in range(2, field.ndim):
        filled[axis] = slice(block.shape[axis], None)
        field[tuple(filled)] = 0
        filled[axis] = slice(None)
        transform(field[tuple(filled)], [axis])
