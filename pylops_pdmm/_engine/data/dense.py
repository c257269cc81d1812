"""The sweeps that take nearly all the time on a dense matrix, each reading it once."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._core.arrays import Array, complex_type, real_type, spans
from ..._core.domain import Domain
from ..kernels.batch_data import BatchData
from ..kernels.dense import survey_rows, sweep_rows
from ..machine.threads import run_lanes, thread_count
from .counts import Counts

#: With fewer bytes for each thread, waking it takes about as long as its share.
_LEAST_BYTES = 2**21


class DenseSweeps:
    """Those of a C-ordered ``matrix`` and its ``counts``, for an x in ``domain``."""

    def __init__(self, matrix: Array, counts: Counts, domain: Domain) -> None:
        self._rows = matrix.view(real_type(matrix.dtype))
        self._is_complex, self._domain = matrix.dtype.kind == "c", domain
        lanes = max(min(thread_count(), matrix.nbytes // _LEAST_BYTES), 1)
        self._runs = spans(len(matrix), -(-len(matrix) // lanes))
        data, shape = counts.read((slice(None),)), counts.values.shape

        def own(values: Any, run: slice) -> Any:
            return np.broadcast_to(values, shape).ravel()[run].copy() if np.ndim(values) else values

        self._data = [
            BatchData(*(own(values, run) for values in (data.counts, data.background, data.skip)))
            for run in self._runs
        ]

    def _factors(self, x: Array) -> Array:
        factors = np.empty((2, self._rows.shape[1]), self._rows.dtype)
        if self._is_complex:
            paired = factors.view(complex_type(factors.dtype))
            paired[0], paired[1] = x.conj(), 1j * x.conj()
        else:
            factors[0], factors[1] = x.real, x.imag
        return factors

    def _image(self, sums: Array) -> Array:
        real, imaginary = sums.view(complex_type(sums.dtype)).conj() if self._is_complex else sums
        return self._domain.restrict(real + 1j * imaginary)

    def sweep(
        self, x: Array, form: int, floor: float = 0.0, weights: Sequence[Array] = ()
    ) -> tuple[float, Array]:
        """The cost and the adjoint, in a ``form`` of `sweep_rows`."""
        factors = self._factors(x)
        sums = np.zeros((len(self._runs), *factors.shape), factors.dtype)

        def lane(k: int) -> float:
            data = BatchData(weights[k], 0.0, None) if weights else self._data[k]
            return sweep_rows(self._rows[self._runs[k]], factors, data, floor, form, sums[k])

        return sum(run_lanes(lane, len(self._runs))), self._image(sums.sum(axis=0))

    def weights(self, of_the_data: Callable[[BatchData], Array]) -> list[Array]:
        """Those for the form `WEIGHTED`."""
        return [of_the_data(data).astype(self._rows.dtype) for data in self._data]

    def survey(self, x: Array, copies: bool) -> tuple[Array, Array, Array | None]:
        """``G x``, the diagonal of G and, if it ``copies``, the matrix in single precision."""
        factors, single = self._factors(x), np.empty(self._rows.shape if copies else (0, 0), "f4")
        sums = np.zeros((len(self._runs), 3, factors.shape[1]), factors.dtype)

        def lane(k: int) -> None:
            survey_rows(self._rows[self._runs[k]], factors, single[self._runs[k]], sums[k])

        run_lanes(lane, len(self._runs))
        image, squares = np.split(sums.sum(axis=0), [2])
        copy = (single.view(np.complex64) if self._is_complex else single) if copies else None
        return self._image(image), squares.reshape(x.size, -1).sum(axis=1), copy
