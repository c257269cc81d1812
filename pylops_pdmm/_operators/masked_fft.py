"""Coded diffraction: the FFT of an image behind each of several masks."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.arrays import CHUNK, Array, Shape, abs2, real_type, spans
from .._core.threads import parallel_map, scratch, thread_count
from .blocks import BlockOperator, Kernel, ScalableBlocks, sweep_lanes
from .fourier import centring_ramp, fft_lanes, field_type, transform

#: Above this many pixels all threads share one frame, so memory does not grow with the cores.
_SHARED_FRAME = 2**20


class MaskedFFT(BlockOperator):
    r"""Fourier transforms of an image seen through each of several masks.

    Parameters
    ----------
    masks : array_like
        Shape ``(M, *dims)``, with one to three axes in ``dims``. Boolean, real or complex.
        The operator refers to this array and does not copy it to a wider type.
    nffts : int or tuple of int, optional
        The size of each frame, at least ``dims``. The image is padded with zeros at the end of
        each axis. By default there is no padding.
    fftshift : bool, optional
        Put zero frequency in the middle of each frame, as detectors do.
    dtype : str or numpy.dtype, optional
        ``"complex128"`` or ``"complex64"``. Solvers compute in this precision.

    Notes
    -----
    Frame :math:`m` of the data, which have shape ``(M, *nffts)``, is

    .. math:: d_m = F (\text{mask}_m \circ x)

    with :math:`F` the orthonormal FFT, so :math:`A^H A = \sum_m |\text{mask}_m|^2` is diagonal.
    A scalar multiple of the operator is as fast as the operator.

    Examples
    --------
    >>> Op = pp.MaskedFFT(np.ones((4, 8, 8), dtype=bool), nffts=(15, 15))
    >>> (Op @ np.ones((8, 8))).shape
    (4, 15, 15)
    """

    def __init__(
        self,
        masks: ArrayLike,
        nffts: int | Sequence[int] | None = None,
        fftshift: bool = False,
        dtype: DTypeLike = "complex128",
    ) -> None:
        stack, field = checks.finite(masks, "masks"), field_type(dtype)
        dims = stack.shape[1:]
        if not 1 <= len(dims) <= 3:
            raise ValueError(
                f"masks must have shape (M, *dims) with 1 to 3 axes in dims, got {stack.shape}. "
                "For a single mask, pass mask[None]."
            )
        frame = dims if nffts is None else checks.sizes(nffts, "nffts", len(dims))
        if any(nfft < size for nfft, size in zip(frame, dims, strict=True)):
            raise ValueError(f"nffts must be at least the masks' shape {dims}, got {frame}.")
        narrow = field if stack.dtype.kind == "c" else real_type(field)
        if stack.dtype.itemsize > narrow.itemsize:
            stack = stack.astype(narrow)
        super().__init__(MaskedBlocks(stack, frame, bool(fftshift), field), "F")


class MaskedBlocks(ScalableBlocks):
    """The sweep over masks.

    A batch of frames is transformed along its first axis while it is still unpadded in the others.
    The remaining transforms, the kernel and their inverses then run on a few rows at a time, in
    cache, so a whole padded frame never exists.
    """

    def __init__(self, masks: Array, nffts: Shape, fftshift: bool, dtype: np.dtype[Any]) -> None:
        self.masks, self.fftshift = masks, fftshift
        self.dims, self.dimsd, self.dtype = masks.shape[1:], (len(masks), *nffts), dtype
        self._batch = min(max(CHUNK // math.prod(nffts), 1), len(masks))
        self._rows = spans(nffts[0], CHUNK // math.prod(nffts[1:]))
        self._image_rows = spans(self.dims[0], CHUNK // math.prod(self.dims[1:]))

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
        columns = self._batch * self.dimsd[1] * math.prod(self.dims[1:])
        images = lanes - 1 + (self.scale != 1 or self.fftshift) + self.fftshift
        return (lanes * columns + images * math.prod(self.dims)) * self.dtype.itemsize

    def _frame_lanes(self, threads: int) -> int:
        pixels = math.prod(self.dimsd[1:])
        few = len(self.masks) < 4 * threads and len(self.masks) % threads > 0
        return 1 if pixels > _SHARED_FRAME or (few and pixels >= 4 * CHUNK) else threads

    def sweep(self, x: Array | None, kernel: Kernel, adjoint: bool) -> tuple[Any, Array | None]:
        factor: Any = self.scale
        if self.fftshift:
            factor = centring_ramp(self.dims, self.dimsd[1:], self.dtype)
            factor *= self.scale
        plain = not self.fftshift and self.scale == 1
        if x is not None:
            x = x.reshape(self.dims).astype(self.dtype, copy=False)
            x = x if plain else x * factor
        threads = fft_lanes()
        lanes = self._frame_lanes(threads)

        def visit(batches: Sequence[slice]) -> tuple[Any, Array | None]:
            image = np.zeros(self.dims, self.dtype) if adjoint else None
            store, row_lanes = self._columns(), min(threads, thread_count())
            values = [self._visit(x, kernel, image, store, frames, row_lanes) for frames in batches]
            return sum(values), image

        value, image = sweep_lanes(visit, len(self.masks), self._batch, lanes)
        if image is not None and not plain:
            image *= factor.conjugate()
        return value, None if image is None else image.ravel()

    def _columns(self) -> Array:
        """Room for a batch of frames that are padded along their first axis only."""
        shape = [self._batch, self.dimsd[1], *self.dims[1:]]
        width = shape[-1]
        # Rows a power of two apart fight over the same cache lines in the column transform.
        if len(shape) > 2 and width >= 256 and width % 64 == 0:
            shape[-1] += 8
        return scratch("columns", tuple(shape), self.dtype)[..., :width]

    def _visit(
        self,
        x: Array | None,
        kernel: Kernel,
        image: Array | None,
        store: Array,
        frames: slice,
        lanes: int,
    ) -> Any:
        masks = self.masks[frames]
        columns = store[: len(masks)]

        def apply_masks(rows: slice) -> None:
            assert x is not None
            np.multiply(masks[:, rows], x[rows], out=columns[:, rows], dtype=self.dtype)

        def add_to_image(rows: slice) -> None:
            assert image is not None
            block, mask = columns[:, rows], masks[:, rows]
            product = scratch("field", block.shape, self.dtype)
            if mask.dtype.kind == "c":
                mask = np.conjugate(mask, out=product)
            np.multiply(block, mask, out=product, dtype=self.dtype)
            image[rows] += product[0] if len(product) == 1 else product.sum(axis=0)

        def visit_rows(rows: slice) -> Any:
            block = columns[:, rows]
            field = scratch("field", (*block.shape[:2], *self.dimsd[2:]), self.dtype)
            if x is not None:
                self._pad_and_transform(block, field)
            value = kernel(field, (frames, rows))
            if image is not None:
                for axis in reversed(range(2, field.ndim)):
                    transform(field, [axis], inverse=True)
                    field = field[(slice(None),) * axis + (slice(block.shape[axis]),)]
                block[...] = field
            return value

        if x is not None:
            parallel_map(apply_masks, self._image_rows)
            columns[:, self.dims[0] :] = 0
            transform(columns, [1])
        value = sum(parallel_map(visit_rows, self._rows, lanes))
        if image is not None:
            transform(columns, [1], inverse=True)
            parallel_map(add_to_image, self._image_rows)
        return value

    @staticmethod
    def _pad_and_transform(block: Array, field: Array) -> None:
        """Transform the axes after the first, skipping lines that hold only padding."""
        filled = [slice(size) for size in block.shape]
        field[tuple(filled)] = block
        for axis in range(2, field.ndim):
            filled[axis] = slice(block.shape[axis], None)
            field[tuple(filled)] = 0
            filled[axis] = slice(None)
            transform(field[tuple(filled)], [axis])
