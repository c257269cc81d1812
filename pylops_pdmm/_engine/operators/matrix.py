"""Dense and sparse matrices as blocks of rows."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from ..._core.arrays import CHUNK, Array, Shape, complex_type, real_type, spans
from ..arrays import precision_of, single_type
from ..machine import checks
from .blocks import Blocks, FieldFunction

#: A block of rows is still in the last-level cache when its adjoint is applied.
_BLOCK_BYTES = 6 * 2**20
#: With fewer rows, a matrix product spends its time reading and writing x.
_LEAST_ROWS = 256
#: A matrix of up to so many bytes may be copied to single precision.
_MOST_TO_COPY = 2**26
#: So many entries of a dense matrix take as long as one measurement behind an FFT.
_ENTRIES_PER_MEASUREMENT = 16


def checked_matrix(matrix: Any, name: str) -> Any:
    """``matrix`` in a type that BLAS takes, and real if it has no imaginary part."""
    sparse = scipy.sparse.issparse(matrix)
    if np.ma.is_masked(matrix):
        raise ValueError(f"{name} has masked entries; fill them first.")
    matrix = _canonical(matrix) if sparse else checks.numeric(matrix, name)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix with two axes, got shape {matrix.shape}.")
    dtype = precision_of(matrix.dtype)
    if matrix.dtype.kind == "c":
        entries = matrix.data if sparse else matrix
        if entries[:1].imag.any() or entries.imag.any():
            dtype = complex_type(dtype)
        else:
            matrix = matrix.real
    matrix = matrix.astype(dtype, copy=False)
    return matrix if sparse or matrix.flags.forc else np.ascontiguousarray(matrix)


def _canonical(matrix: Any) -> Any:
    """``matrix`` as sorted rows without duplicates, which SciPy will never rearrange in place."""
    if matrix.format == "csr" and (view := scipy.sparse.csr_array(matrix)).has_canonical_format:
        return view
    rows = scipy.sparse.csr_array(matrix.copy())
    rows.sum_duplicates()
    return rows


def multiply(matrix: Any, vector: Array) -> Array:
    """``matrix @ vector``, without the complex copy that NumPy would make of a real matrix."""
    if matrix.dtype.kind == "c" or vector.dtype.kind != "c":
        return matrix @ vector.astype(matrix.dtype, copy=False)
    if vector.ndim == 2:
        return (matrix @ np.ascontiguousarray(vector).view(matrix.dtype)).view(vector.dtype)
    result = np.empty(matrix.shape[0], vector.dtype)
    result.real = matrix @ vector.real.copy()
    result.imag = matrix @ vector.imag.copy()
    return result


class MatrixBlocks(Blocks):
    """The sweep over the rows of a matrix. BLAS brings the threads: it wakes them far faster."""

    description, uses_blas = "a matrix", True
    _single: Blocks | None = None

    def __init__(
        self, matrix: Any, dims: Shape, dimsd: Shape, dtype: np.dtype[Any], multiple: int = 1
    ) -> None:
        self.matrix, self.dims, self.dimsd, self.dtype = matrix, dims, dimsd, dtype
        self.is_global, self._multiple = isinstance(matrix, np.ndarray), multiple
        group, batch = matrix.shape[0] // dimsd[0], dimsd[0]
        if isinstance(matrix, np.ndarray) and matrix.nbytes > 4 * _BLOCK_BYTES:
            batch = _BLOCK_BYTES // (group * matrix[0].nbytes)
        parts = spans(dimsd[0], batch, multiple)
        self._blocks = [
            (part, matrix[part.start * group : part.stop * group] if len(parts) > 1 else matrix)
            for part in parts
        ]

    def aligned(self, factors: Shape) -> Blocks:
        return MatrixBlocks(self.matrix, self.dims, self.dimsd, self.dtype, factors[0])

    def in_single_precision(self) -> Blocks | None:
        if self.wants_a_copy:
            self.take_single(self.matrix.astype(single_type(self.matrix.dtype)))
        return self._single

    @property
    def work(self) -> int:
        entries = self.matrix.size if isinstance(self.matrix, np.ndarray) else 0
        return max(super().work, entries // _ENTRIES_PER_MEASUREMENT)

    @property
    def wants_a_copy(self) -> bool:
        """Whether it may have a copy in single precision, and has none yet."""
        is_dense = isinstance(self.matrix, np.ndarray) and self._multiple == 1
        is_double = real_type(self.dtype) == np.float64
        return (
            is_dense and is_double and self.matrix.nbytes <= _MOST_TO_COPY and self._single is None
        )

    def take_single(self, matrix: Array) -> None:
        """Keep this as that copy."""
        self._single = MatrixBlocks(matrix, self.dims, self.dimsd, single_type(self.dtype))

    def workspace(self) -> int:
        return 2 * sum(self._blocks[0][1].shape) * self.dtype.itemsize

    def sweep(
        self, x: Array | None, kernel: FieldFunction, adjoint: bool
    ) -> tuple[Any, Array | None]:
        value: Any = 0.0
        image: Any = None
        for frames, block in self._blocks:
            field = np.empty(block.shape[0], self.dtype) if x is None else multiply(block, x)
            value = value + kernel(field.reshape(-1, *self.dimsd[1:]), (frames,))
            if adjoint:
                share = multiply(block.T, np.conjugate(field, out=field))
                image = share if image is None else image + share
        return value, None if image is None else image.conj()


class ColumnBlocks(Blocks):
    """One matrix applied to each of the ``columns`` of x: a matrix product, in runs of rows."""

    description = "a matrix on each column"
    uses_blas = is_global = True

    def __init__(self, factor: Any, columns: Shape, dtype: np.dtype[Any]) -> None:
        self.factor, self.dtype, self._width = factor, dtype, math.prod(columns)
        self.dims, self.dimsd = (factor.shape[1], *columns), (factor.shape[0], *columns)
        parts = spans(factor.shape[0], max(4 * CHUNK // self._width, _LEAST_ROWS))
        self._blocks = [(part, factor[part] if len(parts) > 1 else factor) for part in parts]

    def aligned(self, factors: Shape) -> Blocks:
        raise ValueError("A detector's response cannot be combined with several columns of x.")

    def narrowed(self, count: int) -> Blocks:
        """The same matrix for ``count`` columns; for one, as a plain matrix."""
        if count > 1:
            return ColumnBlocks(self.factor, (count,), self.dtype)
        return MatrixBlocks(self.factor, self.dims[:1], self.dimsd[:1], self.dtype)

    def workspace(self) -> int:
        return 2 * sum(self._blocks[0][1].shape) * self._width * self.dtype.itemsize

    def sweep(
        self, x: Array | None, kernel: FieldFunction, adjoint: bool
    ) -> tuple[Any, Array | None]:
        value: Any = 0.0
        image: Any = None
        for rows, block in self._blocks:
            if x is None:
                field = np.empty((block.shape[0], self._width), self.dtype)
            else:
                field = np.ascontiguousarray(multiply(block, x.reshape(-1, self._width)))
            value = value + kernel(field.reshape(-1, *self.dimsd[1:]), (rows,))
            if adjoint:
                share = multiply(block.T, np.conjugate(field, out=field))
                image = share if image is None else image + share
        return value, None if image is None else image.conj().ravel()
