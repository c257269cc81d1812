"""The end of a run whose further steps cannot matter beside the noise.

The cost is half a chi-square. Noise moves the optimum from the truth by a cost of one half for each
unknown that it fits, so a fall that is a tiny share of that moves x by a tiny share of its error.
Slow directions, such as the low frequencies of a hologram, go on moving x by more than any small
``tol`` long after that. Data that fit far better than noise allows keep a cost that falls by a
large share of itself, and so converge fully.
"""

import collections
import math

from .._model.problem import Problem
from .stepper import Stepper, Stop

#: The iterations over which the fall is taken. Fewer could be a pause between two steps.
_WINDOW = 10
#: The run ends once they have gained less than this for each unknown, and this share of the cost.
_GAIN = 1e-5


class UntilTheNoise(Stepper):
    """``run``, which also ends by this rule."""

    def __init__(self, run: Stepper, problem: Problem) -> None:
        self._run, self._costs = run, collections.deque([run.cost], _WINDOW + 1)
        # Values in unknown units have an unknown noise.
        self._unknowns = (
            0 if problem.measurements.summary.fractional else problem.domain.real_unknowns
        )
        self.follow(run)

    def advance(self, tol: float) -> Stop | None:
        stop = self._run.advance(tol)
        self.follow(self._run)
        self._costs.append(self.cost)
        fall = self._costs[0] - self.cost if len(self._costs) > _WINDOW else math.inf
        return stop or (Stop.NOISE if 0 < fall < _GAIN * min(self._unknowns, self.cost) else None)
