"""The accelerated steps in single precision, for as long as its rounding cannot matter.

Photon noise is far above that rounding, so most runs end there, in half the time. Sums are still
taken in double precision. Once a step gains too little to stand clear of the rounding, the run goes
on in its own precision, so a tight ``tol`` still gives that optimum.
"""

from ..._core.arrays import Array, epsilon
from ..._core.stepper import Step, Stepper
from ..model.precision import in_own_precision
from ..model.problem import Problem
from .accelerated import Accelerated

#: A step must gain this many times the cost's rounding, and ``tol`` be so many times that of x.
_CLEAR = 30


class MixedPrecision(Stepper):
    """``steps`` on ``problem`` in single precision, from ``x``, and then steps on that itself."""

    def __init__(self, problem: Problem, steps: Accelerated, x: Array) -> None:
        self._problem, self._single, self._is_single = problem, steps.problem, True
        self._steps, self.earlier = steps, steps.earlier
        self.x, self.cost, self._is_due = x, self._steps.cost, False

    def advance(self, tol: float) -> Step:
        if self._is_due:
            del self._steps  # Both would not fit in the memory that one has been promised.
            self._steps = Accelerated(self._problem, self.x, opens=False)
            self._is_single = self._is_due = False
        step, before = self._steps.advance(tol), self.cost
        # The two precisions round the cost of one x differently. x waits until it is truly passed.
        if self._steps.cost < before:
            self.x, self.cost = in_own_precision(self._steps.x, self._problem), self._steps.cost
        is_within = self._is_single and step.is_within(tol)
        if not self._is_single or (is_within and tol > _CLEAR * epsilon(self._steps.x.dtype)):
            return step
        is_hidden = before - self.cost < _CLEAR * self._single.roundoff(self.cost)
        self._is_due = is_within or is_hidden or step.left is not None
        return Step()
