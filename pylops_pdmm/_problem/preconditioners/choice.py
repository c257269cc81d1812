"""The Gram solve that suits some measurements."""

import numpy as np

from ..._engine.data.measurements import Measurements
from .columns import ColumnGram, of_columns
from .routes import Gram
from .transmission import TransmissionGram


def gram_for(measurements: Measurements, route: str) -> Gram:
    """That of one problem, of columns that share a support, or of a sample behind ``phase``."""
    support, columns = measurements.domain.support, measurements.domain.columns
    if measurements.transmission is not None:
        return TransmissionGram(measurements)
    if columns == 1 or (
        support is not None and np.ptp(1 * support.reshape(-1, columns), axis=1).any()
    ):
        return Gram(measurements, route)
    return ColumnGram(measurements, Gram(of_columns(measurements, [0]), route))
