"""The proximal step in a metric, by projected ascent on the dual. It never touches A.

The problem is to minimise ``|x - centre|_M**2 / length + R(x)``. With the penalty in its dual form,
the minimiser for given dual variables is ``x(w) = centre - length M^-1 T^H w``, and the dual
function has the gradient ``T x(w)``. A step along that gradient, projected back, is the update of
``w`` in algorithm 2 of the PDMM paper. Here it has Nesterov's momentum, as in Beck and Teboulle's
fast gradient projection, and ``w`` is kept from one call to the next.

The outer iteration needs only a point that lowers this objective by a good share of what is
possible. The *gain* is how far ``x(w)`` lowers it from the present iterate, and the *duality gap*
bounds what is left. Measuring them costs about two steps, so it is done after runs of growing
length, which end once the step is accurate or has used its budget.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .arrays import Array
from .metric import Diagonal, Metric
from .penalty import Bounds, DualStep, Penalty, nearest_feasible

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


class ProximalStep(Protocol):
    """What forward-backward splitting asks of a `Prox`."""

    metric: Any

    def use(self, metric: Metric) -> None: ...
    def value(self, x: Array) -> float: ...
    def solve(
        self, centre: Array, length: float, present: Proposal, effort: Effort
    ) -> Proposal: ...


class Prox:
    """Minimises ``|x - centre|_M**2 / length + R(x)`` over the allowed x."""

    def __init__(self, penalties: Sequence[Penalty], metric: Metric) -> None:
        self._penalties, self._domain = penalties, metric.domain
        self._vectors = metric.domain.vectors
        self._terms = list(penalties)
        # In a diagonal metric the bounds are part of x(w). In any other they get a dual variable.
        self._dual_bounds = self._domain.is_bounded and not isinstance(metric, Diagonal)
        if self._dual_bounds:
            self._terms.append(Bounds(self._domain))
        #: Whether the penalty's own kernels can take whole steps.
        self._fused = (
            len(self._terms) == 1 and isinstance(metric, Diagonal) and not self._domain.magnitude
        )
        self.duals = [self._vectors.zeros(term.shape, term.dtype) for term in self._terms]
        self._shift: Array | None = None
        #: The dual variables, extrapolated by their momentum.
        self._ahead: list[Array] = []
        self._speed, self._unfinished = 1.0, False
        self.metric, self._steps = metric, self._step_sizes(metric)

    def use(self, metric: Metric) -> None:
        """Go on in another metric of the same kind."""
        if metric is not self.metric:
            self.metric, self._steps = metric, self._step_sizes(metric)

    def reweigh(self, penalties: Sequence[Penalty]) -> None:
        """Go on with the same penalties at other weights."""
        self._penalties, self._terms[: len(penalties)] = penalties, penalties

    def _step_sizes(self, metric: Metric) -> list[Any]:
        return [term.dual_step(metric) / len(self._terms) for term in self._terms]

    def value(self, x: Array) -> float:
        """``R(x)``."""
        return sum(penalty.value(x) for penalty in self._penalties)

    def point(self, centre: Array, length: float, duals: list[Array], out: Array) -> Array:
        """``x(w)``, written to ``out``."""
        metric = self.metric
        if self._fused and isinstance(metric, Diagonal):
            term = self._terms[0]
            self._vectors.map(
                lambda p: term.primal(centre, duals[0], metric, length, out, p), term.parts
            )
            return out
        if self._terms:
            self._shift = metric.solve(self._force(duals), self._shift)
            np.subtract(centre, length * self._shift, out=out)
        else:
            out[...] = centre
        return out if self._dual_bounds else self._domain.project(out)

    def _force(self, duals: list[Array]) -> Array:
        """``T^H w``, summed over the terms."""
        force: Any = sum(t.adjoint(w, t.whole) for t, w in zip(self._terms, duals, strict=True))
        return self._domain.restrict(force)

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
        if self._fused and isinstance(self.metric, Diagonal):
            steps = [DualStep(self._steps[0], length, momentum) for momentum in momenta]
            self._terms[0].iterate(centre, self.metric, work, self.duals[0], self._ahead[0], steps)
            return
        for momentum in momenta:
            self.point(centre, length, self._ahead, work)
            self.ascend(work, length, self._ahead, momentum)

    def feasible(self, x: Array) -> Array:
        """``x(w)`` itself if it is allowed, or else a copy that is."""
        sets = [penalty for penalty in self._penalties if penalty.is_constraint]
        for penalty in sets[:1] if len(self._penalties) > 1 else self._penalties:
            x = penalty.settle(x)
        x = self._domain.project(x.copy()) if self._dual_bounds else x
        return nearest_feasible(x, sets, self._domain) if len(sets) > 1 else x

    def solve(self, centre: Array, length: float, present: Proposal, effort: Effort) -> Proposal:
        """An approximate minimiser. Its gain is counted on top of that of ``present``."""
        work = np.empty_like(centre)
        if not self._unfinished:
            self._restart_momentum()
        if not self._terms or (self._fused and self._terms[0].is_identity):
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
            if done >= effort.budget and self._will_do(proposal, present, done, effort):
                return proposal
            count = max(_SHORTEST_RUN, done // 2)
            count = min(count, effort.budget - done) if done < effort.budget else count

    def _will_do(self, proposal: Proposal, present: Proposal, done: int, effort: Effort) -> bool:
        """Whether to stop once the budget is spent: with any gain, or with none to be expected."""
        return (
            proposal.gain > effort.noise
            or done >= _MOST_BUDGETS * effort.budget
            or self._vectors.norm(proposal.x - present.x) < effort.near
        )

    def _restart_momentum(self) -> None:
        self._speed, self._ahead = 1.0, self._ahead or [np.empty_like(w) for w in self.duals]
        for dual, lead in zip(self.duals, self._ahead, strict=True):
            self._vectors.copy(dual, lead)

    def _assess(self, centre: Array, length: float, present: Proposal, work: Array) -> Proposal:
        raw = self.point(centre, length, self.duals, work)
        x, inner = self.feasible(raw), self._vectors.inner

        def sums(part: slice, metric: Metric) -> Array:
            if x is raw and isinstance(metric, Diagonal):
                vectors = x[part], present.x[part], centre[part]
                return self._vectors.proximal_sums(*vectors, metric.values) * [1, -2]
            new, old, offset = x[part], present.x[part], centre[part] - raw[part]
            gain = inner(metric.apply(old - new), (old - centre[part]) + (new - centre[part]))
            # M offset / length is T^H w.
            gap = -2 * inner(metric.apply(offset), new)
            if x is not raw:
                gap += inner(new - raw[part], metric.apply(new - raw[part]))
            return np.array([gain, gap])

        gain, gap = (self.metric.sum_over_pieces(sums) / length).tolist()
        if self._domain.magnitude and not self._dual_bounds:
            # The move from the centre also holds what the bounds took off, so it is not T^H w.
            gap = inner(self.metric.apply(x - raw), (x - centre) + (raw - centre)) / length
            gap -= 2 * inner(self._force(self.duals), raw) if self._terms else 0.0
        if (known := self._domain.known) is not None:  # No move shows T^H w at the known values.
            pairs = zip(self._terms, self.duals, strict=True)
            gap -= 2 * sum(inner(term.transform(known, term.whole), dual) for term, dual in pairs)
        penalty, conjugate = self.value(x), sum(term.conjugate() for term in self._terms)
        gain += present.gain + present.penalty - penalty
        return Proposal(x, penalty, gain, penalty + conjugate + gap)


def _is_accurate(proposal: Proposal, effort: Effort) -> bool:
    """Whether what is left to gain is small beside what has been gained, or is only rounding."""
    return proposal.gap <= max(_GAP_SHARE * proposal.gain, effort.noise)
