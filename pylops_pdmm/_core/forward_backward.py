"""Accelerated steps with a penalty or a bound: forward-backward splitting in the metric.

A step is a gradient step on the loss followed by the proximal step of the penalty, both in the
metric ``M / length``. With ``length = 1`` it is the PDMM step for ``z = y/m``. The length is the
shorter Barzilai-Borwein quotient of the last move, as in Wright, Nowak and Figueiredo's SpaRSA.

The step is taken from an extrapolated point. Each proximal step yields a subgradient of the penalty
at its result. With the gradient, that gives secant pairs for the whole cost, and so a quadratic
model on the span of the last few moves, as in Anderson acceleration. The model's minimum is the
point to step from. The gradient there is extrapolated alike, so an iteration is still one sweep.

A trial is kept only if the cost falls. Otherwise the history is dropped, and then the length is
cut. The proximal step is inexact, so it may find no gain although one exists. Then the iteration
leaves x as it is, and the dual ascent goes on in the next.
"""

import math
from collections.abc import Callable

import numpy as np

from .arrays import Array, epsilon
from .lbfgs import MAX_CURVATURE, has_usable_curvature, longest_step
from .metric import Metric
from .prox import Effort, Proposal, ProximalStep
from .stepper import Loss, Step, Stepper

#: The moves to extrapolate from. More gained nothing: the penalty's kinks make old ones stale.
MEMORY = 3
#: The factor by which a failed step is shortened.
_BACKTRACK = 3
#: Combinations of moves with less than this share of their own curvature nearly cancel, and are
#: left out of the model.
_LEAST_EIGENVALUE = 0.01
#: A gap is a difference of sums far larger than the cost, and can have this much more rounding.
_GAP_ROUNDING = 1e4
#: The iterations without a move after which the search is given up.
_MOST_IDLE = 10


