"""SciPy's transforms on a device. The standard has only the FFT, so the others are made from it.

The cosine transform of a line is the FFT of its even elements followed by its odd ones in reverse,
times a phase (Makhoul, 1980). The sine transform is that of the line with every second sign
changed, in reverse.
"""

import functools
from typing import Any

import numpy as np

from ..._core.arrays import complex_type
from .array import moved_to
from .device import Device


@functools.lru_cache(maxsize=16)
def _tables(size: int, device: Device, dtype: np.dtype[Any]) -> list[Any]:
    k = np.arange(size)
    order = np.concatenate([k[::2], k[1::2][::-1]])
    phases = np.exp(-0.5j * np.pi * k / size) * np.where(k, 0.5**0.5, 0.5)
    indices = [moved_to(device, places) for places in (order, np.argsort(order), -k % size)]
    return [*indices, *(moved_to(device, v, dtype) for v in (phases, (-1) ** k))]


def _along(image: Any, axis: int, is_sine: bool, is_inverse: bool) -> Any:
    size, dtype = image.shape[axis], complex_type(image.dtype)
    order, back, opposite, *factors = _tables(size, image.device, dtype)
    phases, signs = (f.reshape(size, *[1] * (image.ndim - 1 - axis)) for f in factors)
    if is_inverse:
        image = np.flip(image, axis=axis) if is_sine else image
        waves = image * phases.conj() + (image * phases).take(opposite, axis)
        lines = np.fft.ifftn(waves, None, [axis], "ortho").take(back, axis)
        return lines * signs if is_sine else lines
    waves = np.fft.fftn(
        (image * signs if is_sine else image).take(order, axis), None, [axis], "ortho"
    )
    lines = waves * phases + waves.take(opposite, axis) * phases.conj()
    return np.flip(lines, axis=axis) if is_sine else lines


def transformed(name: str, image: Any) -> Any:
    """``scipy.fft``'s orthonormal transform of that ``name``, such as ``idctn``, along all axes."""
    if "fft" in name:
        return getattr(np.fft, name)(image, norm="ortho")
    result = image
    for axis in range(image.ndim):
        result = _along(result, axis, "dst" in name, name.startswith("i"))
    return result if image.dtype.kind == "c" else result.real.copy()
