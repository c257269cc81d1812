"""Matrices of the model's size squared: forming them, and refusing those that are too large."""

from typing import Any

import numpy as np
import scipy.sparse

from ..._core.arrays import Array, real_type, spans
from ..._core.domain import Domain
from ..._engine.data.likelihood import BatchedLikelihood

MEMORY_LIMIT = 2 * 2**30


def dense_bytes(domain: Domain) -> int:
    """The memory that forming and factorising a dense Gram matrix takes."""
    return 4 * (16 if domain.is_complex else 8) * domain.count**2


def require_room(needed: float, purpose: str, remedy: str) -> None:
    """Raise if ``needed`` bytes are above the limit."""
    if needed > MEMORY_LIMIT:
        raise ValueError(
            f"{purpose} would need {needed / 2**30:.1f} GiB of memory, above the limit of "
            f"{MEMORY_LIMIT / 2**30:.0f} GiB. {remedy}"
        )


def dense_gram(likelihood: BatchedLikelihood, weights: Array | None = None) -> Array:
    """``A^H diag(weights) A`` over the free elements of x, in double precision."""
    domain, matrix = likelihood.domain, likelihood.matrix
    free = domain.free
    if not isinstance(matrix, np.ndarray):

        def weigh(field: Array, block: Any) -> float:
            if weights is not None:
                field *= weights[block.place]
            return 0.0

        units = (np.eye(1, domain.size, j, domain.dtype)[0] for j in free)
        gram = np.stack([likelihood.sweep(unit, weigh)[1][free] for unit in units], axis=1)
        return gram.astype(np.result_type(gram.dtype, np.float64))
    wide = np.result_type(matrix.dtype, np.float64)
    products: Any = 0
    for rows in spans(len(matrix), max(4096, len(free))):
        block = matrix[rows] if domain.support is None else matrix[rows, free]
        if weights is not None:
            block = block * np.sqrt(weights.ravel()[rows, None])
        # NumPy spots the real product of an array with itself, and does half the work.
        parts = np.ascontiguousarray(block, wide).view(np.float64)
        products = products + parts.T @ parts
    if matrix.dtype.kind != "c":
        return products
    gram = products[::2, ::2] + products[1::2, 1::2]
    return gram + 1j * (products[::2, 1::2] - products[1::2, ::2]) if domain.is_complex else gram


def column_power(matrix: Any) -> Array:
    """The squared norm of each column."""
    if scipy.sparse.issparse(matrix):
        return np.asarray(abs(matrix).power(2).sum(axis=0)).ravel()
    if matrix.dtype.kind != "c":
        return np.einsum("ij,ij->j", matrix, matrix)
    if not matrix.flags.c_contiguous:
        return np.vecdot(matrix.T, matrix.T).real
    return column_power(matrix.view(real_type(matrix.dtype))).reshape(-1, 2).sum(axis=1)
