"""The leading eigenvector of an operator, relative to a metric."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from .._core.arrays import Array, epsilon, real_type
from .._core.metric import Metric
from .kernels.vectors import inner, norm
from .machine.local_warnings import ignoring_warnings

#: No residual can be brought below about this many rounding units.
_ROUNDING_UNITS = 100


def leading_eigenpair(
    product: Callable[[Array], Array],
    metric: Metric,
    start: Array,
    tol: float,
    niter: int,
    *,
    clinear: bool = True,
) -> tuple[float, Array]:
    """The largest ``value`` in ``product(v) = value M v``, and its ``v``, by LOBPCG.

    ``tol`` bounds the residual, for eigenvalues of order one. Unless ``clinear``, the product need
    be linear only over the reals.
    """
    domain = metric.domain
    where = slice(None) if domain.support is None else domain.free
    dtype = domain.dtype if clinear else real_type(domain.dtype)
    unit = inner(start, metric.apply(start)) / inner(start, start)

    def packed(vector: Array) -> Array:
        return np.ascontiguousarray(vector[where], domain.dtype).view(dtype)

    def unpacked(column: Array) -> Array:
        vector = np.zeros(domain.size, domain.dtype)
        vector[where] = np.ascontiguousarray(column, dtype).view(domain.dtype)
        return vector

    def on_columns(action: Callable[[Array], Array], factor: float) -> Callable[[Array], Array]:
        return lambda block: np.stack(
            [factor * packed(action(unpacked(column))) for column in block.T], axis=1
        )

    # It warns when it runs out of iterations, and then returns its best vector.
    with ignoring_warnings(UserWarning, scipy.linalg.LinAlgWarning):
        values, vectors = scipy.sparse.linalg.lobpcg(
            on_columns(product, 1 / unit),
            packed(start / norm(start))[:, None],
            B=on_columns(metric.apply, 1 / unit),
            M=on_columns(metric.solve, unit),
            tol=max(tol, _ROUNDING_UNITS * epsilon(domain.dtype)),
            maxiter=niter,
        )[:2]
    return float(values[0].real), unpacked(vectors[:, 0])
