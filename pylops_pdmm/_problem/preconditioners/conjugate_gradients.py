"""A few preconditioned conjugate-gradient steps, for solves that need not be exact."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse.linalg

from ..._core.arrays import Array, as_real
from ..._core.metric import Metric
from ..._engine.kernels.vectors import norm


def conjugate_gradients(
    product: Callable[[Array], Array], target: Array, metric: Metric, steps: int
) -> Array:
    """A few steps on ``product(x) = target`` from zero, preconditioned by ``metric``.

    Vectors are taken as real, because a penalty's transform may be linear only over the reals.
    """
    if (size := norm(target)) == 0:
        return np.zeros_like(target)
    right = as_real(target / size)

    def on_reals(action: Callable[[Array], Array]) -> Any:
        return scipy.sparse.linalg.LinearOperator(
            (right.size,) * 2, lambda v: as_real(action(v.view(target.dtype))), dtype=right.dtype
        )

    system, preconditioner = on_reals(product), on_reals(metric.solve)
    solution = scipy.sparse.linalg.cg(system, right, M=preconditioner, maxiter=steps)[0]
    return solution.view(target.dtype) * size
