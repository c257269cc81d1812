"""The ways off two saddles, on which any algorithm would report convergence.

The gradient vanishes at x = 0. From a start in the wrong units, far too faint, the cost changes by
less than its rounding. So a run that ends with almost no light is begun again from the same
direction, at the brightness of the counts.

Behind a real matrix, the gradient at a real x is real, so a complex x with real values stays real.
A run that is still on the real axis after its first step, or at its end, is begun again from a
point that has been pushed off it and warmed up.

Either counts as a step, and is taken only if it lowers the cost.
"""

import math
from collections.abc import Callable

import numpy as np

from .._algorithms.stepper import Stepper, Stop
from .._backend.arrays import Array
from .._initialization.candidates import is_on_the_real_axis, kicked, scaled
from .._initialization.warm_up import warmed_up
from .._kernels.vectors import inner
from .._model.problem import Problem

#: An x that gives less than this share of the counted photons is on the saddle.
_FAINT = 1e-4


class Rescued(Stepper):
    """The run that ``begin`` starts from ``x``, which does not end on a saddle."""

    def __init__(
        self, begin: Callable[[Problem, Array], Stepper], problem: Problem, x: Array
    ) -> None:
        self._begin, self._problem, self._first = begin, problem, True
        self._run = begin(problem, x)
        self.follow(self._run)

    def advance(self, tol: float) -> Stop | None:
        stop = self._run.advance(tol)
        for escape in (
            (self._brightened, self._off_the_axis) if stop else self._first * (self._off_the_axis,)
        ):
            if (x := escape()) is not None:
                trial = self._begin(self._run.reached or self._problem, x)
                if trial.cost < self._run.cost - self._problem.resolution(self._run.cost):
                    self._run, stop = trial, None
        self._first = False
        self.follow(self._run)
        return stop

    def _brightened(self) -> Array | None:
        problem, x = self._problem, self._run.x
        signal, diagonal = problem.measurements.summary.signal, problem.gram.diagonal
        if not 0 < inner(x, x * diagonal) < _FAINT * signal:
            return None
        direction = x / np.abs(x).max()
        direction *= math.sqrt(signal / inner(direction, direction * diagonal))
        return problem.admit(direction)

    def _off_the_axis(self) -> Array | None:
        if not is_on_the_real_axis(self._run.x):
            return None
        problem = self._problem
        x = scaled(problem, kicked(problem, self._run.x, np.random.default_rng(0))).x
        return None if x is None else warmed_up(problem, x)
