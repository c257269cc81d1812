"""Where a scan's windows come from: the object or its spectrum, at whole or fractional positions.

Windows at fractional positions are those of the trigonometric interpolant, exact to the precision
and smooth in the position. They are found as in a non-uniform FFT (Barnett, Magland and af
Klinteberg's). The coefficients are divided by the Fourier transform of a short bell, padded to
twice their size and transformed. Each window is then that grid of half pixels, smoothed with the
bell.
"""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._core.arrays import Array, Shape, real_type
from .._core.scratch import Scratch
from .._kernels.transforms import transform
from .._kernels.windows import Taps, interpolate_windows, spread_interpolated

#: The bell's width in half pixels, by the bytes in a real number. Each gains a digit.
_TAPS = {4: 6, 8: 14}
#: The bell is ``exp(_SHAPE * taps * (sqrt(1 - z**2) - 1))``. This suits a grid of half pixels.
_SHAPE = 2.3
_AXES = (0, 1)


class WholeWindows:
    """Windows at whole positions, for the length of one sweep."""

    def __init__(self, dims: Shape, dtype: np.dtype[Any], spectral: bool, corners: Array) -> None:
        self._dims, self._dtype, self._spectral, self._corners = dims, dtype, spectral, corners
        self._source: Array | None = None

    def cut_from(self, x: Array) -> None:
        """Take the windows from ``x``."""
        x = x.reshape(self._dims).astype(self._dtype, order="C", copy=self._spectral)
        if self._spectral:
            transform(x, _AXES)
        self._source = np.fft.fftshift(x) if self._spectral else x

    def at(self, frames: slice) -> tuple[Array | None, Array]:
        """An image that holds these frames' windows, and their corners in it."""
        return self._source, self._corners[frames]

    def new_sums(self) -> Array:
        """Zeros, in which one thread gathers the adjoint."""
        return np.zeros(self._dims, self._dtype)

    @contextmanager
    def adding(self, frames: slice, sums: Array, slopes: Array | None) -> Iterator[Array]:
        """An image like that of `at`, to add to. ``slopes`` gains the gradient in the positions."""
        yield sums

    def adjoint(self, sums: Array) -> Array:
        """The adjoint of `cut_from`."""
        if self._spectral:
            sums = np.fft.ifftshift(sums)
            transform(sums, _AXES, inverse=True)
        return sums.ravel()


