"""Faults that leave no misfit, and show only in the estimate itself."""

import math

from .._core.arrays import Array
from .._data.measurements import Measurements
from .._kernels.vectors import inner

SHIFTED = (
    "The estimate changes sign from pixel to pixel, as it does when the frames are centred and the "
    "operator's are not, or the reverse: check fftshift=."
)
#: Neighbours in a checkerboard correlate by at least this much, negatively, and by at least this
#: many standard deviations of a chance correlation.
_CHECKERBOARD, _CHECKERBOARD_SIGMAS = 0.3, 6


def looks_shifted(measurements: Measurements, image: Array) -> bool:
    """Whether ``image`` changes sign from each pixel to the next, along every axis.

    With a Fourier operator, such an x fits frames that are centred the wrong way perfectly well.
    """
    if not measurements.parts[0].blocks.fourier:
        return False
    correlation = max(_CHECKERBOARD, _CHECKERBOARD_SIGMAS / math.sqrt(image.size))
    flat, limit = image.ravel(), correlation * inner(image, image)
    strides = [math.prod(image.shape[a + 1 :]) for a, size in enumerate(image.shape) if size > 1]
    return bool(strides) and all(inner(flat[n:], flat[:-n]) < -limit for n in strides)
