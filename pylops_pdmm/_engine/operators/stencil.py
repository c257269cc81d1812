"""An operator that proves to be a short stencil, as a sparse matrix.

A penalty's transform is applied thousands of times, and PyLops takes far longer to dispatch a
derivative of a small image than to compute it. Pixels that lie a period apart share no row of a
stencil, so one probe reads all their columns, and a second tells which pixel each entry came from.
The matrix is then put to the proof on a random vector.
"""

import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse

from ..._core.arrays import Shape, epsilon, gaussian, real_type
from ..kernels.vectors import norm
from .blocks import Blocks

#: The period of the probes: stencils may reach two pixels to either side.
_PERIOD = 5
#: A larger image gains too little for the memory. Its indices also fit single precision.
_MOST_PIXELS = 2**16
#: Two ways to apply one stencil agree to this many rounding units.
_ROUNDING_UNITS = 100


def as_stencil(blocks: Blocks, dims: Shape) -> Any:
    """The real sparse matrix that ``blocks`` are, on an image of ``dims``, or else None."""
    size, real = math.prod(dims), real_type(blocks.dtype)
    if not blocks.clinear or size > _MOST_PIXELS or len(dims) > 3:
        return None
    numbers, entries = np.arange(1, size + 1, dtype=real).reshape(dims), []
    for corner in itertools.product(*(range(min(_PERIOD, n)) for n in dims)):
        comb = np.zeros(dims, real)
        comb[tuple(slice(first, None, _PERIOD) for first in corner)] = 1
        values, weighted = (blocks.forward(v.ravel()).real.ravel() for v in (comb, comb * numbers))
        rows = np.flatnonzero(values)
        columns = np.round(weighted[rows] / values[rows]) - 1
        if not np.all((columns >= 0) & (columns < size)):
            return None
        entries.append((values[rows], rows, columns.astype(int)))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    matrix = scipy.sparse.csr_array((values, (rows, columns)), (math.prod(blocks.dimsd), size))
    image = blocks.forward(test_vector := gaussian(np.random.default_rng(0), size, real)).ravel()
    is_proven = norm(image - matrix @ test_vector) < _ROUNDING_UNITS * epsilon(real) * norm(image)
    return matrix if is_proven else None
