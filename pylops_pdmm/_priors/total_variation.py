"""Total variation, by differences of shifted slices."""

import math
from typing import Any

import numpy as np

from .._core.arrays import CHUNK, Array, Shape, abs2, spans
from .._core.domain import Domain
from .._core.scratch import Scratch
from .._gram.preconditioners import Diagonal, Metric
from .norms import Norm


class TotalVariation(Norm):
    """Forward differences along each axis, with zero past the last element.

    ``pylops.FirstDerivative`` would allocate whole images. Here the image is flat, a difference
    is a subtraction of shifted slices, and a few rows at a time stay in cache.
    """

    is_identity = False

    def __init__(self, domain: Domain, dims: Shape, isotropic: bool) -> None:
        super().__init__(domain)
        self._dims = tuple(size for size in dims if size > 1) or (1,)
        self._isotropic = isotropic and len(self._dims) > 1
        self._strides = [math.prod(self._dims[axis + 1 :]) for axis in range(len(self._dims))]
        self.shape, row = (len(self._dims), domain.size), self._strides[0]
        rows = spans(self._dims[0], CHUNK // row)
        self.parts = [slice(part.start * row, part.stop * row) for part in rows]
        self._difference_buffer, self._adjoint_buffer = Scratch(), Scratch()

    def transform(self, x: Array, part: slice) -> Array:
        start, stop = part.start, part.stop
        result = self._difference_buffer.get((len(self._dims), stop - start), self.dtype)
        for axis, (line, stride) in enumerate(zip(result, self._strides, strict=True)):
            end = min(stop, self.domain.size - stride)
            np.subtract(x[start + stride : end + stride], x[start:end], out=line[: end - start])
            line[end - start :] = 0
            if axis:
                line.reshape(-1, self._dims[axis], stride)[:, -1] = 0
        return result

    def adjoint(self, dual: Array, part: slice) -> Array:
        """Relies on ``dual`` being zero wherever `transform` is."""
        start, stop = part.start, part.stop
        result = self._adjoint_buffer.get((stop - start,), self.dtype)
        for axis, (line, stride) in enumerate(zip(dual, self._strides, strict=True)):
            first = max(start, stride)
            behind = line[first - stride : stop - stride]
            if axis:
                result[first - start :] += behind
                result -= line[part]
            else:
                np.subtract(behind, line[first:stop], out=result[first - start :])
                np.negative(line[start:first], out=result[: first - start])
        return result

    def magnitude(self, values: Array) -> Array:
        lengths = super().magnitude(values)
        if not self._isotropic:
            return lengths
        abs2(lengths, out=lengths)
        for line in lengths[1:]:
            lengths[0] += line
        return np.sqrt(lengths[:1], out=lengths[:1])

    def dual_step(self, metric: Metric) -> Any:
        if not isinstance(metric, Diagonal):
            return self._eigenvalue_step(metric)
        # Gershgorin's bound on each row of T M^-1 T^H, and the worst of a pixel's rows.
        own = 1 / metric.values
        neighbour = own.copy()
        for stride in self._strides:
            np.maximum(neighbour[:-stride], own[stride:], out=neighbour[:-stride])
        return 1 / (2 * len(self._dims) * (own + neighbour))
