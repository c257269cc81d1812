"""Steps across the small jumps of a cost that is smooth only in pieces.

A far-field window lies at the nearest pixel, so the cost jumps a little where a position passes a
half. The object has adapted to the old window, so the jump is upwards, and a line search would halt
the whole run there. A step into another piece is therefore judged by the trapezoid rule on the
gradients at its ends, which does not see the jump. The true cost may then rise for a step or two,
so the run must be reported through `Staged`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._kernels.vectors import inner
from .stepper import Loss

#: A gap between the cost and the rule beyond this share of the cost is no jump, but a long step.
_LARGEST_JUMP = 0.02


class _Point(NamedTuple):
    vector: Array
    gradient: Array
    piece: Array
    cost: float
    jump: float


class Bridged:
    """``loss`` without the jumps since the last accepted point. ``piece`` names a smooth piece."""

    def __init__(self, loss: Loss, piece: Callable[[Array], Array]) -> None:
        self._loss, self._piece = loss, piece
        self._accepted: _Point | None = None
        self._last: _Point | None = None

    def __call__(self, vector: Array) -> tuple[float, Array]:
        (cost, gradient), piece = self._loss(vector), self._piece(vector)
        before, jump = self._accepted, 0.0
        if before is not None and not np.array_equal(piece, before.piece):
            gap = cost - before.cost - inner(gradient + before.gradient, vector - before.vector)
            jump = gap if 0 < gap < _LARGEST_JUMP * before.cost else 0.0
        self._last = _Point(vector, gradient, piece, cost, jump)
        return cost - jump, gradient

    def accept(self, vector: Array) -> float:
        """Go on from ``vector``. Return the jump that was hidden, if it is a new point."""
        last = self._last
        if last is None or last is self._accepted or last.vector is not vector:
            return 0.0
        self._accepted = last
        return last.jump