class ForwardBackward(Stepper):
    """Proximal gradient steps from an extrapolated point."""

    _moves: Array

    def __init__(
        self,
        loss: Loss,
        x: Array,
        prox: ProximalStep,
        roundoff: Callable[[float], float],
        budget: int,
    ) -> None:
        self.prox, self._roundoff, self._budget = prox, roundoff, budget
        self._vectors = prox.metric.domain.vectors
        self.drop_history()
        self._curvatures = np.zeros((MEMORY, MEMORY))
        self.restart(loss, x)
        slope = self._vectors.inner(self._gradient, prox.metric.solve(self._gradient))
        self._length = min(1.0, longest_step(self.cost - self._penalty, slope))

    def restart(self, loss: Loss, x: Array) -> None:
        """Go on from ``x`` with a similar ``loss`` or weight. The length and the duals are kept."""
        self._loss, self.x, self._penalty = loss, x, self.prox.value(x)
        smooth, self._gradient = loss(x)
        self.cost = smooth + self._penalty
        if not self._moves.size:
            self._moves, self._changes = (self._vectors.rows(MEMORY, x) for _ in range(2))
        #: The pairs stored since the last reset, and each move times the present subgradient.
        self._count = 0
        self._along: Array = np.zeros(0)
        #: The iterations since x last moved.
        self._idle = 0
        #: Half a subgradient of the whole cost at x.
        self._residual: Array | None = None

    def drop_history(self) -> None:
        """Give up the memory of the pairs, until the next `restart`."""
        self._moves = self._changes = np.empty(0)

    def use(self, metric: Metric) -> None:
        """Go on in another metric."""
        self.prox.use(metric)

    def advance(self, tol: float) -> Step:
        near = tol and tol * self._vectors.norm(self.x)
        noise = self._roundoff(self.cost) + epsilon(self.x.dtype) * abs(self._penalty)
        present, effort = Proposal(self.x, self._penalty), Effort(self._budget, noise, near)
        usual = self._length
        while True:
            extrapolated = self._count > 0
            centre = self._centre()
            trial = self.prox.solve(centre, self._length, present, effort)
            if trial.gain > 0:
                smooth, gradient = self._loss(trial.x)
                if smooth + trial.penalty < self.cost:
                    return self._accept(trial, smooth, gradient, centre, tol)
            self._forget()
            if extrapolated:
                continue
            left = trial.gain + trial.gap
            if not math.isfinite(left):
                return Step(left=math.inf)
            if left <= 2 * noise or np.array_equal(trial.x, self.x):
                return Step(left=0.0)
            if trial.gain <= noise:
                self._idle += 1
                has_ended = self._idle >= _MOST_IDLE or trial.gap <= _GAP_ROUNDING * noise
                # A step of a shortened length promises less than there is to gain.
                return (
                    Step(left=left / min(self._length / usual, 1), roundoff=noise)
                    if has_ended
                    else Step()
                )
            self._length /= _BACKTRACK

    def _centre(self) -> Array:
        """The extrapolated point, less the gradient step from there."""
        count = min(self._count, MEMORY)
        weights = np.zeros(0)
        if count:
            matrix = self._curvatures[:count, :count]
            scale = 1 / np.sqrt(matrix.diagonal())
            values, vectors = np.linalg.eigh(matrix * np.outer(scale, scale))
            kept = values > _LEAST_EIGENVALUE
            vectors, values = vectors[:, kept], values[kept]
            weights = -scale * (vectors @ (vectors.T @ (scale * self._along) / values))
        centre, combine = np.empty_like(self.x), self._vectors.combine

        def work(part: slice, metric: Metric) -> float:
            out = centre[part]
            gradient = combine(self._gradient[part], 1.0, self._changes[:count, part], weights, out)
            combine(metric.solve(gradient), -self._length, self._moves[:count, part], weights, out)
            out += self.x[part]
            return 0.0

        self.prox.metric.sum_over_pieces(work)
        return centre

    def _accept(
        self, trial: Proposal, smooth: float, gradient: Array, centre: Array, tol: float
    ) -> Step:
        self._idle, vectors = 0, self._vectors
        length, slot = self._length, self._count % MEMORY
        count = min(self._count + 1, MEMORY)

        def work(part: slice, metric: Metric) -> Array:
            """Store the new pair, and turn ``centre`` into half a subgradient of the whole cost."""
            move = np.subtract(trial.x[part], self.x[part], out=self._moves[slot, part])
            change = self._changes[slot, part]
            np.subtract(gradient[part], self._gradient[part], out=change)
            residual = centre[part]
            residual -= trial.x[part]
            pull = metric.apply(residual)
            vectors.combine(pull, 1 / length, gradient[None, part], np.ones(1), residual)
            along = vectors.products(self._moves[:count, part], residual)
            last = residual if self._residual is None else self._residual[part]
            sizes = vectors.inners((move, change), (change, metric.solve(change)), (move, last))
            return np.array([*sizes, *along])

        sums = self.prox.metric.sum_over_pieces(work)
        (curvature, size, before), along = sums[:3].tolist(), sums[3:]
        distance = self.prox.metric.relative_move(trial.x, self.x) if tol else math.inf
        if usable := has_usable_curvature(curvature, size):
            self._length = curvature / size  # The shorter Barzilai-Borwein quotient.
        else:
            self._length = min(2 * length, MAX_CURVATURE) if curvature <= 0 else 1.0
        if usable and self._residual is not None:
            row = along.copy()
            row[: len(self._along)] -= self._along
            row[slot] = max(along[slot] - before, curvature)
            self._curvatures[slot, :count] = self._curvatures[:count, slot] = row
            self._count, self._along = self._count + 1, along
        else:
            self._forget()
        self.x, self._penalty = trial.x, trial.penalty
        self.cost, self._gradient, self._residual = smooth + trial.penalty, gradient, centre
        return Step(distance, lambda: distance / length)  # The PDMM step has a length of one.

    def _forget(self) -> None:
        self._count, self._along = 0, np.zeros(0)
