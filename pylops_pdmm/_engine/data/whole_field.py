"""The field as one array, for solvers that keep arrays of the data's size, in one process."""

import numpy as np

from ..._core.arrays import Array
from .measurements import Measurements
from .response import BlockResponse


def new_field(measurements: Measurements) -> Array:
    """Zeros in the shape and type of ``A x``."""
    blocks = measurements.parts[0].blocks
    return np.zeros(blocks.dimsd, blocks.dtype)


def forward(measurements: Measurements, x: Array) -> Array:
    """``A x``; behind a response, with its rows scaled so that their Gram matrix is G."""
    measurements.spend(1)
    return _rows_scaled(measurements, measurements.parts[0].blocks.forward(x))


def adjoint(measurements: Measurements, field: Array) -> Array:
    """The adjoint of `forward`, in the allowed subspace."""
    measurements.spend(1)
    image = measurements.parts[0].blocks.adjoint(_rows_scaled(measurements, field))
    return measurements.domain.restrict(image)


def _rows_scaled(measurements: Measurements, field: Array) -> Array:
    blocks, _, response = measurements.parts[0]
    if response is None:
        return field
    whole = BlockResponse(response, (slice(0, blocks.dimsd[0]),))
    return field.reshape(blocks.dimsd) * np.sqrt(whole.weights(field.real.dtype))
