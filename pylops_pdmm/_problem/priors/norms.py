"""The l1 norm of x, or of a linear transform of it."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..._core.arrays import Array, real_type
from ..._core.domain import Domain
from ..._core.metric import Diagonal, Metric
from ..._core.penalty import DualStep
from ..._core.priors import Norm
from ..._engine.kernels.l1_steps import l1_ascend, l1_norm, sparse_iterate
from ..._engine.machine.threads import parallel_map
from ..._engine.operators.blocks import Blocks


class FastNorm(Norm):
    """The core's l1 norm, in compiled loops over pieces that fit the cache."""

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain)
        self.parts = domain.vectors.parts(domain.size)

    def value(self, x: Array) -> float:
        return self.weight * sum(parallel_map(lambda part: self._norm(x, part), self.parts))

    def _norm(self, x: Array, part: slice) -> float:
        return l1_norm(self._values(x, part))

    def _values(self, x: Array, part: slice) -> Array:
        return x[part] if self.is_identity else self.transform(x, part)[0]

    def ascend(self, x: Array, dual: Array, lead: Array, step: DualStep, part: slice) -> None:
        here = self.positions(part)
        l1_ascend(self._values(x, part), dual[0, here], lead[0, here], step, self.weight / 2)


class TransformNorm(FastNorm):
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


class StencilNorm(FastNorm):
    """The l1 norm of a real sparse matrix times x, whose dual steps run in one kernel."""

    is_identity = False

    def __init__(self, domain: Domain, matrix: Any) -> None:
        super().__init__(domain)
        self.parts, self.shape = [self.whole], (1, matrix.shape[0])
        self._rows = matrix.astype(real_type(domain.dtype))
        self._columns = self._rows.T.tocsr()

    def with_domain(self, domain: Domain) -> Self:
        other = super().with_domain(domain)
        other._rows, other._columns = (
            m.astype(real_type(domain.dtype)) for m in (self._rows, self._columns)
        )
        return other

    def transform(self, x: Array, part: slice) -> Array:
        return (self._rows @ x)[None]

    def adjoint(self, dual: Array, part: slice) -> Array:
        return self.domain.restrict(self._columns @ dual[0])

    def positions(self, part: slice) -> slice:
        return slice(None)

    def ascend_everywhere(self, x: Array, dual: Array, lead: Array, step: DualStep) -> None:
        self.ascend(x, dual, lead, step, self.whole)

    def iterate(
        self,
        centre: Array,
        metric: Diagonal,
        x: Array,
        dual: Array,
        lead: Array,
        steps: Sequence[DualStep],
    ) -> None:
        matrices, clip = (self._rows, self._columns), self.domain.nonnegative
        sparse_iterate(
            matrices, centre, metric.inverse, clip, x, dual[0], lead[0], steps, self.weight / 2
        )

    def dual_step(self, metric: Metric) -> Any:
        if not isinstance(metric, Diagonal):
            return self._eigenvalue_step(metric)
        # Gershgorin's bound on each row of T M^-1 T^H.
        sums = abs(self._rows) @ (abs(self._columns).sum(axis=1) / metric.values)
        return 1 / np.where(sums > 0, sums, 1)
