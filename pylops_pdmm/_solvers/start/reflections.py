"""A search by reflections, which leaves the local minima that hold any descent.

The field must lie in two sets. ``P`` projects on the fields with the measured magnitudes, and
leaves invalid measurements alone. ``Q`` projects on those that an allowed x can give: the Gram
solve, then the constraints. The iteration is Elser's relaxed-reflect-reflect,

    u <- u + beta (Q(2 P u - u) - P u),

which for ``beta = 1`` and a support is Fienup's hybrid input-output. It has no fixed point where
the sets are far apart, so it wanders until it comes upon a place where they nearly meet. The x with
the least gap ``|Q(..) - P u|`` is kept. A step is one sweep, and the search holds three arrays of
the data's size.

Where an operator acts locally, as in a spectrogram, distant stretches of x lock in phases that
disagree, and that wandering never joins them. Luke's relaxed averaged alternating reflections do:
they also pull u towards ``P u``, by a share that grows during the round, as in annealing.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, abs2
from ..._engine.data.batches import Batch
from ..._problem.model.problem import Problem
from ..._problem.preconditioners.conjugate_gradients import conjugate_gradients

#: Without a factorisation, each Gram solve is this many warm-started conjugate-gradient steps.
_CG_STEPS = 3
#: The variance of the square root of a large count.
_AMPLITUDE_VARIANCE = 0.25
#: A squared gap below this share of the photons ends the search in any units.
_EXACT_GAP = 1e-6


class Round(NamedTuple):
    """One run of the iteration."""

    steps: int
    beta: float
    #: The share of the way to ``P u`` that the last step goes.
    relaxation: float = 0.0
    #: The most elements that may be non-zero, if x is known to be sparse.
    nonzeros: int | None = None


class RRR:
    """The search on one problem."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._likelihood = problem, problem.likelihood
        sources, operators = self._likelihood.sources, self._likelihood.operators
        self._magnitudes = [np.empty(source.values.shape, source.precision) for source in sources]
        self._states = [np.empty((2, *blocks.dimsd), blocks.dtype) for blocks in operators]

        def keep_magnitudes(batch: Batch) -> Array:
            data = batch.read()
            signal = np.maximum(data.counts - data.background, 0)
            self._magnitudes[batch.part][batch.place] = np.sqrt(signal)
            return np.array(
                [*map(self._likelihood.domain.by_column, (signal, np.minimum(signal, 1)))]
            )

        photons, lit = self._likelihood.reduce(keep_magnitudes)
        noise = 0.0 if self._likelihood.summary.fractional else _AMPLITUDE_VARIANCE
        # The unknowns fit their share of the noise.
        unfitted = 1 - problem.domain.real_unknowns / self._likelihood.summary.used
        #: The squared gap at which the sets meet, as nearly as the noise lets them.
        self._closed = np.maximum(noise * max(unfitted, 0.0) * lit, _EXACT_GAP * photons)

    def search(self, x: Array, plan: Round) -> Array:
        """The best x that a round from ``x`` comes upon, in each column."""
        columns = self._problem.domain.columns
        best, least = x.reshape(-1, columns).copy(), np.full(columns, np.inf)
        for step in range(plan.steps):
            kernel = functools.partial(
                self._reflect, plan.beta if step else None, plan.relaxation * step / plan.steps
            )
            gaps, image = self._likelihood.sweep(x, kernel, raw=True)
            if step and (better := gaps < least).any():
                np.copyto(best, x.reshape(-1, columns), where=better)
                least = np.minimum(gaps, least)
                if (least <= self._closed).all():
                    break
            x = self._allowed(x + self._solve(image), plan.nonzeros)
        return best.ravel()

    def _reflect(self, beta: float | None, pull: float, field: Array, batch: Batch) -> Array:
        """From ``field = Q(..)``, make the next u. Leave what ``Q`` is to add to the field."""
        response, weighted = batch.response, self._likelihood.has_response
        u, projected = self._states[batch.part][:, *response.field_place]
        if beta is None:
            u[...], gaps = field, np.zeros(self._problem.domain.columns)
        else:
            if pull:
                u += pull * (projected - u)
            gap = np.subtract(field, projected, out=projected)
            gaps = self._likelihood.domain.by_column(response.intensity(gap))
            gap *= beta * (1 - pull)
            u += gap
        factor = self._magnitudes[batch.part][batch.place] / (
            np.abs(response.effective(u)) + self._likelihood.floor**0.5
        )
        if (skip := batch.source.skip(batch.place)) is not None:
            factor[skip] = 1
        if weighted:  # Lengths are measured with the weights R^T 1, as G measures them.
            weights = response.weights(factor.dtype)
            factor = 1 + response.spread(factor - 1) / np.maximum(
                weights, np.finfo(factor.dtype).tiny
            )
        np.multiply(u, factor, out=projected)
        np.subtract(projected + projected - u, field, out=field)
        if weighted:
            field *= weights
        return gaps

    def _solve(self, image: Array) -> Array:
        gram = self._problem.gram
        if gram.can_be_factorised:
            return gram.factors.solve(image)
        return conjugate_gradients(self._likelihood.gram, image, gram.approximate(), _CG_STEPS)

    def _allowed(self, x: Array, nonzeros: int | None) -> Array:
        x = self._problem.domain.project(x)
        if nonzeros is not None:
            x[np.argpartition(abs2(x) * self._problem.gram.diagonal, -nonzeros)[:-nonzeros]] = 0
        return x


