"""The Gram solve for many right-hand sides: that of one column, applied to them all at once."""

import numpy as np

from .._core.arrays import Array
from .._core.domain import Domain
from .._data.measurements import Measurements
from .preconditioners import Diagonal, Metric
from .routes import Gram


class ByColumn(Metric):
    """``base`` on each column."""

    def __init__(self, base: Metric, domain: Domain) -> None:
        self.domain, self._base = domain, base

    def apply(self, vector: Array) -> Array:
        return self._base.on_columns(vector.reshape(-1, self.domain.columns), False).ravel()

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        return self._base.on_columns(vector.reshape(-1, self.domain.columns), True).ravel()

    def nbytes(self) -> int:
        return self._base.nbytes()


class ColumnGram(Gram):
    """``G`` for columns that share their support. ``single`` is that of one of them."""

    def __init__(self, measurements: Measurements, single: Gram) -> None:
        self._measurements, self._domain, self.single = measurements, measurements.domain, single
        self.route, self.forced, self.mean = single.route, single.forced, single.mean
        self.seen = np.repeat(single.seen, self._domain.columns)
        self.diagonal = np.repeat(single.diagonal, self._domain.columns)
        self._exact = {}

    def _repeated(self, base: Metric) -> Metric:
        return self.diagonal_metric if isinstance(base, Diagonal) else ByColumn(base, self._domain)

    def _build(self, damped: bool) -> Metric:
        if self.route == "lsqr":
            return super()._build(damped)
        return self._repeated(self.single.exact(damped))

    def approximate(self, damped: bool = False) -> Metric:
        # One factorisation serves every column, so it is always worth making.
        if self.route == "cholesky":
            return self.exact(damped)
        return self._repeated(self.single.approximate(damped))

    @property
    def uneven(self) -> bool:
        return self.single.uneven


def gram_for(measurements: Measurements, route: str) -> Gram:
    """The Gram solve that suits ``measurements``."""
    support, columns = measurements.domain.support, measurements.domain.columns
    if columns == 1 or (
        support is not None and np.ptp(1 * support.reshape(-1, columns), axis=1).any()
    ):
        return Gram(measurements, route)
    return ColumnGram(measurements, Gram(measurements.of_columns([0]), route))
