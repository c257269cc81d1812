"""Many right-hand sides: some of them alone, and the Gram solve of one, applied to them all."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.domain import Domain, Magnitude
from ..._core.metric import Diagonal, Metric
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.operators.matrix import ColumnBlocks
from .routes import Gram


def of_columns(likelihood: BatchedLikelihood, chosen: Sequence[int] | Array) -> BatchedLikelihood:
    """The problems in some columns; a single one as a plain problem."""
    domain, count = likelihood.domain, len(chosen)
    index: Any = np.asarray(chosen) if count > 1 else int(chosen[0])
    operators = []
    for blocks in likelihood.operators:
        assert isinstance(blocks, ColumnBlocks)
        operators.append(blocks.narrowed(count))
    sources = [source.of_columns(index, domain.columns) for source in likelihood.sources]

    def pick(values: Array) -> Array:
        return values.reshape(-1, domain.columns)[:, index].ravel()

    support = None if domain.support is None else pick(domain.support)
    magnitude = domain.magnitude and Magnitude(*map(pick, domain.magnitude))
    narrow = replace(
        domain, dims=operators[0].dims, support=support, columns=count, magnitude=magnitude
    )
    return replace(likelihood.with_parts(operators, sources), domain=narrow).summarised()


class ByColumn(Metric):
    """``base`` on each column."""

    def __init__(self, base: Metric, domain: Domain) -> None:
        self.domain, self._base = domain, base

    @property
    def roots(self) -> Array | None:
        roots = self._base.roots
        return None if roots is None else np.repeat(roots, self.domain.columns)

    def apply(self, vector: Array) -> Array:
        return self._base.on_columns(vector.reshape(-1, self.domain.columns), False).ravel()

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        return self._base.on_columns(vector.reshape(-1, self.domain.columns), True).ravel()

    def nbytes(self) -> int:
        return self._base.nbytes()


class ColumnGram(Gram):
    """``G`` for columns that share their support. ``single`` is that of one of them."""

    def __init__(self, likelihood: BatchedLikelihood, single: Gram) -> None:
        self._likelihood, self._domain, self.single = likelihood, likelihood.domain, single
        self.route, self.forced, self.mean = single.route, single.forced, single.mean
        self.seen = np.repeat(single.seen, self._domain.columns)
        self.unseen = single.unseen * self._domain.columns
        self.diagonal = np.repeat(single.diagonal, self._domain.columns)
        self._exact = {}

    def _repeated(self, base: Metric) -> Metric:
        return self.diagonal_metric if isinstance(base, Diagonal) else ByColumn(base, self._domain)

    def _build(self, damped: bool) -> Metric:
        if self.route == "lsqr":
            return super()._build(damped)
        return self._repeated(self.single.exact(damped))

    def approximate(self, damped: bool = False) -> Metric:
        # One factorisation serves every column, so it is always worth making.
        if self.route == "cholesky":
            return self.exact(damped)
        return self._repeated(self.single.approximate(damped))

    @property
    def can_be_factorised(self) -> bool:
        return self.route != "lsqr"

    def curvature(self, x: Array, is_slow: bool = False) -> None:
        return None

    @property
    def may_amplify(self) -> bool:
        return self.single.may_amplify

    @property
    def uneven(self) -> bool:
        return self.single.uneven
