"""The sweeps that take nearly all the time on a dense matrix, each reading it once."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.arrays import Array, complex_type, real_type, spans
from ..._core.domain import Domain
from ..kernels.batch_data import BatchData
from ..kernels.dense import WEIGHTED, sweep_rows
from ..machine.threads import run_lanes, thread_count
from .counts import Counts

#: With fewer bytes for each thread, waking it takes about as long as its share.
_LEAST_BYTES = 2**22
_NO_COPY = np.empty((0, 0), np.float32)


class DenseSweeps:
    """Those of a C-ordered ``matrix`` and its ``counts``, for an x in ``domain``."""

    def __init__(self, matrix: Array, counts: Counts, domain: Domain) -> None:
        self._rows = matrix.view(real_type(matrix.dtype))
        self._is_complex, self._domain = matrix.dtype.kind == "c", domain
        lanes = max(min(thread_count(), matrix.nbytes // _LEAST_BYTES), 1)
        self._runs = spans(len(matrix), -(-len(matrix) // lanes))
        data = counts.read((slice(None),))

        def whole(values: Any, dtype: Any = self._rows.dtype) -> Array:
            return np.full(counts.values.shape, values, dtype).ravel()

        skip = whole(False if data.skip is None else data.skip, bool)
        values, background = whole(data.counts), whole(data.background)
        self._data = [BatchData(values[run], background[run], skip[run]) for run in self._runs]

    def weighted(self, weights: Callable[[BatchData], Array]) -> list[BatchData]:
        """The data for the form `WEIGHTED`."""
        dtype = self._rows.dtype
        return [replace(data, counts=weights(data).astype(dtype)) for data in self._data]

    def sweep(
        self, x: Array, form: int, floor: float = 0.0, data: Sequence[BatchData] = ()
    ) -> tuple[float, Array]:
        """The cost and the adjoint, in a ``form`` of `sweep_rows`."""
        cost, sums = self._sums(x, data or self._data, floor, form, 2, _NO_COPY)
        return cost, self._image(sums)

    def survey(self, x: Array, copies: bool) -> tuple[Array, Array, Array | None]:
        """``G x``, the diagonal of G and, if it ``copies``, the matrix in single precision."""
        single = np.empty(self._rows.shape, np.float32) if copies else _NO_COPY
        ones = self.weighted(lambda data: np.ones_like(data.counts))
        sums = self._sums(x, ones, 0.0, WEIGHTED, 3, single)[1]
        copy = (single.view(np.complex64) if self._is_complex else single) if copies else None
        return self._image(sums[:2]), sums[2].reshape(x.size, -1).sum(axis=1), copy

    def _sums(
        self, x: Array, data: Sequence[BatchData], floor: float, form: int, count: int, copy: Array
    ) -> tuple[float, Array]:
        factors = self._factors(x)

        def lane(k: int) -> tuple[float, Array]:
            # Made here, so that no two threads write to one cache line.
            run, sums = self._runs[k], np.zeros((count, factors.shape[1]), factors.dtype)
            return sweep_rows(self._rows[run], factors, data[k], floor, form, sums, copy[run]), sums

        (cost, sums), *others = run_lanes(lane, len(self._runs))
        for share, more in others:
            cost, sums = cost + share, np.add(sums, more, out=sums)
        return cost, sums

    def _factors(self, x: Array) -> Array:
        factors = np.empty((2, self._rows.shape[1]), self._rows.dtype)
        if self._is_complex:
            conjugate, turned = factors.view(complex_type(factors.dtype))
            np.multiply(np.conjugate(x, out=conjugate), 1j, out=turned)
        else:
            factors[0], factors[1] = x.real, x.imag
        return factors

    def _image(self, sums: Array) -> Array:
        real, imaginary = sums.view(complex_type(sums.dtype)).conj() if self._is_complex else sums
        return self._domain.restrict(real + 1j * imaginary)
