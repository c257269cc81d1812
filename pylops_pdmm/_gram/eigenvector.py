"""The leading eigenvector of an operator, relative to a metric."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from .._core.arrays import Array, epsilon, inner, norm
from .preconditioners import Metric


def leading_eigenpair(
    product: Callable[[Array], Array], metric: Metric, start: Array, tol: float, niter: int
) -> tuple[float, Array]:
    """The largest ``value`` in ``product(v) = value M v``, and its ``v``, by LOBPCG.

    ``tol`` bounds the residual, for eigenvalues of order one.
    """
    domain = metric.domain
    where = slice(None) if domain.support is None else domain.free
    unit = inner(start, metric.apply(start)) / inner(start, start)

    def unpacked(column: Array) -> Array:
        vector = np.zeros(domain.size, domain.dtype)
        vector[where] = column
        return vector

    def packed(action: Callable[[Array], Array], factor: float) -> Callable[[Array], Array]:
        return lambda block: np.stack(
            [factor * action(unpacked(column))[where] for column in block.T],
            axis=1,
            dtype=domain.dtype,
        )

    with warnings.catch_warnings():
        # It warns when it runs out of iterations, and then returns its best vector.
        warnings.filterwarnings("ignore", category=UserWarning)
        warnings.filterwarnings("ignore", category=scipy.linalg.LinAlgWarning)
        values, vectors = scipy.sparse.linalg.lobpcg(
            packed(product, 1 / unit),
            (start[where] / norm(start))[:, None],
            B=packed(metric.apply, 1 / unit),
            M=packed(metric.solve, unit),
            tol=max(tol, 100 * epsilon(domain.dtype)),
            maxiter=niter,
        )[:2]
    return float(values[0].real), unpacked(vectors[:, 0])
