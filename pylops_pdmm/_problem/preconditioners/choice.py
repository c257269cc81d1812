"""The Gram solve that suits some measurements."""

import numpy as np

from ..._engine.data.likelihood import BatchedLikelihood
from .columns import ColumnGram, of_columns
from .routes import Gram
from .transmission import TransmissionGram


def gram_for(likelihood: BatchedLikelihood, route: str) -> Gram:
    """That of one problem, of columns that share a support, or of a sample behind ``phase``."""
    support, columns = likelihood.domain.support, likelihood.domain.columns
    if likelihood.transmission is not None:
        return TransmissionGram(likelihood)
    if columns == 1 or (
        support is not None and np.ptp(1 * support.reshape(-1, columns), axis=1).any()
    ):
        return Gram(likelihood, route)
    return ColumnGram(likelihood, Gram(of_columns(likelihood, [0]), route))
