"""The sweep over Fourier filters: the masked sweep on the spectrum of x, with inverse FFTs.

One forward FFT serves all filters. A camera may see only the middle of each filtered image.
"""

import copy
import math
from typing import Any

import numpy as np

from ..._core.arrays import CHUNK, Array, Index, Shape, spans
from ..devices.array import moved_to
from ..devices.device import Device
from ..kernels.transforms import transform
from ..kernels.vectors import norm
from .blocks import Blocks, FieldFunction, Products
from .fourier import opposite
from .masked_sweep import MaskedBlocks

#: Gains within this share of their largest are even. It is above single precision's rounding.
_EVEN = 1e-5


class FilterBlocks(MaskedBlocks):
    """The images of x through each transfer function, cropped to ``frame``."""

    description = "Fourier filters"
    fourier, is_global, _inverse = False, False, True

    def __init__(self, transfers: Any, frame: Shape, dtype: np.dtype[Any]) -> None:
        super().__init__(transfers, transfers.shape[1:], False, dtype)
        self.dimsd = (len(transfers), *frame)
        starts = [size // 2 - seen // 2 for size, seen in zip(self.dims, frame, strict=True)]
        self._crop = [slice(start, start + seen) for start, seen in zip(starts, frame, strict=True)]
        self._cut_rows(1)

    def _cut_rows(self, multiple: int) -> None:
        step, top = CHUNK // (math.prod(self.dims[1:]) * self._batch), self._crop[0].start
        seen = spans(self.dimsd[1], step, multiple)
        self._rows = [slice(top + rows.start, top + rows.stop) for rows in seen]

    def for_real_model(self) -> Blocks:
        return self

    def aligned(self, factors: Shape) -> Blocks:
        other = copy.copy(self)
        other._multiple, other._batch = factors[0], max(self._batch // factors[0], 1) * factors[0]
        other._cut_rows(factors[1])
        return other

    def gram_spectrum(self) -> Array:
        return super().gram_diagonal().reshape(self.dims)

    def gram_diagonal(self) -> Any:
        gains = self.gram_spectrum()
        # A crop only takes measurements away, like ``valid``, so this still lies above G.
        return np.full(gains.size, gains.max()) if np.ptp(gains) <= _EVEN * gains.max() else None

    def transfer(self, number: int) -> Array:
        """One transfer function, with the scalar factor."""
        return self.masks[number : number + 1][0] * self.scale

    def products_on(self, device: Device) -> Products:
        dims, dimsd, crop, plane = self.dims, self.dimsd, self._crop, self.masks.shape[1:]
        axes, stack = range(-len(plane), 0), (1,) * (len(dims) - len(plane))
        transfers = moved_to(device, self.masks[:] * self.scale, self.dtype).reshape(
            -1, *stack, *plane
        )
        seen: Any = ..., *crop
        margins = [(0, 0)] * (1 + len(stack))
        margins += [(part.start, size - part.stop) for part, size in zip(crop, plane, strict=True)]

        def forward(x: Array) -> Array:
            spectrum = np.fft.fftn(x.reshape(dims), None, axes, "ortho")
            return np.fft.ifftn(transfers * spectrum, None, axes, "ortho")[seen]

        def adjoint(field: Array) -> Array:
            spectra = np.fft.fftn(np.pad(field.reshape(dimsd), margins), None, axes, "ortho")
            return np.fft.ifftn((transfers.conj() * spectra).sum(axis=0), None, axes, "ortho")

        return Products(forward, adjoint)

    def is_real(self) -> bool:
        """Whether every filter maps real images to real images."""
        transfers = map(self.transfer, range(len(self.masks)))
        return all(norm(h - opposite(h).conj()) <= _EVEN * norm(h) for h in transfers)

    def sweep(
        self, x: Array | None, kernel: FieldFunction, adjoint: bool
    ) -> tuple[Any, Array | None]:
        axes = range(len(self.dims))
        if x is not None:
            x = x.reshape(self.dims).astype(self.dtype, order="C")
            transform(x, axes)
        value, image = super().sweep(x, kernel, adjoint)
        if image is not None:
            transform(image.reshape(self.dims), axes, inverse=True)
        return value, image

    def _meet(self, kernel: FieldFunction, field: Array, index: Index) -> Any:
        (frames, rows), top = index, self._crop[0].start
        value = kernel(
            field[:, :, *self._crop[1:]], (frames, slice(rows.start - top, rows.stop - top))
        )
        for axis, seen in enumerate(self._crop[1:], 2):
            _clear_outside(field, axis, seen)
        return value

    def _up(self, spectrum: Array, columns: Array) -> Array:
        _clear_outside(spectrum, 1, self._crop[0])
        return super()._up(spectrum, columns)


def _clear_outside(field: Array, axis: int, seen: slice) -> None:
    head = (slice(None),) * axis
    field[*head, : seen.start] = field[*head, seen.stop :] = 0
