"""The hot loops of a scan, on a batch of waves with the axes (frame, mode, row, column).

Waves that all frames share have one frame. Their gradient has one too, and is the sum over the
batch. The ``out`` of a gradient is the given gradient itself, unless it is such a sum.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array, Index, Shape
from ..._engine.kernels.engine import compilable
from ..._engine.kernels.transforms import transform


def _windows(image: Array, corners: Array, shape: Shape) -> list[Array]:
    return [image[i : i + shape[-2], j : j + shape[-1]] for i, j in corners.tolist()]


def _store(values: Array, out: Array) -> None:
    out[...] = values if len(out) == len(values) else values.sum(axis=0)


@compilable
def transform_waves(
    waves: Array, before: Array | None, inverse: bool, after: Array | None, and_back: bool
) -> None:
    """In place: a factor, an FFT, another factor and, if ``and_back``, the opposite FFT."""
    if before is not None:
        waves *= before
    transform(waves, (2, 3), inverse=inverse)
    if after is not None:
        waves *= after
    if and_back:
        transform(waves, (2, 3), inverse=not inverse)


@compilable
def times_windows(waves: Array, image: Array, corners: Array, out: Array) -> None:
    """Each frame's waves times its window of ``image``."""
    # Copying the windows and then multiplying beats multiplying strided views.
    for result, window in zip(out, _windows(image, corners, out.shape), strict=True):
        result[...] = window
    out *= waves


@compilable
def times_windows_back(
    gradient: Array, waves: Array, image: Array, corners: Array, sums: Array, out: Array | None
) -> None:
    """Add the gradient in ``image`` to ``sums``, and put the one in ``waves`` in ``out``."""
    own = gradient * waves.conj()
    for modes, window in zip(own, _windows(sums, corners, own.shape), strict=True):
        for mode in modes:
            window += mode
    if out is not None:
        gradient *= np.conjugate(_windows(image, corners, own.shape))[:, None]
        _store(gradient, out)


@compilable
def times_ramps(waves: Array, down: Array, across: Array, out: Array) -> None:
    """Each frame's waves times its factor on each row, and its factor on each column."""
    np.multiply(waves, down[:, None, :, None] * across[:, None, None, :], out=out)


@compilable
def times_ramps_back(
    gradient: Array, waves: Array | None, down: Array, across: Array, out: Array
) -> tuple[Array, ...]:
    """Put the gradient in the waves in ``out``. Given ``waves``, return those in the factors."""
    own = None if waves is None else (gradient * waves.conj()).sum(axis=1)
    gradient *= (down[:, None, :, None] * across[:, None, None, :]).conj()
    _store(gradient, out)
    if own is None:
        return ()
    return (own @ across.conj()[..., None])[..., 0], (down.conj()[:, None] @ own)[:, 0]


@compilable
def spread_over_windows(frames: Array, weights: Array, corners: Array, image: Array) -> None:
    """Add each of ``frames``, or a single one, times its weight to its window of ``image``."""
    for number, window in enumerate(_windows(image, corners, frames.shape)):
        window += frames[number % len(frames)] * weights[number]


@compilable
def window_sums(image: Array, corners: Array, weights: Array) -> tuple[Array, Array]:
    """The sum of the windows of a real ``image``, and each one's inner product with ``weights``."""
    whole, products = np.zeros_like(weights), np.zeros(len(corners))
    for number, window in enumerate(_windows(image, corners, weights.shape)):
        whole += window
        products[number] = np.einsum("ij,ij", window, weights)
    return whole, products


class Taps(NamedTuple):
    """How to interpolate each window from an image on a grid of half pixels.

    Such an image has the axes (row of half pixels, even or odd column, column), so that the points
    of a window's row are neighbours in memory.
    """

    #: For each window, the first row and column of half pixels that it reads.
    starts: Array
    #: For each window: the weights of that row and the following ones, then those of the columns,
    #: then the derivatives of both in the window's position. Their number is a multiple of six.
    weights: Array


def _tapped(fine: Array, start: Array, count: int, shape: Shape) -> tuple[list[Array], list[Index]]:
    """The rows of ``fine`` under each tap, and the columns under each."""
    top, left = start.tolist()
    span = slice(left // 2, left // 2 + shape[1] + count // 2)
    rows = [fine[top + k : top + k + 2 * shape[0] : 2, :, span] for k in range(count)]
    halves = [divmod(left % 2 + k, 2) for k in range(count)]
    columns: list[Any] = [np.s_[:, odd, first : first + shape[1]] for first, odd in halves]
    return rows, columns


def _window(fine: Array, start: Array, down: Array, across: Array, shape: Shape) -> Any:
    rows, columns = _tapped(fine, start, len(down), shape)
    lines: Any = sum(weight * part for weight, part in zip(down, rows, strict=True))
    return sum(weight * lines[at] for weight, at in zip(across, columns, strict=True))


@compilable
def interpolate_windows(fine: Array, taps: Taps, out: Array) -> None:
    """The windows, first down and then across."""
    for window, start, (down, across, _, _) in zip(out, *taps, strict=True):
        window[...] = _window(fine, start, down, across, window.shape)


@compilable
def interpolate_windows_back(
    gradients: Array, fine: Array | None, taps: Taps, sums: Array
) -> Array:
    """Add the gradient in ``fine`` to ``sums``. Return the one in the positions, given ``fine``."""
    slopes = np.zeros((len(gradients), 2))
    for gradient, slope, start, weights in zip(gradients, slopes, *taps, strict=True):
        rows, columns = _tapped(sums, start, weights.shape[1], gradient.shape)
        lines = np.zeros_like(rows[0])
        for weight, place in zip(weights[1], columns, strict=True):
            lines[place] += weight * gradient
        for weight, part in zip(weights[0], rows, strict=True):
            part += weight * lines
        if fine is not None:
            for axis, (down, across) in enumerate((weights[[2, 1]], weights[[0, 3]])):
                change = _window(fine, start, down, across, gradient.shape)
                slope[axis] = np.vdot(change, gradient).real
    return slopes
