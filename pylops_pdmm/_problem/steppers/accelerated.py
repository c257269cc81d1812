"""The accelerated form of PDMM for a problem.

For ``z = y/m`` the PDMM step is a gradient step in the metric M, so any accelerated gradient method
can be built on it: L-BFGS if the cost is smooth, and forward-backward splitting if it is not.

Far from the answer a few huge values of ``y/m`` swamp the gradient. The paper's inner loop pulls
them down at two passes a step. A run therefore opens with steps whose dual is *tempered*, which
does much the same for no passes, for as long as they promise a good share of the cost.
"""

from typing import TypeAlias

import numpy as np

from ..._core.arrays import Array
from ..._core.forward_backward import ForwardBackward
from ..._core.lbfgs import LBFGS
from ..._core.metric import Metric
from ..._core.prox import Effort, Proposal, Prox
from ..._core.proximal_newton import ProximalNewton
from ..._core.stepper import Loss, Step, Stepper
from ..model.problem import Problem
from ..preconditioners.circulant import CirculantEstimate
from ..preconditioners.smooth_phase import SmoothPhase, smooth_phase
from .two_level import TwoLevel

#: The steps that are taken with the tempered dual, if each promises this share of the cost.
_OPENING_STEPS, _OPENING_GAIN = 2, 0.05
#: An opening step is rough anyway: this many dual steps, to this share of the gain it must show.
_OPENING_BUDGET, _OPENING_ACCURACY = 5, 0.1
#: The least and most dual steps in an iteration. Fewer are mostly overhead; more solve a proximal
#: problem whose gradient has gone stale.
_LEAST_BUDGET, _MOST_BUDGET = 10, 60
#: Up to this size of x an iteration's own overhead is worth this many dual steps.
_SMALL_IMAGE, _SMALL_BUDGET = 2**12, 30
#: Steps are slow if two gain this share of what the two before them did.
_SLOW = 0.25
#: The iteration from which a slow run looks for a slow phase.
_BEFORE_TWO_LEVELS = 4
#: Likewise for a metric that is not flat, under a penalty.
_BEFORE_NEWTON = 8
#: The floor under a metric falls by this factor in each step, until it is the second number.
_FLOOR, _LEAST_FLOOR = 0.7, 1e-5
#: A metric that depends on x is renewed after these first steps, while that changes fast, and then
#: once in the last of these numbers.
_RENEWALS = (1, 2, 3, 5, 7, 10)


Steps: TypeAlias = LBFGS | TwoLevel | ForwardBackward | ProximalNewton


def is_due_for_renewal(count: int) -> bool:
    """Whether to renew a metric after so many steps."""
    return count in _RENEWALS or count % _RENEWALS[-1] == 0


def dual_budget(problem: Problem) -> int:
    """The dual steps that take about as long as one sweep."""
    model = problem.likelihood
    slowness = max(model.ranks.gather(max(b.slowness for b in model.operators), "slowness"))
    ratio = slowness * model.summary.used / problem.domain.size
    least = _LEAST_BUDGET if problem.domain.size > _SMALL_IMAGE else _SMALL_BUDGET
    return int(min(max(ratio, least), _MOST_BUDGET))


def coarse_level(problem: Problem, x: Array) -> SmoothPhase | None:
    """The smooth phase, if it is slow and nothing else sees to it. Finding out takes a sweep."""
    model = problem.likelihood
    if not problem.smooth or problem.contrast is not None or model.is_global:
        return None
    if model.engine == "device":
        return None
    return smooth_phase(model, x, len(problem.domain.dims))


def descent(
    problem: Problem,
    x: Array,
    loss: Loss | None = None,
    prox: Prox | None = None,
    phase: SmoothPhase | None = None,
) -> Steps:
    """Steps that lower the cost from ``x``, or ``loss`` plus the penalty."""
    loss = loss or problem.evaluate
    if problem.smooth:
        about = None if problem.contrast is None else problem.contrast.about
        metric = problem.smooth_metric
        if phase is not None:
            return TwoLevel(loss, x, metric, problem.roundoff, phase)
        return LBFGS(loss, x, metric, problem.roundoff, about)
    if (curvature := problem.newton_metric(x)) is not None:
        return ProximalNewton(loss, x, problem.penalties, curvature, problem.roundoff)
    prox = prox or Prox(problem.penalties, problem.step_metric())
    return ForwardBackward(loss, x, prox, problem.roundoff, dual_budget(problem))


