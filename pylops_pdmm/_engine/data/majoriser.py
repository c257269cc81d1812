"""The double loop's work on z, a batch of counts at a time. A response acts on every intensity."""

import numpy as np

from ..._core.arrays import Array, real_type
from ..._core.pdmm import best_z, update_z
from ..kernels.batch_data import BatchData
from ..kernels.likelihood import expected_counts, poisson_cost
from ..kernels.vectors import inner
from .batches import Batch
from .likelihood import BatchedLikelihood
from .whole_field import new_field


def _hold_skipped(z: Array, data: BatchData) -> Array:
    """With ``z = 1`` a measurement that is not valid pulls on nothing, and G need not change."""
    if data.skip is not None:
        np.copyto(z, 1, where=data.skip)
    return z


def dual_variable(likelihood: BatchedLikelihood, x: Array) -> Array:
    """``y / m`` for this process's counts, flat."""
    zeros = likelihood.domain.vectors.zeros
    parts = [zeros(source.values.shape, real_type(x.dtype)) for source in likelihood.sources]

    def kernel(field: Array, batch: Batch) -> float:
        data = batch.read()
        ratio = data.counts / expected_counts(field, data, likelihood.floor)
        parts[batch.part][batch.place] = _hold_skipped(ratio, data)
        return 0.0

    likelihood.total(x, kernel)
    return np.concatenate([part.ravel() for part in parts])


class BatchedMajoriser:
    """The core's `Majoriser`. It finds the change of z only if it ``measures`` that."""

    def __init__(self, likelihood: BatchedLikelihood, measures: bool) -> None:
        self._likelihood, self._measures, self._floor = likelihood, measures, likelihood.floor
        self._d, self._u = new_field(likelihood), new_field(likelihood)
        domain = likelihood.domain
        self.z = domain.vectors.zeros(likelihood.counts.values.shape, real_type(domain.dtype))

    def cost_at(self, x: Array) -> float:
        def kernel(field: Array, batch: Batch) -> float:
            self._u[batch.response.field_place] = field
            return poisson_cost(batch.response.effective(field), batch.read(), self._floor)

        return max(self._likelihood.total(x, kernel, raw=True), 0.0)

    def take_tangent(self) -> None:
        self._d, self._u = self._u, self._d

    def step_z(self, restart: bool) -> tuple[float, Array]:
        def kernel(field: Array, batch: Batch) -> Array:
            data, z, response = batch.read(), self.z[batch.place], batch.response
            d, u = self._d[response.field_place], self._u[response.field_place]
            if restart:
                new = best_z(data.counts, expected_counts(response.effective(d), data, self._floor))
            else:
                h, cross = response.intensity(d), response.apply((d.conj() * u).real)
                new = update_z(z, h, cross, data.counts, data.background + self._floor)
            np.multiply(d, response.spread(_hold_skipped(new, data) - 1), out=field)
            sizes = np.zeros(2)
            if self._measures:
                old = z.astype(np.float64)
                sizes[:] = inner(new - old, new - old), inner(old, old)
            z[...] = new
            return sizes

        (change, size), pull = self._likelihood.sweep(None, kernel)
        return float(np.sqrt(change / size)) if size else 0.0, pull
