"""Orthonormal FFTs in place, through ``scipy.fft``.

A back end from ``set_global_backend`` reaches every thread. One from a ``with set_backend`` block
reaches only the caller's, so it makes all the transforms only under ``limit_threads(1)``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from .._core.arrays import Array, Shape, complex_type
from .._core.threads import thread_count


def field_type(dtype: DTypeLike) -> np.dtype[Any]:
    """The checked ``dtype`` argument of a Fourier operator."""
    if np.dtype(dtype) not in (np.complex64, np.complex128):
        raise ValueError(
            f'dtype must be "complex64" or "complex128", got {np.dtype(dtype)}. '
            'For a real image, pass constraint="real" to the solver.'
        )
    return np.dtype(dtype)


def transform(array: Array, axes: Sequence[int], *, inverse: bool = False) -> None:
    """Replace ``array``, which may be a strided view, by its FFT along ``axes``."""
    if axes:
        function = scipy.fft.ifftn if inverse else scipy.fft.fftn
        result = function(array, axes=axes, norm="ortho", overwrite_x=True, workers=thread_count())
        if result.strides != array.strides or not np.may_share_memory(result, array):
            array[...] = result


def centring_ramp(dims: Shape, nffts: Shape, dtype: DTypeLike) -> Array:
    """The factor on the input of an FFT that has the effect of ``fftshift`` on its output."""
    ramp = np.ones((), complex_type(dtype))
    for size, nfft in zip(dims, nffts, strict=True):
        steps = np.arange(size)
        turns = steps * (nfft // 2) % nfft / nfft
        factor = np.exp(2j * np.pi * turns) if nfft % 2 else 1 - 2 * (steps % 2)
        ramp = np.multiply.outer(ramp, factor.astype(ramp.dtype))
    return ramp
