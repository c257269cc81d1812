"""Orthonormal FFTs in place, through whichever back end ``scipy.fft`` is set to."""

import inspect
import traceback
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import DTypeLike

from .._core.arrays import CHUNK, Array, Shape, complex_type
from .._core.threads import run_lanes, thread_count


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


class _Witness:
    """An array-like that notes which back ends are at work when it is read."""

    backends: object = "unread"

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        self.backends = [
            frame.f_code
            for frame, _ in traceback.walk_stack(inspect.currentframe())
            if frame.f_code.co_name == "__ua_function__"
            and not frame.f_globals.get("__name__", "").startswith("scipy.")
        ]
        return np.ones(2, dtype or complex)


def _own_backends(_: int = 0) -> object:
    """What answers an FFT in this thread besides SciPy; empty if nothing does."""
    witness = _Witness()
    with suppress(Exception):  # A back end may insist on a real array, which marks it as well.
        scipy.fft.fftn(witness)
    return witness.backends


def fft_lanes(elements: int) -> int:
    """The threads that may call ``scipy.fft`` in a sweep over this many measurements.

    A back end from ``set_global_backend`` holds in every thread. One from a ``set_backend`` block
    holds in the caller's alone, and SciPy has no public way to hand it on. Then the caller makes
    every transform itself, and the back end is offered the cores as ``workers``.
    """
    lanes = thread_count() if elements > CHUNK else 1
    if lanes > 1 and (mine := _own_backends()) and mine != run_lanes(_own_backends, 2)[1]:
        return 1
    return lanes
