"""A whole sweep over rows of a dense matrix, which reads each row once.

A product with a large matrix is bound by memory, and a sweep is two of them. So a few rows are
taken at a time: their field is formed, is weighted, and goes back through the same rows while those
are in cache. All is in real numbers: ``rows`` times the two ``factors`` are the real and the
imaginary part of the field, and the two ``sums`` gather the rows times those parts.
"""

import numpy as np

from ..._core.arrays import Array, as_real, complex_type
from .batch_data import BatchData
from .engine import compilable
from .likelihood import poisson_gradient, smoothed_gradient, tempered_gradient

#: How the field is weighted: as by the kernels of these names, or by given numbers.
POISSON, TEMPERED, SMOOTHED, WEIGHTED = range(4)
KERNELS = poisson_gradient, tempered_gradient, smoothed_gradient


@compilable
def sweep_rows(
    rows: Array, factors: Array, data: BatchData, floor: float, form: int, sums: Array, copy: Array
) -> float:
    """The cost of these ``rows``. In the form `WEIGHTED`, the counts are the weights.

    A third of the ``sums``, if there is one, gathers the squares of the rows. The rows then go to
    ``copy`` as well, unless that is empty.
    """
    field = np.ascontiguousarray(rows @ factors.T).view(complex_type(rows.dtype)).ravel()
    cost = 0.0 if form == WEIGHTED else KERNELS[form](field, data, floor)
    field *= data.counts if form == WEIGHTED else 1
    sums[:2] += as_real(field).reshape(-1, 2).T @ rows
    if len(sums) > 2:
        sums[2] += np.einsum("ij,ij->j", rows, rows)
        if copy.size:
            copy[...] = rows
    return cost