class _Remembering:
    """The loss of a ``problem``. A descent that begins where the last one ended needs no sweep.

    Nor does one that goes back to that point, as a search for a weight does when it has overshot.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._latest = self._recalled = np.zeros(0), (0.0, np.zeros(0))
        #: Set for the first call of a descent. Later, a line search may change x in place.
        self.may_recall = False
        #: Set if that point is worth its memory.
        self.may_return = False

    def __call__(self, x: Array) -> tuple[float, Array]:
        known = (entry for entry in (self._latest, self._recalled) if entry[0] is x)
        found = next(known, None) if self.may_recall else None
        if found is not None and self.may_return:
            self._recalled = found
        self._latest = found or (x, self._problem.evaluate(x))
        self.may_recall = self.may_return = False
        return self._latest[1]


class Accelerated(Stepper):
    """One descent: tempered steps while x is far off, and then the steps that `descent` chooses.

    If those prove slow, it looks for a coarse level or a better metric. It can be taken on to a
    similar problem with all that it has learnt, so that one descent serves from the start to the
    end. A ``loss`` stands in for that of the problem.
    """

    def __init__(
        self, problem: Problem, x: Array, opens: bool = True, loss: Loss | None = None
    ) -> None:
        self.problem, self._count, self._has_looked = problem, 0, False
        self._own_loss = _Remembering(problem)
        self._loss = loss or self._own_loss
        self._steps: Steps | None = None
        self._gradient: Array | None = None
        if opens and loss is None and problem.newton_metric(x) is None:
            self._prox = Prox(problem.penalties, self._floored() or problem.step_metric())
            value, self._gradient = problem.evaluate(x, tempered=True)
            self._penalty = problem.penalty_value(x)
            self.x, self.cost = x, value + self._penalty
        else:
            self._steps = descent(problem, x, self._loss)
            self.x, self.cost = x, self._steps.cost
        #: The costs since the latest start.
        self.costs = [self.cost]

    @property
    def has_a_stand_in(self) -> bool:
        """Whether its cost is not that of its problem."""
        return self._loss is not self._own_loss

    def restart(self, problem: Problem, x: Array) -> None:
        """Go on from ``x`` in a ``problem`` that differs only in its counts or its weights."""
        if problem.likelihood is not self.problem.likelihood or problem.quadratics:
            self._own_loss = _Remembering(problem)
        self.problem, self._loss, steps = problem, self._own_loss, self._steps
        self._own_loss.may_recall = self._own_loss.may_return = True
        if isinstance(steps, ProximalNewton):
            steps.restart(self._loss, x, problem.penalties)
        elif isinstance(steps, ForwardBackward) and isinstance(steps.prox, Prox):
            steps.prox.reweigh(problem.penalties)
            steps.restart(self._loss, x)
        elif steps is not None and not problem.quadratics:
            steps.restart(self._loss, x)
        else:  # The metric goes with a quadratic's weight.
            steps = self._begin(x)
        self.x, self.cost, self.costs = steps.x, steps.cost, [steps.cost]

    def _begin(self, x: Array, prox: Prox | None = None, phase: SmoothPhase | None = None) -> Steps:
        self._steps = None  # Two histories would not fit in the memory that has been promised.
        self._own_loss.may_recall = True
        self._steps = descent(self.problem, x, self._loss, prox, phase)
        return self._steps

    def advance(self, tol: float) -> Step:
        self._count += 1
        if self._steps is None and self._open():
            self.costs.append(self.cost)
            return Step()
        self._steps = self._steps or self._begin(self.x, self._prox)
        if self._is_slow():
            self._look_for_better_steps()
        steps, problem = self._steps, self.problem
        if isinstance(steps, ProximalNewton) and is_due_for_renewal(self._count):
            steps.use(problem.newton_metric(self.x) or problem.step_metric())
        elif not problem.has_a_prior and self._count > problem.gram.steps_before_exact:
            steps.use(problem.gram.exact())
        elif isinstance(steps, LBFGS) and (floored := self._floored()):
            steps.use(floored)
        step = steps.advance(tol)
        self.x, self.cost = steps.x, steps.cost
        self.costs.append(self.cost)
        return step

    def _floored(self) -> Metric | None:
        """A metric that lifts the weak waves only by degrees, so an early stop regularises."""
        problem = self.problem
        if problem.has_a_prior or problem.contrast is not None or problem.route == "lsqr":
            return None
        if not isinstance(metric := problem.smooth_metric, CirculantEstimate):
            return None
        return metric.floored(share) if (share := _FLOOR**self._count) > _LEAST_FLOOR else metric

    def _is_slow(self) -> bool:
        """Whether it is time to spend sweeps on a better metric."""
        least = _BEFORE_TWO_LEVELS if self.problem.smooth else _BEFORE_NEWTON
        if self._has_looked or self.has_a_stand_in or self._count < least or len(self.costs) < 5:
            return False
        first, _, second, _, last = self.costs[-5:]
        return second - last > _SLOW * (first - second)

    def _look_for_better_steps(self) -> None:
        self._has_looked, steps = True, self._steps
        if phase := coarse_level(self.problem, self.x):
            del steps
            self._begin(self.x, phase=phase)
        elif isinstance(steps, ForwardBackward) and not self.problem.likelihood.is_global:
            steps.drop_history()  # The search for a metric takes as much memory.
            if self.problem.newton_metric(self.x, is_slow=True):
                del steps
                self._begin(self.x)
            else:
                self._own_loss.may_recall = True
                steps.restart(self._loss, self.x)

    def _open(self) -> bool:
        """Take a tempered step, if it is worth a sweep and lowers the cost."""
        problem, prox = self.problem, self._prox
        assert self._gradient is not None
        centre, self._gradient = self.x - prox.metric.solve(self._gradient), None
        worthwhile = _OPENING_GAIN * abs(self.cost)
        effort = Effort(_OPENING_BUDGET, _OPENING_ACCURACY * worthwhile, 0.0)
        trial = prox.solve(centre, 1.0, Proposal(self.x, self._penalty), effort)
        if not trial.gain > worthwhile:
            return False
        is_last = self._count == _OPENING_STEPS
        value, gradient = self._loss(trial.x) if is_last else problem.evaluate(trial.x, True)
        if not value + trial.penalty < self.cost:
            return False
        self.x, self.cost, self._penalty = trial.x, value + trial.penalty, trial.penalty
        if is_last:
            self._begin(self.x, prox)
        else:
            self._gradient = gradient
        return True
