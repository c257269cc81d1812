"""The default start: cheap candidates first, each warmed up, until one explains the counts.

The cost is not convex, and no single kind of start serves every problem. So candidates are made one
at a time, from the cheapest on:

1. A constant, if its amplitudes correlate with the measured ones. Photographs and transparent
   objects are close to one.
2. For a sparse x, eigenvectors on the few columns whose power follows the counts, as in Cai, Li and
   Ma's thresholded Wirtinger flow.
3. The leading eigenvector of ``A^H W A``, with the weights of Luo, Alghamdi and Lu's optimal
   spectral start.
4. On small problems, random vectors.

Each is scaled to the counted photons and warmed up. The search ends once one leaves no more misfit
than noise would, and the one with the lowest cost is the start.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._core.arrays import Array, total
from .._data.measurements import Block
from .._gram.preconditioners import Diagonal
from .._kernels.vectors import norm
from .._priors.norms import Norm
from .._problem.problem import Problem
from .spectral import screened_candidates, spectral_candidate
from .warm_up import SMALL_PROBLEM, Verdict, judge, warmed_up

#: A constant goes first if its amplitudes correlate with the measured ones by this much.
_LEAST_CORRELATION = 0.25
#: Random candidates, for a small problem whose measurements times unknowns are at most this.
_RESTARTS, _RESTART_WORK = 24, 2**20
#: Two candidates whose cosine is above this are the same minimum.
_SAME = 0.999
#: A direction that gives less than this share of a typical one's light is in the null space.
_DARK = 1e-12


def find_start(problem: Problem, rng: np.random.Generator) -> Array:
    """The best of the candidates that had to be tried."""
    best: Verdict | None = None
    candidates = _candidates(problem, rng) if problem.measurements.summary.photons > 0 else ()
    for x, by_chance in candidates:
        if x is None:
            continue
        verdict = judge(problem, warmed_up(problem, x))
        last = _ends_the_search(verdict, best, by_chance)
        if best is None or verdict.cost < best.cost:
            best = verdict
        if last:
            break
    if best is None:
        return problem.admit(np.zeros(problem.domain.size, problem.domain.dtype))
    return best.x


def random_start(problem: Problem, rng: np.random.Generator) -> Array:
    """A random direction, warmed up."""
    x = _scaled(problem, _noise(problem, rng))[0]
    return find_start(problem, rng) if x is None else warmed_up(problem, x)


def _noise(problem: Problem, rng: np.random.Generator) -> Array:
    return problem.domain.random(rng) / np.sqrt(problem.gram.diagonal)


def _candidates(problem: Problem, rng: np.random.Generator) -> Iterator[tuple[Array | None, bool]]:
    """Scaled candidates, the most promising first, and whether each is a random one."""
    measurements, domain, gram = problem.measurements, problem.domain, problem.gram
    used = measurements.summary.used

    def scaled(direction: Array) -> Array | None:
        return _scaled(problem, direction)[0]

    constant, correlation = _scaled(problem, np.ones(domain.size, domain.dtype))
    if promising := correlation > _LEAST_CORRELATION:
        yield constant, False
    if isinstance(problem.penalty, Norm) and problem.penalty.is_identity:
        yield from ((scaled(x), False) for x in screened_candidates(problem, rng))
    # Relative to G, the eigenvector suits correlated rows; without, it needs fewer measurements.
    metrics = [gram.approximate(damped=True)]
    if not isinstance(metrics[0], Diagonal):
        metrics.insert(1 if gram.uneven else 0, Diagonal(gram.diagonal, domain))
    for metric in metrics:
        yield scaled(spectral_candidate(measurements, metric, _noise(problem, rng))), False
    if not promising:
        yield constant, False
    for _ in range(
        _RESTARTS if used <= SMALL_PROBLEM and used * domain.count <= _RESTART_WORK else 0
    ):
        yield scaled(_noise(problem, rng)), True


def _scaled(problem: Problem, direction: Array) -> tuple[Array | None, float]:
    """The allowed x along ``direction`` that gives as many photons as were counted, if any does.

    Also returns the correlation of its amplitudes with the measured ones.
    """
    summary = problem.measurements.summary
    x = direction * problem.gram.seen
    x = problem.domain.project(-x if problem.domain.nonnegative and x.sum() < 0 else x)
    if (size := norm(x)) == 0 or summary.photons == 0:
        return None, 0.0
    x /= size * math.sqrt(problem.gram.mean)

    def moments(field: Array, block: Block) -> Array:
        data = block.read()
        model, measured = data.clear(np.abs(field)), np.sqrt(data.counts)
        return np.array([total(a) for a in (model, measured, model * measured, model * model)])

    model, measured, product, power = problem.measurements.total(x, moments).tolist()
    if power <= _DARK:
        return None, 0.0
    spread = (power - model**2 / summary.used) * (summary.photons - measured**2 / summary.used)
    covariance = product - model * measured / summary.used
    x *= math.sqrt(summary.signal / power)
    return problem.admit(x), covariance / math.sqrt(spread) if spread > 0 else 0.0


def _ends_the_search(verdict: Verdict, best: Verdict | None, by_chance: bool) -> bool:
    """Whether a candidate fits, or is a random one that has found the best minimum again.

    Noise that is not Poisson never fits, but a minimum that chance finds again will do.
    """
    if verdict.fits or not by_chance or best is None:
        return verdict.fits
    return bool(abs(np.vdot(verdict.x, best.x)) > _SAME * norm(verdict.x) * norm(best.x))
