"""Each view of a stack, moved by its own fraction of a pixel, in the Fourier domain.

A view is padded first, so that nothing wraps around. Beyond each edge it goes on at that edge's
value, as a sample that is taller than the camera does. Further out the two edges blend.
"""

import functools

import numpy as np
import scipy.fft

from ..._core.arrays import Array, Shape, complex_type
from ..._engine.machine.threads import thread_count

#: Each edge is continued for this share of the side, and the blend is at least so many pixels long.
_REACH, _BLEND = 0.25, 8


@functools.cache
def _blend(size: int) -> Array:
    """For each pixel of the padding, the share of the first edge in it."""
    reach = round(_REACH * size)
    length = scipy.fft.next_fast_len(size + 2 * reach + _BLEND, real=True) - size
    return np.sin(np.pi / 2 * np.interp(np.arange(length), [reach, length - reach], [0, 1])) ** 2


class Shifts:
    """The map that moves real views, of ``shape``, by ``moves`` of (rows, columns) or (columns)."""

    def __init__(self, shape: Shape, moves: Array, dtype: np.dtype[np.floating]) -> None:
        self._shape, self._axes = shape, tuple(range(3 - moves.shape[1], 3))
        self._lengths = [shape[axis] + len(_blend(shape[axis])) for axis in self._axes]
        self._rates, self._ramps = [], []
        for axis, length, move in zip(self._axes, self._lengths, moves.T, strict=True):
            cycles = np.fft.rfftfreq(length) if axis == 2 else np.fft.fftfreq(length)
            self._rates.append(rate := -2 * np.pi * cycles)
            ramp = np.exp(1j * np.outer(move, rate)).astype(complex_type(dtype))
            self._ramps.append(np.expand_dims(ramp, 3 - axis))

    def _transformed(self, views: Array) -> Array:
        return scipy.fft.rfftn(views, self._lengths, self._axes, workers=thread_count())

    def _back(self, spectrum: Array) -> Array:
        return scipy.fft.irfftn(spectrum, self._lengths, self._axes, workers=thread_count())

    def spectrum(self, views: Array) -> Array:
        """That of the moved ``views``, with their padding."""
        for axis in self._axes:
            first, last = views.take([0], axis), views.take([-1], axis)
            shares = _blend(self._shape[axis]).astype(views.dtype).reshape(-1, *(1,) * (2 - axis))
            views = np.concatenate([views, last + shares * (first - last)], axis)
        spectrum = self._transformed(views)
        for ramp in self._ramps:
            spectrum *= ramp
        return spectrum

    def views(self, spectrum: Array) -> Array:
        """The moved views, from their `spectrum`."""
        return self._back(spectrum)[:, : self._shape[1], : self._shape[2]]

    def pulled_back(self, gradient: Array, spectrum: Array | None = None) -> tuple[Array, Array]:
        """The gradients in the moves, given the ``spectrum``, and in the unmoved views."""
        own, slopes = self._transformed(gradient), np.zeros((len(gradient), len(self._axes)))
        if spectrum is not None:
            # Parseval's sum. Each column but the first and Nyquist's stands for two.
            rates = self._rates[-1]
            counts = np.where((rates == 0) | np.isclose(rates, -np.pi), 1, 2) / np.prod(
                self._lengths
            )
            products = own.imag * spectrum.real - own.real * spectrum.imag
            slopes[:, -1] = products.sum(axis=1, dtype=float) @ (counts * rates)
            if len(self._axes) > 1:
                slopes[:, 0] = products @ counts.astype(products.dtype) @ self._rates[0]
        for ramp in self._ramps:
            own *= ramp.conj()
        views = self._back(own)
        for axis in self._axes:
            lines, size = np.moveaxis(views, axis, -1), self._shape[axis]
            to_the_first = lines[..., size:] @ _blend(size).astype(views.dtype)
            lines[..., size - 1] += lines[..., size:].sum(axis=-1) - to_the_first
            lines[..., 0] += to_the_first
            views = np.moveaxis(lines[..., :size], -1, axis)
        return slopes, views
