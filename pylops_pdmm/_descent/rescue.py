"""The way off the saddle at zero.

The gradient vanishes at x = 0. From a start in the wrong units, far too faint, the cost changes by
less than its rounding, and any algorithm would report convergence there. So a run that ends with
almost no light is begun again from the same direction at the brightness of the counts, if that
lowers the cost.
"""

import math
from collections.abc import Callable

import numpy as np

from .._core.arrays import Array
from .._kernels.vectors import inner
from .._problem.problem import Problem
from .stepper import Stepper, Stop

#: An x that gives less than this share of the counted photons is on the saddle.
_FAINT = 1e-4


class Rescued(Stepper):
    """The run that ``begin`` starts from ``x``, which does not end on the saddle."""

    def __init__(
        self, begin: Callable[[Problem, Array], Stepper], problem: Problem, x: Array
    ) -> None:
        self._begin, self._problem = begin, problem
        self._run = begin(problem, x)
        self.x, self.cost, self.model = self._run.x, self._run.cost, self._run.model

    def advance(self, tol: float) -> Stop | None:
        stop = self._run.advance(tol)
        if stop and (brighter := self._brightened()) and brighter.cost < self._run.cost:
            self._run, stop = brighter, None
        self.x, self.cost, self.model = self._run.x, self._run.cost, self._run.model
        return stop

    def _brightened(self) -> Stepper | None:
        problem, x = self._problem, self._run.x
        signal, diagonal = problem.measurements.summary.signal, problem.gram.diagonal
        if not 0 < inner(x, x * diagonal) < _FAINT * signal:
            return None
        direction = x / np.abs(x).max()
        direction *= math.sqrt(signal / inner(direction, direction * diagonal))
        return self._begin(problem, problem.admit(direction))
