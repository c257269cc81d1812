"""The elements in which the light meets the object.

A sliding window is one of the trigonometric interpolant, exact to the precision and smooth in the
position. It is found as in a non-uniform FFT (Barnett, Magland and af Klinteberg's). The spectrum
is divided by the Fourier transform of a short bell, and taken back to a grid of half pixels. Each
window is then that grid, smoothed with the bell.
"""

import functools

import numpy as np

from ..._core.arrays import Array, real_type
from ..._engine.kernels.transforms import fast_length, transform
from .kernels import (
    Taps,
    interpolate_windows,
    interpolate_windows_back,
    times_windows,
    times_windows_back,
)
from .sweep import Element, Place, Sums

#: The bell's width in half pixels, by the bytes in a real number. Each gains a digit.
_TAPS = {4: 6, 8: 12}
#: The bell is ``exp(_SHAPE * taps * (sqrt(1 - z**2) - 1))``. This suits a grid of half pixels.
_SHAPE = 2.3


class Window(Element):
    """The part of the object that lies at each frame's nearest whole position."""

    is_window = True

    def __init__(self, place: Place) -> None:
        super().__init__(place)
        #: Where it gathers the gradient in its slice of x.
        self.key = "x", self.number
        empty = np.zeros((0, 0), self.scan.dtype)
        self.image = empty if place.x is None else self.source(place.x[self.number])

    def source(self, x: Array) -> Array:
        """The image that the windows are cut from."""
        return x

    def forward(self, waves: Array, frames: slice) -> Array:
        out = self.buffer(frames.stop - frames.start)
        times_windows(waves, self.image, self.scan.corners[frames], out)
        return out

    def backward(self, gradient: Array, waves: Array, frames: slice, sums: Sums) -> Array:
        own = sums.of(self.key, self.scan.dims[-2:], self.scan.dtype)
        return self._back(gradient, waves, self.image, self.scan.corners[frames], own)

    def _back(
        self, gradient: Array, waves: Array, image: Array, corners: Array, own: Array
    ) -> Array:
        out = self.buffer_back(gradient, waves)
        times_windows_back(
            gradient, waves, image, corners, own, out if self.place.passes_back else None
        )
        return out


class SlidingWindow(Window):
    """The part of the object that lies at each frame's exact position, or else at its anchor."""

    unknowns, buffers = ("positions",), 3

    def __init__(self, place: Place) -> None:
        slides = place.scan.is_fractional and not place.scan.is_anchored
        self._grid = _HalfPixels(place) if slides else None
        super().__init__(place)

    def source(self, x: Array) -> Array:
        return x if self._grid is None else self._grid.refined(x)

    def _stack(self, frames: slice, purpose: str) -> tuple[Array, Array]:
        """Room for a window for each frame, and their corners when they are seen as one image."""
        count = frames.stop - frames.start
        corners = np.outer(np.arange(count), (self.scan.frame[0], 0))
        return self.buffer(count, purpose, 1)[:, 0], corners

    def forward(self, waves: Array, frames: slice) -> Array:
        if self._grid is None:
            return super().forward(waves, frames)
        (windows, corners), out = (
            self._stack(frames, "windows"),
            self.buffer(frames.stop - frames.start),
        )
        interpolate_windows(self.image, self._grid.taps(frames), windows)
        times_windows(waves, _as_one(windows), corners, out)
        return out

    def backward(self, gradient: Array, waves: Array, frames: slice, sums: Sums) -> Array:
        if self._grid is None:
            return super().backward(gradient, waves, frames, sums)
        (windows, corners), own = self._stack(frames, "windows"), self._stack(frames, "own")[0]
        own[...] = 0
        out = self._back(gradient, waves, _as_one(windows), corners, _as_one(own))
        fine, taps = sums.of(self.key, self._grid.shape, own.dtype), self._grid.taps(frames)
        slopes = interpolate_windows_back(
            own, self.image if self.needs_gradient else None, taps, fine
        )
        if self.needs_gradient:
            sums.of("positions", self.scan.corners.shape)[frames] += slopes
        return out

    def finish(self, sums: Sums) -> None:
        if self._grid is not None:
            sums[self.key] = self._grid.adjoint(sums[self.key])


def _as_one(windows: Array) -> Array:
    return windows.reshape(-1, windows.shape[-1])


