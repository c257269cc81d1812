"""The metric of x together with other unknowns."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._core.arrays import Array
from ..._core.domain import Domain
from ..._core.metric import Metric


class BlockDiagonal(Metric):
    """One metric for each part of a vector."""

    def __init__(self, parts: Sequence[tuple[slice, Metric]], domain: Domain) -> None:
        self.parts, self.domain = list(parts), domain

    def length(self, vector: Array) -> float:
        return math.hypot(*(metric.length(vector[part]) for part, metric in self.parts))

    @cached_property
    def pieces(self) -> list[tuple[slice, Metric]]:
        def within(outer: slice, piece: slice) -> slice:
            indices = range(outer.start, outer.stop)[piece]
            return slice(indices.start, indices.stop)

        return [
            (within(part, piece), block)
            for part, metric in self.parts
            for piece, block in metric.pieces
        ]

    def apply(self, vector: Array) -> Array:
        return np.concatenate([metric.apply(vector[part]) for part, metric in self.parts])

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        return np.concatenate([metric.solve(vector[part]) for part, metric in self.parts])