class InterpolatedWindows(WholeWindows):
    """Windows of shape ``frame`` at any positions. They wrap around the edges.

    In a spectrum, they are those of an image whose middle has been moved to the origin.
    """

    def __init__(
        self, dims: Shape, dtype: np.dtype[Any], spectral: bool, positions: Array, frame: Shape
    ) -> None:
        corners = np.column_stack(
            [np.arange(len(positions)) * frame[0], np.zeros(len(positions), int)]
        )
        super().__init__(dims, dtype, spectral, corners)
        self._frame, self._buffers = frame, [Scratch() for _ in range(3)]
        real = real_type(dtype)
        count = _TAPS[real.itemsize]
        halves = 2 * (positions - spectral * (np.array(dims) // 2))
        starts = np.floor(halves).astype(np.int64) - count // 2 + 1
        weights, slopes = _bell((starts[..., None] + np.arange(count) - halves[..., None]), count)
        self._weights, self._slopes = (
            np.moveaxis(w, 1, 0).astype(real, order="C") for w in (weights, -2 * slopes)
        )
        first = starts.min(axis=0)
        self._starts = np.ascontiguousarray(starts - first)
        reach = (self._starts.max(axis=0) // 2 + frame + count // 2 + 1) * 2
        #: The rows and columns of the periodic grid that any window reads.
        self._read = [
            (a + np.arange(n)) % (2 * d) for a, n, d in zip(first, reach, dims, strict=True)
        ]
        self._places = np.ix_(*((np.arange(d) - d // 2) % (2 * d) for d in dims))
        self._correction = np.multiply.outer(*(_correction(d, count).astype(real) for d in dims))

    def cut_from(self, x: Array) -> None:
        coefficients = x.reshape(self._dims).astype(self._dtype, order="C")
        if not self._spectral:
            transform(coefficients, _AXES)
            coefficients = np.fft.fftshift(coefficients)
        grid = np.zeros([2 * size for size in self._dims], self._dtype)
        grid[self._places] = coefficients * self._correction
        transform(grid, _AXES, inverse=not self._spectral)
        rows, columns = self._read
        self._source = grid.take(rows, axis=0).take(columns.reshape(-1, 2).T, axis=1)

    def _taps(self, frames: slice, slope_along: int | None = None) -> Taps:
        down, across = (
            (self._slopes if a == slope_along else self._weights)[a, frames] for a in _AXES
        )
        return Taps(self._starts[frames], down, across)

    def _stack(self, frames: slice, purpose: int) -> Array:
        return self._buffers[purpose].get((frames.stop - frames.start, *self._frame), self._dtype)

    def at(self, frames: slice) -> tuple[Array | None, Array]:
        corners = self._corners[: frames.stop - frames.start]
        if self._source is None:
            return None, corners
        windows = self._stack(frames, 0)
        interpolate_windows(self._source, self._taps(frames), windows)
        return windows.reshape(-1, self._frame[1]), corners

    def new_sums(self) -> Array:
        return np.zeros((len(self._read[0]), 2, len(self._read[1]) // 2), self._dtype)

    @contextmanager
    def adding(self, frames: slice, sums: Array, slopes: Array | None) -> Iterator[Array]:
        gradients = self._stack(frames, 1)
        gradients[...] = 0
        yield gradients.reshape(-1, self._frame[1])
        spread_interpolated(gradients, self._taps(frames), sums)
        if slopes is None or self._source is None:
            return
        for axis in _AXES:
            changes = self._stack(frames, 2)
            interpolate_windows(self._source, self._taps(frames, axis), changes)
            slopes[:, axis] += np.vecdot(
                *(a.reshape(len(a), -1) for a in (changes, gradients))
            ).real

    def adjoint(self, sums: Array) -> Array:
        grid = sums.swapaxes(1, 2).reshape(len(sums), -1)
        for axis, read in enumerate(self._read):
            grid = _wrapped(grid, axis, int(read[0]), 2 * self._dims[axis])
        transform(grid, _AXES, inverse=self._spectral)
        coefficients = grid[self._places] * self._correction
        if not self._spectral:
            coefficients = np.fft.ifftshift(coefficients)
            transform(coefficients, _AXES, inverse=True)
        return coefficients.ravel()


def _wrapped(values: Array, axis: int, first: int, period: int) -> Array:
    """Add up the entries along ``axis``, of which the first is at ``first``, around a period."""
    out = np.zeros([period if a == axis else n for a, n in enumerate(values.shape)], values.dtype)
    head, done = (slice(None),) * axis, 0
    while done < values.shape[axis]:
        count = min(period - first, values.shape[axis] - done)
        out[*head, first : first + count] += values[*head, done : done + count]
        first, done = 0, done + count
    return out


def _bell(distances: Array, count: int) -> tuple[Array, Array]:
    """The bell and its derivative, at these distances in half pixels."""
    z = 2 * distances / count
    root = np.sqrt(np.maximum(1 - z * z, 0))
    values = np.exp(_SHAPE * count * (root - 1))
    # At its very ends the bell is below rounding, and its infinite slope is of no account.
    return values, -values * (2 * _SHAPE) * z / np.maximum(root, 1 / count)


@functools.lru_cache(maxsize=16)
def _correction(size: int, count: int) -> Array:
    """One over the bell's Fourier transform, with the factor that keeps the FFT orthonormal."""
    nodes, weights = np.polynomial.legendre.leggauss(3 * count + 4)
    distances, frequencies = nodes * count / 2, np.pi * (np.arange(size) - size // 2) / size
    spectrum = np.cos(np.outer(frequencies, distances)) @ (weights * _bell(distances, count)[0])
    return math.sqrt(2) / (spectrum * count / 2)
