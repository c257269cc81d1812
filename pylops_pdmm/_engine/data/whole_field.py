"""The field as one array, for solvers that keep arrays of the data's size, in one process."""

import numpy as np

from ..._core.arrays import Array
from .likelihood import BatchedLikelihood
from .response import BlockResponse


def new_field(likelihood: BatchedLikelihood) -> Array:
    """Zeros in the shape and type of ``A x``."""
    blocks = likelihood.operator
    return likelihood.domain.vectors.zeros(blocks.dimsd, blocks.dtype)


def forward(likelihood: BatchedLikelihood, x: Array) -> Array:
    """``A x``; behind a response, with its rows scaled so that their Gram matrix is G."""
    likelihood.spend(1)
    return _rows_scaled(likelihood, likelihood.operator.forward(x))


def adjoint(likelihood: BatchedLikelihood, field: Array) -> Array:
    """The adjoint of `forward`, in the allowed subspace."""
    likelihood.spend(1)
    image = likelihood.operator.adjoint(_rows_scaled(likelihood, field))
    return likelihood.domain.restrict(image)


def _rows_scaled(likelihood: BatchedLikelihood, field: Array) -> Array:
    blocks, response = likelihood.operator, likelihood.responses[0]
    if response is None:
        return field
    whole = BlockResponse(response, (slice(0, blocks.dimsd[0]),))
    return field.reshape(blocks.dimsd) * np.sqrt(whole.weights(field.real.dtype))
