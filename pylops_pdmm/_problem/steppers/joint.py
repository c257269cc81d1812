"""The accelerated steps on x and its parameters together.

One sweep gives the gradient in every part, and one quasi-Newton or forward-backward step moves them
all, so the cost never rises. Each part has its own block of the metric. A block depends on the
other parts, so the metric is made afresh from time to time.
"""

from collections.abc import Sequence

import numpy as np

from ..._core.arrays import Array
from ..._core.forward_backward import ForwardBackward
from ..._core.lbfgs import LBFGS
from ..._core.metric import Diagonalised, Metric
from ..._core.proximal_newton import ProximalNewton
from ..._core.stepper import Step, Stepper, Values
from ..model.parameters import Layout, MetricOfX, Parameter
from ..model.problem import Problem
from ..preconditioners.block_diagonal import BlockDiagonal
from ..preconditioners.diagonalised import WithParameters
from ..preconditioners.smooth_phase import SmoothPhase
from .accelerated import dual_budget, is_due_for_renewal
from .part_prox import PartProx
from .two_level import TwoLevel

#: A block of the metric that has changed by less than this share is as good as it was.
_SAME = 0.2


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
        self._x_metric = x_metric or (
            lambda _, x: problem.newton_metric(x) or problem.step_metric(x)
        )
        self._is_newton = x_metric is None and problem.newton_metric(x) is not None
        self._latest: tuple[Metric, Array, Metric] | None = None
        self._layout, self._count = Layout(problem, free), 0
        vector, loss = self._layout.pack(x), self._layout.evaluate
        metric = self._metric(vector)
        self._steps: LBFGS | TwoLevel | ForwardBackward | ProximalNewton
        if phase is not None:
            self._steps = TwoLevel(loss, vector, metric, problem.roundoff, phase)
        elif problem.smooth:
            self._steps = LBFGS(loss, vector, metric, problem.roundoff)
        elif isinstance(metric, Diagonalised):
            self._steps = ProximalNewton(loss, vector, problem.penalties, metric, problem.roundoff)
        else:
            assert isinstance(metric, BlockDiagonal)
            prox, budget = PartProx(problem.penalties, metric), dual_budget(problem)
            self._steps = ForwardBackward(loss, vector, prox, problem.roundoff, budget)
        self.x, self.cost = x, self._steps.cost

    def _metric(self, vector: Array) -> Metric:
        blocks = self._layout.metric(vector, self._x_metric)
        first, *others = (metric for _, metric in blocks.parts)
        if not (self._is_newton and isinstance(first, Diagonalised)):
            return blocks
        diagonal = np.concatenate([np.square(np.asarray(metric.roots)) for metric in others])
        # In a new metric every secant pair must be transformed again.
        latest = self._latest
        if latest and latest[0] is first and np.allclose(diagonal, latest[1], _SAME, 0):
            return latest[2]
        self._latest = first, diagonal, WithParameters(first, diagonal, blocks.domain)
        return self._latest[2]

    @property
    def values(self) -> Values:
        return self._layout.values(self._steps.x)

    def advance(self, tol: float) -> Step:
        step = self._steps.advance(tol)
        self._count += 1
        vector = self._steps.x
        if is_due_for_renewal(self._count):
            self._steps.use(self._metric(vector))
        self.x, self.cost = vector[self._layout.x], self._steps.cost
        return step
