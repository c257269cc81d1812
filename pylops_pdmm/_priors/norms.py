"""The l1 norm of x, or of a linear transform of it."""

import copy
import math
from typing import Any, Self

import numpy as np

from .._core.arrays import CHUNK, Array, norm, real_type, spans, total
from .._core.domain import Domain
from .._core.scratch import Scratch
from .._core.threads import parallel_map
from .._gram.preconditioners import Metric
from .._operators.blocks import Blocks
from .dual_form import Penalty


class Norm(Penalty):
    """``weight * sum(|T x|)``, with ``T`` the identity unless a subclass says otherwise."""

    weight = 1.0

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain)
        self.parts = spans(domain.size, CHUNK)
        self._length_buffer = Scratch()

    def weighted(self, weight: float) -> Self:
        """The same penalty with another weight."""
        other = copy.copy(self)
        other.weight = weight
        return other

    def magnitude(self, values: Array) -> Array:
        """The lengths that the penalty sums, in a buffer that the next call reuses."""
        return np.abs(values, out=self._length_buffer.get(values.shape, real_type(values.dtype)))

    def value(self, x: Array) -> float:
        sums = parallel_map(lambda part: total(self.magnitude(self.transform(x, part))), self.parts)
        return self.weight * sum(sums)

    def project(self, dual: Array, step: Any) -> None:
        radius = self.weight / 2
        factor = self.magnitude(dual)
        factor.clip(radius, np.inf, out=factor)
        dual *= np.divide(radius, factor, out=factor)

    def gain(self) -> float:
        """The root mean square of the norms of the columns of ``T``."""
        noise = self.domain.random(np.random.default_rng(0))
        return norm(self.transform(noise, self.whole)) / norm(noise)


class TransformNorm(Norm):
    """The l1 norm of any linear transform."""

    is_identity = False

    def __init__(self, domain: Domain, blocks: Blocks) -> None:
        super().__init__(domain)
        self._blocks, self.clinear = blocks, blocks.clinear
        self.parts, self.shape = [self.whole], (1, math.prod(blocks.dimsd))
        if blocks.dtype.kind == "c":
            self.dtype = np.result_type(domain.dtype, np.complex64)

    def transform(self, x: Array, part: slice) -> Array:
        return self._blocks.forward(x).reshape(self.shape).astype(self.dtype, copy=False)

    def adjoint(self, dual: Array, part: slice) -> Array:
        return self.domain.restrict(self._blocks.adjoint(dual))

    def positions(self, part: slice) -> slice:
        return slice(None)

    def dual_step(self, metric: Metric) -> float:
        return self._eigenvalue_step(metric)
