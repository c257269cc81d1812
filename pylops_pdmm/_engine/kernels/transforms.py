"""Orthonormal FFTs into arrays that the caller owns.

The NumPy engine goes through ``scipy.fft``. A back end from ``set_global_backend`` reaches every
thread. One from a ``with set_backend`` block reaches only the caller's, so it makes all the
transforms only under ``limit_threads(1)``.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.fft

from ..._core.arrays import Array, Index
from ..machine.scratch import Scratch
from ..machine.threads import thread_count
from .engine import compilable


def fast_length(size: int) -> int:
    """The least length from ``size`` on whose prime factors every FFT here has butterflies for."""
    smooth = (2 * 3 * 5 * 7 * 11 * 13 * 17) ** size.bit_length()
    return next(length for length in itertools.count(size) if smooth % length == 0)


def transform(array: Array, axes: Sequence[int], *, inverse: bool = False) -> None:
    """Replace ``array``, which may be a strided view, by its FFT along ``axes``."""
    for axis in axes:
        transform_axis(array, array, axis, inverse)


@compilable
def transform_axis(source: Array, target: Array, axis: int, inverse: bool) -> None:
    """The FFT of ``source`` along ``axis``, in ``target``. The longer of them sets its length.

    So a short source is padded with zeros, and a short target takes the first values. The shorter
    may be the beginning of the longer, and ``source`` may be overwritten.
    """
    head = (slice(None),) * axis
    given, wanted = source.shape[axis], target.shape[axis]
    work = source if given > wanted else target
    if work is not source:
        _assign(work[*head, :given], source)
        work[*head, given:] = 0
    function = scipy.fft.ifftn if inverse else scipy.fft.fftn
    result = function(work, axes=[axis], norm="ortho", overwrite_x=True, workers=thread_count())
    _assign(target, result[*head, :wanted])


def _assign(target: Array, values: Array) -> None:
    if values.strides != target.strides or not np.may_share_memory(values, target):
        target[...] = values


@compilable
def real_transform(values: Array, buffer: Scratch) -> Array:
    """The first half of the FFT of real ``values`` along axis 1. They may be overwritten."""
    return scipy.fft.rfft(values, axis=1, norm="ortho", workers=thread_count())


@compilable
def real_inverse(spectrum: Array, buffer: Array) -> Array:
    """The inverse of `real_transform`, in the shape of ``buffer`` and perhaps in its place."""
    return scipy.fft.irfft(spectrum, buffer.shape[1], axis=1, norm="ortho", workers=thread_count())


def _mirror_pieces(ndim: int) -> list[tuple[Index, Index]]:
    """Along the later axes, frequency 0 stays where it is and the others change places."""
    sides = [((slice(1), slice(1)), (slice(1, None), slice(None, 0, -1)))] * (ndim - 2)
    return [
        (tuple(there for there, _ in side), tuple(here for _, here in side))
        for side in itertools.product(*sides)
    ]


@compilable
def reflect(rows: Array, mirror: Array) -> None:
    """Fill ``mirror`` with the rows of a real image's spectrum that lie opposite ``rows``."""
    for there, here in _mirror_pieces(rows.ndim):
        np.conjugate(rows[:, ::-1, *here], out=mirror[:, :, *there])


@compilable
def fold(rows: Array, mirror: Array) -> None:
    """Replace ``rows`` by their mean with the reflected ``mirror``, which may be overwritten."""
    np.conjugate(mirror, out=mirror)
    for there, here in _mirror_pieces(rows.ndim):
        rows[:, ::-1, *here] += mirror[:, :, *there]
    rows *= 0.5