class _HalfPixels:
    """The grid of half pixels, with margins that repeat it as far as any window reaches.

    The object is first made a few pixels wider, by its mirror image, to a size with a fast FFT.
    """

    def __init__(self, place: Place) -> None:
        scan = place.scan
        self._dims, self._dtype = scan.dims[-2:], scan.dtype
        self._period = [fast_length(size) for size in self._dims]
        count, halves = _TAPS[real_type(scan.dtype).itemsize], 2 * scan.settings["positions"]
        halves = (halves + self._dims) % (4 * np.array(self._period)) - self._dims
        starts = np.floor(halves).astype(np.int64) - count // 2 + 1
        weights, slopes = _bell(starts[..., None] + np.arange(count) - halves[..., None], count)
        self._weights = np.concatenate([weights, -2 * slopes], axis=1).astype(real_type(scan.dtype))
        self._before = np.maximum(-(starts.min(axis=0) // 2), 0).tolist()
        self._starts = np.ascontiguousarray(starts + 2 * np.array(self._before))
        reach = self._starts.max(axis=0) // 2 + scan.frame + count // 2 + 1
        rows, columns = np.maximum(reach, np.add(self._before, self._period)).tolist()
        self.shape = (2 * rows, 2, columns)
        self._down, self._across = (_factors(n, count).astype(scan.dtype) for n in self._period)

    def taps(self, frames: slice) -> Taps:
        """Those of some frames."""
        return Taps(self._starts[frames], self._weights[frames])

    def _parts(self, fine: Array) -> tuple[Array, list[tuple[Array, Array]]]:
        """One period, as (row, half row, half column, column); each margin and its original."""
        grid = fine.reshape(-1, 2, 2, self.shape[2])
        (top, left), (rows, columns) = self._before, self._period
        pairs = []
        for lines, first, size in (
            (np.moveaxis(grid[top : top + rows], 3, 0), left, columns),
            (grid, top, rows),
        ):
            outside = [*range(first), *range(first + size, len(lines))]
            pairs += [(lines[k], lines[first + (k - first) % size]) for k in outside]
        return grid[top : top + rows, :, :, left : left + columns], pairs

    def refined(self, x: Array) -> Array:
        """The grid for the image ``x``."""
        padding = [(0, wide - size) for wide, size in zip(self._period, self._dims, strict=True)]
        spectrum, fine = np.pad(x, padding, "symmetric"), np.empty(self.shape, self._dtype)
        transform(spectrum, (0, 1))
        lines = np.multiply(spectrum[:, None], self._down.T[:, :, None], order="C")
        transform(lines.reshape(len(lines), -1), (0,), inverse=True)
        period, margins = self._parts(fine)
        np.multiply(lines[:, :, None], self._across, out=period)
        transform(period.reshape(1, -1, period.shape[3]), (2,), inverse=True)
        for margin, original in margins:
            margin[...] = original
        return fine

    def adjoint(self, fine: Array) -> Array:
        """The adjoint of `refined`. It overwrites ``fine``."""
        period, margins = self._parts(fine)
        for margin, original in reversed(margins):
            original += margin
        transform(period.reshape(1, -1, period.shape[3]), (2,))
        lines = np.multiply(period[:, :, 0], self._across[0].conj(), order="C")
        lines += period[:, :, 1] * self._across[1].conj()
        transform(lines.reshape(len(lines), -1), (0,))
        image = lines[:, 0] * self._down[0, :, None].conj()
        image += lines[:, 1] * self._down[1, :, None].conj()
        transform(image, (0, 1), inverse=True)
        for view, size in zip((image, image.T), self._dims, strict=True):
            view[2 * size - len(view) : size] += view[: size - 1 : -1]
        return np.ascontiguousarray(image[: self._dims[0], : self._dims[1]])


def _bell(distances: Array, count: int) -> tuple[Array, Array]:
    """The bell and its derivative, at these distances in half pixels."""
    z = 2 * distances / count
    root = np.sqrt(np.maximum(1 - z * z, 0))
    values = np.exp(_SHAPE * count * (root - 1))
    # At its very ends the bell is below rounding, and its infinite slope is of no account.
    return values, -values * (2 * _SHAPE) * z / np.maximum(root, 1 / count)


@functools.lru_cache(maxsize=16)
def _factors(size: int, count: int) -> Array:
    """One over the bell's Fourier transform, for the whole pixels and for those half a pixel on."""
    nodes, weights = np.polynomial.legendre.leggauss(3 * count + 4)
    distances, rates = nodes * count / 2, np.pi * np.fft.fftfreq(size)
    spectrum = np.cos(np.outer(rates, distances)) @ (weights * _bell(distances, count)[0])
    return np.exp(1j * np.outer((0, 1), rates)) / (spectrum * count / 2)
