"""The proximal step in a metric, by projected ascent on the dual. It never touches A.

The problem is to minimise ``|x - centre|_M**2 / length + R(x)``. With the penalty in its dual form,
the minimiser for given dual variables is ``x(w) = centre - length M^-1 T^H w``, and the dual
function has the gradient ``T x(w)``. A step along that gradient, projected back, is the update of
``w`` in algorithm 2 of the PDMM paper. Here it has Nesterov's momentum, as in Beck and Teboulle's
fast gradient projection, and ``w`` is kept from one call to the next.

The outer iteration needs only a point that lowers this objective by a good share of what is
possible. The *gain* is how far ``x(w)`` lowers it from the present iterate, and the *duality gap*
bounds what is left. Measuring them costs about two steps, so it is done after runs of growing
length, and the functions at the end of this module decide when to stop.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.threads import copy_on_threads, parallel_map
from .._gram.preconditioners import Diagonal, Metric
from .._kernels.l1_steps import DualStep, proximal_sums
from .._kernels.vectors import inner, norm
from .dual_form import Nonnegative, Penalty

#: The step is accurate enough once the gap is this share of the gain.
_GAP_SHARE = 0.2
#: The fewest steps between two measurements of the gap.
_SHORTEST_RUN = 5
#: With no gain to show, a call still returns after this many budgets, so callbacks get their turn.
_MOST_BUDGETS = 30


class Proposal(NamedTuple):
    """An approximate minimiser."""

    x: Array
    penalty: float
    #: How much lower the proximal objective is here than at the present iterate.
    gain: float = 0.0
    #: How much lower still it can be, at most.
    gap: float = 0.0


class Effort(NamedTuple):
    """How hard to try."""

    #: The steps after which any gain will do.
    budget: int
    #: The change of the cost that rounding hides.
    noise: float
    #: A move so short that the outer iteration would end.
    near: float


class Prox:
    """Minimises ``|x - centre|_M**2 / length + R(x)`` over the allowed x."""

    def __init__(self, penalty: Penalty | None, metric: Metric) -> None:
        self.penalty, self._domain = penalty, metric.domain
        self._terms = [] if penalty is None else [penalty]
        if self._domain.nonnegative and not isinstance(metric, Diagonal):
            self._terms.append(Nonnegative(self._domain))
        self.duals = [np.zeros(term.shape, term.dtype) for term in self._terms]
        self._shift: Array | None = None
        #: The dual variables, extrapolated by their momentum.
        self._ahead: list[Array] = []
        self._speed, self._unfinished = 1.0, False
        self.use(metric)

    def use(self, metric: Metric) -> None:
        """Go on in another metric of the same kind."""
        self.metric = metric
        self._steps = [term.dual_step(metric) / len(self._terms) for term in self._terms]

    def value(self, x: Array) -> float:
        """``R(x)``."""
        return 0.0 if self.penalty is None else self.penalty.value(x)

    def point(self, centre: Array, length: float, duals: list[Array], out: Array) -> Array:
        """``x(w)``, written to ``out``."""
        metric = self.metric
        if not self._terms:
            out[...] = centre
            return self._domain.project(out)
        if not isinstance(metric, Diagonal):
            force = sum(t.adjoint(w, t.whole) for t, w in zip(self._terms, duals, strict=True))
            self._shift = metric.solve(self._domain.restrict(np.asarray(force)), self._shift)
            return np.subtract(centre, length * self._shift, out=out)
        term = self._terms[0]
        parallel_map(lambda p: term.primal(centre, duals[0], metric, length, out, p), term.parts)
        return out

    def ascend(self, x: Array, length: float, ahead: list[Array], momentum: float = 0.0) -> None:
        """One step of ``w`` from ``ahead``, at ``x = x(ahead)``; ``ahead`` then leads the new w."""
        for term, size, dual, lead in zip(self._terms, self._steps, self.duals, ahead, strict=True):
            term.ascend_everywhere(x, dual, lead, DualStep(size, length, momentum))

    def _iterate(self, centre: Array, length: float, count: int, work: Array) -> None:
        """``count`` steps with Nesterov's momentum."""
        momenta = []
        for _ in range(count if self._terms else 0):
            previous, self._speed = self._speed, (1 + math.sqrt(1 + 4 * self._speed**2)) / 2
            momenta.append((previous - 1) / self._speed)
        if len(self._terms) == 1 and isinstance(self.metric, Diagonal):
            steps = [DualStep(self._steps[0], length, momentum) for momentum in momenta]
            self._terms[0].iterate(centre, self.metric, work, self.duals[0], self._ahead[0], steps)
            return
        for momentum in momenta:
            self.point(centre, length, self._ahead, work)
            self.ascend(work, length, self._ahead, momentum)

    def feasible(self, x: Array) -> Array:
        """``x(w)`` itself if it is allowed, or else a copy that is."""
        x = x if self.penalty is None else self.penalty.settle(x)
        if self._terms and isinstance(self._terms[-1], Nonnegative):
            return self._domain.project(x.copy())
        return x

    def solve(self, centre: Array, length: float, present: Proposal, effort: Effort) -> Proposal:
        """An approximate minimiser. Its gain is counted on top of that of ``present``."""
        work = np.empty_like(centre)
        if not self._unfinished:
            self._restart_momentum()
        if isinstance(self.metric, Diagonal) and all(term.is_identity for term in self._terms):
            count = 1  # One step is exact.
        else:
            count = effort.budget if self._unfinished else min(_SHORTEST_RUN, effort.budget)
        done = 0
        while True:
            self._iterate(centre, length, count, work)
            done += count
            proposal = self._assess(centre, length, present, work)
            # Where w is what holds the run up, its momentum carries over to the next call.
            self._unfinished = proposal.gap > max(proposal.gain, effort.noise)
            if _is_accurate(proposal, effort):
                return proposal
            if done >= effort.budget and _will_do(proposal, present, done, effort):
                return proposal
            count = max(_SHORTEST_RUN, done // 2)
            count = min(count, effort.budget - done) if done < effort.budget else count

    def _restart_momentum(self) -> None:
        self._speed, self._ahead = 1.0, self._ahead or [np.empty_like(w) for w in self.duals]
        for dual, lead in zip(self.duals, self._ahead, strict=True):
            copy_on_threads(dual, lead)

    def _assess(self, centre: Array, length: float, present: Proposal, work: Array) -> Proposal:
        raw = self.point(centre, length, self.duals, work)
        x = self.feasible(raw)

        def sums(part: slice, metric: Metric) -> Array:
            if x is raw and isinstance(metric, Diagonal):
                return proximal_sums(x[part], present.x[part], centre[part], metric.values) * [
                    1,
                    -2,
                ]
            new, old, offset = x[part], present.x[part], centre[part] - raw[part]
            gain = inner(metric.apply(old - new), (old - centre[part]) + (new - centre[part]))
            # M offset / length is T^H w.
            gap = -2 * inner(metric.apply(offset), new)
            if x is not raw:
                gap += inner(new - raw[part], metric.apply(new - raw[part]))
            return np.array([gain, gap])

        gain, gap = (self.metric.sum_over_pieces(sums) / length).tolist()
        penalty, conjugate = self.value(x), sum(term.conjugate() for term in self._terms)
        gain += present.gain + present.penalty - penalty
        return Proposal(x, penalty, gain, penalty + conjugate + gap)


def _is_accurate(proposal: Proposal, effort: Effort) -> bool:
    """Whether what is left to gain is small beside what has been gained, or is only rounding."""
    return proposal.gap <= max(_GAP_SHARE * proposal.gain, effort.noise)


def _will_do(proposal: Proposal, present: Proposal, done: int, effort: Effort) -> bool:
    """Whether to stop once the budget is spent: with any gain, or when none is to be expected."""
    return (
        proposal.gain > effort.noise
        or done >= _MOST_BUDGETS * effort.budget
        or norm(proposal.x - present.x) < effort.near
    )
