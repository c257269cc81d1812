"""What the baselines share: their unguarded step and their handling of a penalty."""

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from ..._core.arrays import Array
from ..._core.metric import Metric
from ..._core.priors import Norm
from ..._core.stepper import Step, Stepper
from ..model.problem import Problem
from ..preconditioners.conjugate_gradients import conjugate_gradients


def only_penalty(problem: Problem) -> Norm | None:
    """The penalty of a problem that a baseline has accepted."""
    return next((penalty for penalty in problem.penalties if isinstance(penalty, Norm)), None)


class UnguardedStepper(Stepper):
    """An algorithm that takes each step whether or not the cost falls."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self._problem, self._likelihood = problem, problem.likelihood
        self._floor = problem.likelihood.floor
        self._move_to(x)

    @abstractmethod
    def _visit(self, x: Array) -> float:
        """Sweep at ``x``, keep what the next step needs, and return the cost without penalty."""

    @abstractmethod
    def _step(self) -> Array:
        """The change of x."""

    def _move_to(self, x: Array) -> None:
        self.x, self.cost = x, max(self._visit(x), 0.0) + self._problem.penalty_value(x)

    def advance(self, tol: float) -> Step:
        before = self.x
        self._move_to(self.x + self._step())
        return Step(
            self._problem.gram.diagonal_metric.relative_move(self.x, before) if tol else math.inf
        )


class Splitting:
    """Lowers ``s^H H s + 2 Re <g, s> + R(x + s)`` by turns: CG in s, soft thresholding of ``T x``.

    A multiplier on the split variable makes the fixed point the exact minimiser.
    """

    def __init__(self, penalty: Norm, x: Array, curvature: float) -> None:
        self._penalty = penalty
        self._coupling = 2 * curvature / (penalty.gain() or 1.0) ** 2
        self._multiplier = np.zeros(penalty.shape, penalty.dtype)
        self._threshold(x)

    def _threshold(self, x: Array) -> None:
        penalty, before = self._penalty, self._multiplier
        self._multiplier = before + self._coupling * penalty.transform(x, penalty.whole)
        penalty.project(self._multiplier, self._coupling)
        #: The multiplier plus coupling * (T x - its thresholded copy).
        self._force = 2 * self._multiplier - before

    def step(
        self,
        x: Array,
        gradient: Array,
        product: Callable[[Array], Array],
        metric: Metric,
        steps: int,
    ) -> Array:
        """One turn of each, with ``product`` applying H."""
        penalty, whole, restrict = self._penalty, self._penalty.whole, metric.domain.restrict

        def coupled(s: Array) -> Array:
            stiffness = self._coupling * penalty.adjoint(penalty.transform(s, whole), whole)
            return restrict(stiffness + product(s))

        target = restrict(-gradient - penalty.adjoint(self._force, whole))
        step = conjugate_gradients(coupled, target, metric, steps)
        self._threshold(x + step)
        return step
