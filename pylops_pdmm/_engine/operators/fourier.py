"""What the Fourier operators share: their types, and the centring of their frames."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..._core.arrays import Array, Shape, complex_type


def field_type(dtype: DTypeLike) -> np.dtype[Any]:
    """The checked ``dtype`` argument of a Fourier operator."""
    if np.dtype(dtype) not in (np.complex64, np.complex128):
        raise ValueError(
            f'dtype must be "complex64" or "complex128", got {np.dtype(dtype)}. '
            'For a real image, pass constraint="real" to the solver.'
        )
    return np.dtype(dtype)


def centring_ramp(dims: Shape, nffts: Shape, dtype: DTypeLike) -> Array:
    """The factor on the input of an FFT that has the effect of ``fftshift`` on its output."""
    ramp = np.ones((), complex_type(np.dtype(dtype)))
    for size, nfft in zip(dims, nffts, strict=True):
        steps = np.arange(size)
        turns = steps * (nfft // 2) % nfft / nfft
        factor = np.exp(2j * np.pi * turns) if nfft % 2 else 1 - 2 * (steps % 2)
        ramp = np.multiply.outer(ramp, factor.astype(ramp.dtype))
    return ramp


def opposite(spectrum: Array) -> Array:
    """The values at the negatives of the frequencies."""
    return np.roll(np.flip(spectrum), 1, tuple(range(spectrum.ndim)))
