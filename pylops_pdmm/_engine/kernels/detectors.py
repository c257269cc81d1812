"""What a detector does to a block: adding intensities over bins, and storing them in its units."""

from typing import Any

import numpy as np

from ..._core.arrays import Array, Shape, abs2
from .engine import compilable


def _split(values: Array, factors: Shape) -> Array:
    """A view in which each axis is two: the bin, and the place within it."""
    pairs = [(size // factor, factor) for size, factor in zip(values.shape, factors, strict=True)]
    return values.reshape([length for pair in pairs for length in pair])


def sum_bins(values: Array, factors: Shape) -> Array:
    """The sum over each bin."""
    for axis, factor in enumerate(factors):
        if factor > 1:  # Adding a few slices beats reducing along a short axis.
            first, *others = (
                values[(slice(None),) * axis + (slice(k, None, factor),)] for k in range(factor)
            )
            values = sum(others, first + 0)
    return values if max(factors) > 1 else values.copy()


def repeat_bins(values: Array, factors: Shape) -> Array:
    """The adjoint of `sum_bins`."""
    for axis, factor in enumerate(factors):
        values = np.repeat(values, factor, axis)
    return values


@compilable
def binned_intensity(field: Array, factors: Shape) -> Array:
    """``|field|**2``, summed over each bin."""
    return sum_bins(abs2(field), factors)


@compilable
def scale_bins(field: Array, values: Array, others: Any, factors: Shape) -> None:
    """Multiply each bin of ``field`` by its entries in ``values`` and ``others``, or a number."""
    values = values * others
    bins = _split(field, factors)
    bins *= values.reshape([length for size in values.shape for length in (size, 1)])


@compilable
def binned_amplitude(field: Array, factors: Shape) -> tuple[Array, Array]:
    """The root of `binned_intensity`, and its inverse."""
    return amplitude_of(binned_intensity(field, factors))


def amplitude_of(intensity: Array) -> tuple[Array, Array]:
    """The root, in place, and its inverse. That of zero is large, but finite."""
    root = np.sqrt(intensity, out=intensity)
    return root, 1 / np.maximum(root, np.finfo(root.dtype).tiny ** 0.5)


@compilable
def calibrate(values: Array, offset: Any, gain: Any, variance: Any, out: Array) -> None:
    """From stored values to photons plus the read noise's variance, not below zero."""
    np.subtract(values, offset, out=out, dtype=out.dtype, casting="unsafe")
    out /= gain
    out += variance
    np.maximum(out, 0, out=out)