#: The first round's steps. Each further one has twice as many as the one before the last.
_FIRST_STEPS = 150
#: A large ``beta`` suits one diffraction pattern and a measured fibre, and a small one random
#: matrices.
_BETAS = (0.9, 0.5)
#: The round that precedes each of those, for an operator that may act locally.
_RELAXED = Round(1000, 1.0, 0.1)
#: Generous guesses at the non-zeros of a sparse x. Too many only slow the search; too few defeat
#: it.
_NONZEROS = (12, 24, 48)
#: All rounds together take at most this many steps, and at most this many visits to a measurement:
#: a few seconds. They get the least number whatever it costs if x has a support, as one pattern has
#: no other way to its answer, and otherwise up to `_LARGEST` measurements.
_LEAST_STEPS, _MOST_STEPS, _MOST_WORK, _LARGEST = 1500, 40_000, 2**27, 2**22
#: The products with this many entries of a dense matrix take as long as a visit.
_ENTRIES_PER_VISIT = 40


def _sweeps_in_a_step(problem: Problem) -> int:
    return 1 if problem.gram.can_be_factorised else 1 + _CG_STEPS


def step_budget(problem: Problem) -> int:
    """The steps that the search may take in all."""
    domain, used = problem.domain, problem.likelihood.summary.used
    work = used * _sweeps_in_a_step(problem)
    if problem.likelihood.matrix is not None or domain.columns > 1:
        work += used * domain.dims[0] / _ENTRIES_PER_VISIT
    if work > _LARGEST and domain.support is None:
        return 0
    return int(np.clip(_MOST_WORK / work, _LEAST_STEPS, _MOST_STEPS))


def rounds(problem: Problem, sparse: bool = False) -> Iterator[Round]:
    """Rounds of growing length, until the budget is spent. Sweeps between them count too."""
    likelihood = problem.likelihood
    last_pass = likelihood.passes + 2 * step_budget(problem) * _sweeps_in_a_step(problem)
    guesses = [count for count in _NONZEROS if sparse and count < problem.domain.count / 2]
    # In a hologram the plane wave already ties distant phases together.
    may_be_local = not (sparse or likelihood.is_global) and problem.gram.contrast is None
    for number in itertools.count():
        left = (last_pass - likelihood.passes) // (2 * _sweeps_in_a_step(problem))
        steps = min(_FIRST_STEPS * 2 ** (number // len(_BETAS)), left)
        if steps < _FIRST_STEPS:
            return
        nonzeros = guesses[number % len(guesses)] if guesses else None
        if may_be_local and left > 2 * _RELAXED.steps:
            yield _RELAXED
        yield Round(steps, _BETAS[number % len(_BETAS)], nonzeros=nonzeros)
