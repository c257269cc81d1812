"""The transfer function of free space."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array, Shape


class FreeSpace(NamedTuple):
    """What a transfer function depends on, beside the distance."""

    wavelength: float
    pixels: tuple[float, ...]
    exact: bool

    @classmethod
    def from_array(cls, values: Array) -> "FreeSpace":
        """The inverse of `as_array`."""
        return cls(float(values[0]), tuple(values[1:-1].tolist()), bool(values[-1]))

    def as_array(self) -> Array:
        """Its numbers, as one setting."""
        return np.array([self.wavelength, *self.pixels, self.exact])

    def sines(self, shape: Shape) -> Sequence[Array]:
        """The sine of each plane wave's angle, along each axis."""
        sines = (self.wavelength * f for f in map(np.fft.fftfreq, shape, self.pixels))
        return np.meshgrid(*sines, indexing="ij", sparse=True)

    def rates(self, shape: Shape) -> tuple[Array, Array]:
        """The phase that each plane wave gains in a unit of length, and whether it propagates."""
        squares = np.asarray(sum(sine**2 for sine in self.sines(shape)))
        # The cosine less one, in a form that does not cancel at X-ray wavelengths.
        lag = -squares / (1 + np.sqrt(np.maximum(1 - squares, 0)) if self.exact else 2)
        return 2 * np.pi / self.wavelength * lag, (squares <= 1) | (not self.exact)

    def transfer(
        self, shape: Shape, distance: float, dtype: np.dtype[Any], move: Any = 0.0
    ) -> Array:
        """The transfer function. It also moves the image by ``move`` pixels."""
        moves = np.broadcast_to(move, len(shape))
        phases = [rate * step for rate, step in zip(sideways_rates(shape), moves, strict=True)]
        if self.exact:
            rates, propagates = self.rates(shape)
            return (np.exp(1j * (distance * rates + sum(phases))) * propagates).astype(dtype)
        lags = (np.pi / self.wavelength * distance * sine**2 for sine in self.sines(shape))
        factors = (
            np.exp(1j * (p - lag)).astype(dtype) for p, lag in zip(phases, lags, strict=True)
        )
        return functools.reduce(np.multiply, factors)


def sideways_rates(shape: Shape) -> Sequence[Array]:
    """The phase that each plane wave gains in a move of one pixel, along each axis."""
    return np.meshgrid(*(-2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij", sparse=True)
