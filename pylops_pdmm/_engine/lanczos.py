"""A rough leading eigenvector in few products, by Lanczos' method in a metric.

The sine of a Ritz vector's error is at most its residual over the gap to the next eigenvalue. So
the iteration ends once the residual is a share of the gap between the first two Ritz values.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._core.arrays import Array, epsilon
from .._core.metric import Metric
from .kernels.vectors import inner

#: That share. A larger one loses the start on some problems.
_OF_THE_GAP = 0.3
#: With fewer Ritz values, the second says nothing of the gap.
_LEAST_STEPS = 4


def rough_eigenvector(
    product: Callable[[Array], Array], metric: Metric, start: Array, length: int, rounds: int
) -> Array:
    """The leading v in ``product(v) = value M v``. It restarts after each ``length`` of steps."""
    vectors = metric.domain.vectors
    basis = vectors.rows(length, start)
    for _ in range(rounds):
        image, previous, vector = metric.apply(start), np.zeros(1, start.dtype), start
        diagonal, beside = np.zeros(length), np.zeros(length + 1)
        size = math.sqrt(inner(vector, image))
        for count in range(1, length + 1):
            vector, image = np.multiply(vector, 1 / size, out=basis[count - 1]), image * (1 / size)
            following = product(vector)
            diagonal[count - 1] = value = inner(vector, following)
            following -= value * image
            following -= float(beside[count - 1]) * previous
            previous, image, vector = image, following, metric.solve(following)
            beside[count] = size = math.sqrt(max(inner(vector, image), 0.0))
            is_exhausted = size <= math.sqrt(epsilon(start.dtype)) * abs(value)
            if count < _LEAST_STEPS and not is_exhausted:
                continue
            values, ritz = scipy.linalg.eigh_tridiagonal(
                diagonal[:count], beside[1:count], check_finite=False
            )
            residual = size * abs(ritz[-1, -1])
            if is_found := is_exhausted or residual < _OF_THE_GAP * (values[-1] - values[-2]):
                break
        # The next vector is at hand, and goes in as a step of the power method would take it.
        lead = values[-1] - diagonal[:count].mean()
        share = float(ritz[-1, -1] / lead) if lead > 0 else 0.0
        start = vectors.combine(vector, share, basis[:count], ritz[:, -1], np.empty_like(start))
        if is_found:
            break
    return start
