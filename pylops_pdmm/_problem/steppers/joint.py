"""The accelerated steps on x and its parameters together.

One sweep gives the gradient in every part, and one quasi-Newton or forward-backward step moves them
all, so the cost never rises. Each part has its own block of the metric. A block depends on the
other parts, so the metric is made afresh from time to time.
"""

from collections.abc import Sequence

from ..._core.arrays import Array
from ..._core.forward_backward import ForwardBackward
from ..._core.lbfgs import LBFGS
from ..._core.part_prox import PartProx
from ..._core.stepper import Step, Stepper, Values
from ..model.parameters import Layout, MetricOfX, Parameter
from ..model.problem import Problem
from ..preconditioners.smooth_phase import SmoothPhase
from .accelerated import dual_budget
from .two_level import TwoLevel

#: The metric is renewed after these first steps, while the parts change fast, and then once in the
#: last of these numbers.
_RENEWALS = (1, 2, 3, 5, 7, 10)


class Joint(Stepper):
    """Steps on x and the ``free`` parameters.

    ``x_metric`` is for x, if that changes. A smooth problem may have a coarse level, its ``phase``.
    """

    def __init__(
        self,
        problem: Problem,
        x: Array,
        free: Sequence[Parameter],
        x_metric: MetricOfX | None = None,
        phase: SmoothPhase | None = None,
    ) -> None:
        self._x_metric = x_metric or (lambda _, x: problem.step_metric(x))
        self._layout, self._count = Layout(problem, free), 0
        vector, loss = self._layout.pack(x), self._layout.evaluate
        metric = self._layout.metric(vector, self._x_metric)
        self._steps: LBFGS | TwoLevel | ForwardBackward
        if phase is not None:
            self._steps = TwoLevel(loss, vector, metric, problem.roundoff, phase)
        elif problem.smooth:
            self._steps = LBFGS(loss, vector, metric, problem.roundoff)
        else:
            prox, budget = PartProx(problem.penalties, metric), dual_budget(problem)
            self._steps = ForwardBackward(loss, vector, prox, problem.roundoff, budget)
        self.x, self.cost = x, self._steps.cost

    @property
    def values(self) -> Values:
        return self._layout.values(self._steps.x)

    def advance(self, tol: float) -> Step:
        step = self._steps.advance(tol)
        self._count += 1
        vector = self._steps.x
        if self._count in _RENEWALS or self._count % _RENEWALS[-1] == 0:
            self._steps.use(self._layout.metric(vector, self._x_metric))
        self.x, self.cost = vector[self._layout.x], self._steps.cost
        return step
