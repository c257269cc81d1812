"""The last few vectors of a run, stored so that one matrix product reads them all."""

import numpy as np

from .._core.arrays import CHUNK, Array, as_real, spans
from .._core.threads import parallel_map


class History:
    """``length`` vectors like ``like``. Its inner products and weights are real."""

    def __init__(self, length: int, like: Array) -> None:
        self.vectors = np.empty((length, like.size), like.dtype)
        self._real, self._parts = like.real.dtype, spans(like.size, CHUNK)

    def products(self, vector: Array, count: int) -> Array:
        """The inner products of the first ``count`` vectors with ``vector``, in float64."""

        def work(part: slice) -> Array:
            return np.vecdot(self.vectors[:count, part].view(self._real), as_real(vector[part]))

        return sum(parallel_map(work, self._parts), np.zeros(count))

    def combination(self, weights: Array, part: slice) -> Array:
        """``part`` of the weighted sum of the first vectors."""
        rows = self.vectors[: len(weights), part].view(self._real)
        return (weights.astype(self._real) @ rows).view(self.vectors.dtype)

    def add_to(self, vector: Array, weights: Array) -> Array:
        """Add the weighted sum of the first vectors to ``vector``, in place."""

        def work(part: slice) -> None:
            vector[part] += self.combination(weights, part)

        parallel_map(work, self._parts)
        return vector
