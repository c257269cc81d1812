"""The accelerated form of PDMM for a problem.

For ``z = y/m`` the PDMM step is a gradient step in the metric M, so any accelerated gradient method
can be built on it: L-BFGS if the cost is smooth, and forward-backward splitting if it is not.

Far from the answer a few huge values of ``y/m`` swamp the gradient. The paper's inner loop pulls
them down at two passes a step. A run therefore opens with steps whose dual is *tempered*, which
does much the same for no passes, for as long as they promise a good share of the cost.
"""

from ..._core.arrays import Array
from ..._core.forward_backward import ForwardBackward
from ..._core.lbfgs import LBFGS
from ..._core.prox import Effort, Proposal, Prox
from ..._core.proximal_newton import ProximalNewton
from ..._core.stepper import Loss, Step, Stepper
from ..model.problem import Problem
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
#: The iteration at which a run that has not ended looks for a slow phase.
_BEFORE_TWO_LEVELS = 4
#: Likewise for a metric that is not flat, under a penalty.
_BEFORE_NEWTON = 12
#: A metric that depends on x is renewed after these first steps, while that changes fast, and then
#: once in the last of these numbers.
_RENEWALS = (1, 2, 3, 5, 7, 10)


def is_due_for_renewal(count: int) -> bool:
    """Whether to renew a metric after so many steps."""
    return count in _RENEWALS or count % _RENEWALS[-1] == 0


def dual_budget(problem: Problem) -> int:
    """The dual steps that take about as long as one sweep."""
    ratio = problem.likelihood.summary.used / problem.domain.size
    least = _LEAST_BUDGET if problem.domain.size > _SMALL_IMAGE else _SMALL_BUDGET
    return int(min(max(ratio, least), _MOST_BUDGET))


def coarse_level(problem: Problem, x: Array) -> SmoothPhase | None:
    """The smooth phase, if it is slow and nothing else sees to it. Finding out takes a sweep."""
    model = problem.likelihood
    if not problem.smooth or problem.contrast is not None or model.is_global:
        return None
    return smooth_phase(model, x, len(problem.domain.dims))


def descent(
    problem: Problem,
    x: Array,
    loss: Loss | None = None,
    prox: Prox | None = None,
    phase: SmoothPhase | None = None,
) -> LBFGS | TwoLevel | ForwardBackward | ProximalNewton:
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


class Accelerated(Stepper):
    """A whole run: tempered steps while x is far off, then `descent`.

    Without a penalty it gains a coarse level if that helps, and the exact metric if it is slow.
    """

    def __init__(self, problem: Problem, x: Array, opens: bool = True) -> None:
        self._problem, self._count = problem, 0
        self._steps: LBFGS | TwoLevel | ForwardBackward | ProximalNewton | None = None
        self._gradient: Array | None = None
        if opens and problem.newton_metric(x) is None:
            self._prox = Prox(problem.penalties, problem.step_metric())
            loss, self._gradient = problem.evaluate(x, tempered=True)
            self._penalty = problem.penalty_value(x)
            self.x, self.cost = x, loss + self._penalty
        else:
            self._steps = descent(problem, x)
            self.x, self.cost = x, self._steps.cost

    def advance(self, tol: float) -> Step:
        self._count += 1
        if self._steps is None and self._open():
            return Step()
        self._steps = self._steps or descent(self._problem, self.x, prox=self._prox)
        problem = self._problem
        if self._count == _BEFORE_TWO_LEVELS and (phase := coarse_level(problem, self.x)):
            self._steps = descent(problem, self.x, phase=phase)
        if isinstance(self._steps, ProximalNewton):
            if is_due_for_renewal(self._count) and (metric := problem.newton_metric(self.x)):
                self._steps.use(metric)
        elif self._count == _BEFORE_NEWTON and problem.newton_metric(self.x, is_slow=True):
            self._steps = descent(problem, self.x)
        if not problem.has_a_prior and self._count > problem.gram.steps_before_exact:
            self._steps.use(problem.gram.exact())
        step = self._steps.advance(tol)
        self.x, self.cost = self._steps.x, self._steps.cost
        return step

    def _open(self) -> bool:
        """Take a tempered step, if it is worth a sweep and lowers the cost."""
        problem, prox = self._problem, self._prox
        assert self._gradient is not None
        centre, self._gradient = self.x - prox.metric.solve(self._gradient), None
        worthwhile = _OPENING_GAIN * abs(self.cost)
        effort = Effort(_OPENING_BUDGET, _OPENING_ACCURACY * worthwhile, 0.0)
        trial = prox.solve(centre, 1.0, Proposal(self.x, self._penalty), effort)
        if not trial.gain > worthwhile:
            return False
        last = self._count == _OPENING_STEPS
        known = [problem.evaluate(trial.x, tempered=not last)]
        if not (cost := known[0][0] + trial.penalty) < self.cost:
            return False
        self.x, self.cost, self._penalty = trial.x, cost, trial.penalty
        if last:  # The descent begins by evaluating x, which has just been done.
            self._steps = descent(
                problem, self.x, lambda x: known.pop() if known else problem.evaluate(x), prox
            )
        else:
            self._gradient = known[0][1]
        return True
