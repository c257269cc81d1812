"""The accelerated form of PDMM for a problem."""

from .._core.arrays import Array
from .._problem.problem import Problem
from .._problem.prox import Proposal, Prox
from .proximal import Proximal
from .quasi_newton import QuasiNewton
from .step import Loss, Stepper, Stop

#: The steps that are taken with the tempered dual, if each promises this share of the cost.
_OPENING_STEPS, _OPENING_GAIN = 2, 0.05


def dual_budget(problem: Problem) -> int:
    """The dual steps that take about as long as one sweep."""
    ratio = problem.measurements.summary.used / problem.domain.size
    return int(min(max(ratio, 10 if problem.domain.size > 2**12 else 30), 60))


def descent(
    problem: Problem, x: Array, loss: Loss | None = None, prox: Prox | None = None
) -> QuasiNewton | Proximal:
    """Steps in the quick metric that lower the cost from ``x``, or ``loss`` plus the penalty."""
    loss = loss or problem.evaluate
    if problem.smooth:
        return QuasiNewton(loss, x, problem.gram.quick(), problem.resolution)
    prox = prox or Prox(problem.penalty, problem.gram.quick(damped=True))
    return Proximal(loss, x, prox, problem.resolution, dual_budget(problem))


class Accelerated(Stepper):
    """A whole run: tempered steps while x is far off, then `descent`.

    If that is slow to converge without a penalty, it goes on in the exact metric.
    """

    def __init__(self, problem: Problem, x: Array) -> None:
        self._problem, self._count = problem, 0
        self._prox = Prox(problem.penalty, problem.gram.quick(damped=not problem.smooth))
        self._engine: QuasiNewton | Proximal | None = None
        self._gradient: Array | None
        loss, self._gradient = problem.evaluate(x, tempered=True)
        self._penalty = problem.penalty_value(x)
        self.x, self.cost = x, loss + self._penalty

    def advance(self, tol: float) -> Stop | None:
        self._count += 1
        if self._engine is None and self._open():
            return None
        self._engine = self._engine or descent(self._problem, self.x, prox=self._prox)
        if self._problem.smooth and self._count > self._problem.gram.patience:
            self._engine.use(self._problem.gram.exact())
        stop = self._engine.advance(tol)
        self.x, self.cost = self._engine.x, self._engine.cost
        return stop

    def _open(self) -> bool:
        """Take a tempered step, if it is worth a sweep and lowers the cost."""
        problem, prox = self._problem, self._prox
        assert self._gradient is not None
        centre, self._gradient = self.x - prox.metric.solve(self._gradient), None
        worthwhile = _OPENING_GAIN * abs(self.cost)
        present = Proposal(self.x, self._penalty, 0.0, 0.0)
        trial = prox.solve(centre, 1.0, present, budget=5, noise=0.1 * worthwhile, near=0.0)
        if not trial.gain > worthwhile:
            return False
        last = self._count == _OPENING_STEPS
        known = [problem.evaluate(trial.x, tempered=not last)]
        if not (cost := known[0][0] + trial.penalty) < self.cost:
            return False
        self.x, self.cost, self._penalty = trial.x, cost, trial.penalty
        if last:  # The engine's first question has just been answered.
            self._engine = descent(
                problem, self.x, lambda x: known.pop() if known else problem.evaluate(x), prox
            )
        else:
            self._gradient = known[0][1]
        return True
