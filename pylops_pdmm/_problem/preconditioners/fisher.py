"""The metric for a penalty or a bound, where a diagonal one would be slow.

G is the curvature of the cost only if the counts see all changes of the field alike. Behind a
hologram or a sample's phase they do not, and the Fisher information at x is estimated instead.
"""

import numpy as np

from ..._core.arrays import Array
from ..._core.metric import Diagonal
from ..._engine.data.batches import Batch
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.data.signs import RandomSigns
from ..._engine.kernels.likelihood import expected_counts
from .circulant import TEST_VECTORS, CirculantEstimate, circulant_estimate


def fisher_draw(model: BatchedLikelihood, x: Array, number: int = 0) -> Array:
    """Noise whose covariance is the Fisher information at ``x``. It takes a sweep."""
    signs = RandomSigns(model, number)

    def noise(field: Array, batch: Batch) -> float:
        data = batch.read()
        field *= data.clear(np.sqrt(2 / expected_counts(field, data, model.floor))) * signs(batch)
        return 0.0

    return model.sweep(x, noise)[1]


def fisher_estimate(
    likelihood: BatchedLikelihood, diagonal: Diagonal, x: Array
) -> CirculantEstimate | None:
    """The Fisher information at ``x`` in a basis of waves, unless that is nearly flat."""
    # The estimate takes a complex draw to have the variance of both its parts together.
    factor = (1 + likelihood.domain.is_complex) ** -0.5
    draws = (factor * fisher_draw(likelihood, x, number) for number in range(TEST_VECTORS))
    return circulant_estimate(diagonal, draws, about=x)
