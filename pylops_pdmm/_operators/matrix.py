"""Dense and sparse matrices as blocks of rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._core import checks
from .._core.arrays import CHUNK, Array, Shape, complex_type, precision_of
from .._core.threads import thread_count
from .blocks import Blocks, Kernel, sweep_lanes

#: A block of rows is still in the last-level cache when its adjoint is applied.
_BLOCK_BYTES = 5 * 2**20


def checked_matrix(matrix: Any, name: str) -> Any:
    """``matrix`` in a type that BLAS takes, and real if it has no imaginary part."""
    sparse = scipy.sparse.issparse(matrix)
    matrix = scipy.sparse.csr_array(matrix) if sparse else checks.numeric(matrix, name)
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


def multiply(matrix: Any, vector: Array) -> Array:
    """``matrix @ vector``, without the complex copy that NumPy would make of a real matrix."""
    if matrix.dtype.kind == "c" or vector.dtype.kind != "c":
        return _product(matrix, vector.astype(matrix.dtype, copy=False))
    result = np.empty(matrix.shape[0], vector.dtype)
    result.real = _product(matrix, vector.real.copy())
    result.imag = _product(matrix, vector.imag.copy())
    return result


def _product(matrix: Any, vector: Array) -> Array:
    # np.dot lets go of the interpreter lock however short its result, but copies strided input.
    contiguous = isinstance(matrix, np.ndarray) and matrix.flags.forc
    return np.dot(matrix, vector) if contiguous else matrix @ vector


class MatrixBlocks(Blocks):
    """The sweep over the rows of a matrix."""

    def __init__(self, matrix: Any, dims: Shape, dimsd: Shape, dtype: np.dtype[Any]) -> None:
        self.matrix, self.dims, self.dimsd, self.dtype = matrix, dims, dimsd, dtype
        self._group = matrix.shape[0] // dimsd[0]
        self._batch = dimsd[0]
        if isinstance(matrix, np.ndarray):
            rows = min(_BLOCK_BYTES // matrix[0].nbytes, CHUNK)
            self._batch = min(max(rows // self._group, 1), dimsd[0])

    def workspace(self) -> int:
        elements = 2 * self._batch * self._group + 2 * self.matrix.shape[1]
        return thread_count() * elements * self.dtype.itemsize

    def sweep(self, x: Array | None, kernel: Kernel, adjoint: bool) -> tuple[Any, Array | None]:
        def visit(batches: Sequence[slice]) -> tuple[Any, Array | None]:
            image = np.zeros(self.matrix.shape[1], self.dtype) if adjoint else None
            value: Any = 0.0
            for frames in batches:
                block, shape = self.matrix, (frames.stop - frames.start, *self.dimsd[1:])
                if shape[0] < self.dimsd[0]:
                    block = block[frames.start * self._group : frames.stop * self._group]
                field = np.empty(block.shape[0], self.dtype) if x is None else multiply(block, x)
                value = value + kernel(field.reshape(shape), (frames,))
                if image is not None:
                    image += multiply(block.T, field.conj())
            return value, None if image is None else image.conj()

        return sweep_lanes(visit, self.dimsd[0], self._batch, thread_count())
