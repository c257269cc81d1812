"""The Gram solve by a dense or sparse Cholesky factorisation."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from ..._core.arrays import Array, real_type
from ..._core.domain import Domain
from ..._core.metric import Metric
from ..._engine.kernels.vectors import norm
from ..._engine.operators.matrix import multiply

#: Inverse iterations for the smallest eigenvalue, which is needed only to a small factor.
_INVERSE_ITERATIONS = 3
#: Up to this size of x, a product with the inverse is done before two solves have been set up.
_FEW = 64


class Factorised(Metric):
    """``G + shift diag(G)`` for a dense or sparse ``G`` over the elements ``order`` of x.

    It is scaled to a unit diagonal first, so the units of each column are of no account. Raises
    `numpy.linalg.LinAlgError` if it is singular.
    """

    def __init__(
        self, gram: Any, diagonal: Array, order: Array, shift: float, domain: Domain
    ) -> None:
        self.domain, self._order, self.shift = domain, order, shift
        self._root = np.sqrt(diagonal[order].astype(np.float64))
        filling = 1 + shift - gram.diagonal().real / self._root**2
        # An unseen unknown has an empty row, and gets a whole diagonal entry.
        extra = np.where(filling > 0.5, filling, shift)
        if isinstance(gram, np.ndarray):
            self._matrix = gram * np.outer(1 / self._root, 1 / self._root)
            self._matrix[np.diag_indices(len(order))] += extra
            self._factor = np.asfortranarray(np.linalg.cholesky(self._matrix, upper=True))
            self._triangular = scipy.linalg.get_blas_funcs("trsv", (self._factor,))
            return
        scale = scipy.sparse.diags_array(1 / self._root)
        self._matrix = (scale @ gram @ scale + scipy.sparse.diags_array(extra)).tocsc()
        try:
            self._factor = scipy.sparse.linalg.splu(
                self._matrix, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error

    @property
    def roots(self) -> Array:
        roots = np.ones(self.domain.size, real_type(self.domain.dtype))
        roots[self._order] = self._root
        return roots

    def eigenvectors(self) -> tuple[Array, Array, Array] | None:
        """The elements that it acts on, and the scaled matrix's eigenpairs, if that is dense."""
        if not isinstance(self._matrix, np.ndarray):
            return None
        return self._order, *np.linalg.eigh(self._matrix)

    def nbytes(self) -> int:
        if isinstance(self._factor, np.ndarray):
            return 2 * super().nbytes()  # As much again while it is formed.
        return (self._factor.nnz + self._matrix.nnz) * (self._matrix.dtype.itemsize + 4)

    def _divide(self, vector: Array) -> Array:
        if isinstance(self._factor, np.ndarray):
            # trsv never threads, so SciPy's BLAS does not wake up beside NumPy's.
            return self._triangular(self._factor, self._triangular(self._factor, vector, trans=2))
        return self._factor.solve(vector)

    def _through(self, action: Callable[[Array], Array], vector: Array, scale: Array) -> Array:
        packed = vector[self._order] * scale
        if packed.dtype.kind == "c" and self._matrix.dtype.kind != "c":
            packed = action(packed.real.copy()) + 1j * action(packed.imag.copy())
        else:
            packed = action(packed)
        result = np.zeros_like(vector)
        result[self._order] = packed * scale
        return result

    def apply(self, vector: Array) -> Array:
        return self._through(self._matrix.dot, vector, self._root)

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        if vector.size <= _FEW and isinstance(self._matrix, np.ndarray):
            return self._whole_inverse.dot(vector).astype(vector.dtype, copy=False)
        return self._through(self._divide, vector, 1 / self._root)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self._matrix)

    @cached_property
    def _whole_inverse(self) -> Array:
        """In the units and the order of x."""
        whole = np.zeros((self.domain.size,) * 2, self._inverse.dtype)
        whole[np.ix_(self._order, self._order)] = self._inverse / np.outer(self._root, self._root)
        return whole

    def on_columns(self, columns: Array, inverse: bool) -> Array:
        if not isinstance(self._matrix, np.ndarray):
            return super().on_columns(columns, inverse)
        matrix, scale = (self._inverse, 1 / self._root) if inverse else (self._matrix, self._root)
        result = np.zeros_like(columns)
        result[self._order] = (
            multiply(matrix, columns[self._order] * scale[:, None]) * scale[:, None]
        )
        return result

    @cached_property
    def smallest_eigenvalue(self) -> float:
        """Of the scaled matrix, to within a small factor."""
        vector = np.random.default_rng(0).standard_normal(len(self._order))
        for _ in range(_INVERSE_ITERATIONS):
            vector = self._divide((vector / norm(vector)).astype(self._matrix.dtype))
        return 1 / norm(vector) if np.isfinite(vector).all() else 0.0
