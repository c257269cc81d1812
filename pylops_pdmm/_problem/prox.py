"""The proximal problem in a metric, by the paper's iteration on w. It never touches A."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array, inner, norm
from .._core.threads import parallel_map
from .metrics import Diagonal, Metric
from .penalties import Nonnegative, Penalty

#: A gap is a difference of sums far larger than the cost, and can have this much more rounding.
ROUNDING = 1e4


class Proposal(NamedTuple):
    """An approximate minimiser."""

    x: Array
    penalty: float
    #: How much lower the proximal objective is here than at the present iterate.
    gain: float
    #: How much lower still it can be, at most.
    gap: float


class Prox:
    """Minimises ``|x - centre|_M**2 / length + R(x)`` over the allowed x.

    For dual variables ``w`` the minimiser is ``x(w) = centre - length M^-1 T^H w``, and projected
    ascent on ``w`` does the rest. ``w`` is kept from one call to the next.
    """

    def __init__(self, penalty: Penalty | None, metric: Metric) -> None:
        self.penalty, self._domain = penalty, metric.domain
        self._terms = [] if penalty is None else [penalty]
        if self._domain.nonnegative and not isinstance(metric, Diagonal):
            self._terms.append(Nonnegative(self._domain))
        self.duals = [np.zeros(term.shape, term.dtype) for term in self._terms]
        self._pull: Array | None = None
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
        """``x(w)``, written to ``out``, which holds ``centre`` wherever no penalty acts."""
        metric, clip = self.metric, self._domain.nonnegative
        if not self._terms:
            return self._domain.project(out)
        if not isinstance(metric, Diagonal):
            force = sum(t.adjoint(w, t.whole) for t, w in zip(self._terms, duals, strict=True))
            self._pull = metric.solve(self._domain.restrict(np.asarray(force)), self._pull)
            return np.subtract(centre, length * self._pull, out=out)

        def work(part: slice) -> None:
            pull = self._terms[0].adjoint(duals[0], part)
            pull *= metric.inverse[part] * length
            np.subtract(centre[part], pull, out=out[part])
            if clip:
                np.maximum(out[part], 0, out=out[part])

        parallel_map(work, self._terms[0].parts)
        return out

    def ascend(self, x: Array, length: float, ahead: list[Array], momentum: float = 0.0) -> None:
        """One step of ``w`` from ``ahead``, at ``x = x(ahead)``; ``ahead`` then leads the new w."""
        for term, step, dual, lead in zip(self._terms, self._steps, self.duals, ahead, strict=True):

            def work(
                part: slice, term: Any = term, step: Any = step, dual: Any = dual, lead: Any = lead
            ) -> None:
                here = np.s_[:, term.positions(part)]
                local = (step[part] if isinstance(step, np.ndarray) else step) / length
                new = term.transform(x, part)
                new *= local
                new += lead[here]
                term.project(new, local)
                if lead is not dual:
                    change = np.subtract(new, dual[here], out=lead[here])
                    change *= momentum
                    change += new
                dual[here] = new

            parallel_map(work, term.parts)

    def feasible(self, x: Array) -> Array:
        """``x(w)`` itself if it is allowed, or else a copy that is."""
        x = x if self.penalty is None else self.penalty.settle(x)
        if self._terms and isinstance(self._terms[-1], Nonnegative):
            return self._domain.project(x.copy())
        return x

    def solve(
        self,
        centre: Array,
        length: float,
        present: Proposal,
        *,
        budget: int,
        noise: float,
        near: float,
    ) -> Proposal:
        """Iterate with momentum until the gap is small beside the gain over ``present``.

        After ``budget`` steps any gain will do. It also ends if the gap is below ``noise`` or is
        stuck near it, or if the minimiser proves to be within ``near`` of the present iterate.
        """
        work = centre.copy()
        if not self._unfinished:
            self._ahead, self._speed = [dual.copy() for dual in self.duals], 1.0
        exact = isinstance(self.metric, Diagonal) and all(term.plain for term in self._terms)
        done, count = 0, 1 if exact else budget if self._unfinished else min(5, budget)
        gaps = [math.inf, math.inf]
        while True:
            for _ in range(count if self._terms else 0):
                previous, self._speed = self._speed, (1 + math.sqrt(1 + 4 * self._speed**2)) / 2
                self.point(centre, length, self._ahead, work)
                self.ascend(work, length, self._ahead, (previous - 1) / self._speed)
            done += count
            proposal = self._assess(centre, length, present, work)
            # Where w is what holds the run up, its momentum carries over to the next call.
            self._unfinished = proposal.gap > max(proposal.gain, noise)
            enough = proposal.gap <= max(0.2 * proposal.gain, noise)
            if enough or (done >= budget and proposal.gain > noise) or done >= 20 * budget + 200:
                return proposal
            gaps.append(proposal.gap)
            stuck = ROUNDING * noise > min(gaps[-2:]) > 0.9 * min(gaps[:-2])
            if done >= budget and (stuck or norm(proposal.x - present.x) < near):
                return proposal
            count = max(5, done // 2)
            count = min(count, budget - done) if done < budget else count

    def _assess(self, centre: Array, length: float, present: Proposal, work: Array) -> Proposal:
        raw = self.point(centre, length, self.duals, work)
        x = self.feasible(raw)

        def sums(piece: tuple[slice, Metric]) -> Array:
            part, metric = piece
            new, old, offset = x[part], present.x[part], centre[part] - raw[part]
            gain = inner(metric.apply(old - new), (old - centre[part]) + (new - centre[part]))
            # M offset / length is T^H w.
            gap = -2 * inner(metric.apply(offset), new)
            if x is not raw:
                gap += inner(new - raw[part], metric.apply(new - raw[part]))
            return np.array([gain, gap])

        gain, gap = (np.sum(parallel_map(sums, self.metric.pieces), axis=0) / length).tolist()
        penalty, conjugate = self.value(x), sum(term.conjugate() for term in self._terms)
        return Proposal(x, penalty, present.penalty - penalty + gain, penalty + conjugate + gap)
