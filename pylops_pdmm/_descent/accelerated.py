"""The accelerated form of PDMM for a problem."""

from .._core.arrays import Array
from .._problem.problem import Problem
from .._problem.prox import Prox
from .proximal import Proximal
from .quasi_newton import QuasiNewton
from .step import Loss, Stepper, Stop


class _Patient(QuasiNewton):
    """Starts in the quick metric, and pays for the exact one only if convergence is slow."""

    def __init__(self, loss: Loss, x: Array, problem: Problem) -> None:
        self._gram, self._left = problem.gram, problem.gram.patience
        metric = self._gram.quick() if self._left else self._gram.exact()
        super().__init__(loss, x, metric, problem.resolution)

    def advance(self, tol: float) -> Stop | None:
        if self._left == 0:
            self.use(self._gram.exact())
        self._left -= 1
        return super().advance(tol)


def dual_budget(problem: Problem) -> int:
    """The dual steps that take about as long as one sweep."""
    ratio = problem.measurements.summary.used / problem.domain.size
    return int(min(max(ratio, 10 if problem.domain.size > 2**12 else 30), 60))


def accelerated(
    problem: Problem, x: Array, loss: Loss | None = None, *, patient: bool = True
) -> Stepper:
    """A stepper that lowers the problem's cost from ``x``, or ``loss`` plus its penalty.

    Unless ``patient``, it stays in the quick metric however long it takes.
    """
    loss = loss or problem.evaluate
    if not problem.smooth:
        prox = Prox(problem.penalty, problem.gram.quick(damped=True))
        return Proximal(loss, x, prox, problem.resolution, dual_budget(problem))
    if patient:
        return _Patient(loss, x, problem)
    return QuasiNewton(loss, x, problem.gram.quick(), problem.resolution)
