"""The thorough start: cheap candidates first, each warmed up, until one explains the counts.

The cost is not convex, and no single kind of start serves every problem. So candidates are made one
at a time, from the cheapest on:

1. A constant, if its amplitudes resemble the measured ones or a plane wave's. Photographs and
   transparent objects are close to one. An instrument's own candidates take the place of this
   one and of all others.
2. For a sparse x, eigenvectors on the few columns whose power follows the counts, as in Cai, Li and
   Ma's thresholded Wirtinger flow.
3. The leading eigenvector of ``A^H W A``, with the weights of Luo, Alghamdi and Lu's optimal
   spectral start.
4. Rounds of reflections from random vectors, within a budget.

Each is scaled to the counted photons and warmed up, and the one with the lowest penalised cost is
the start. The search ends once one leaves no more misfit than noise would, or once independent
candidates keep finding the same best minimum, as they do on data whose noise is not Poisson.

Where the data underdetermine x, noise fits them as well as the picture does. There the constant, as
the plainest candidate, goes first, and is kept if it fits at all. For a sparse x, a fit counts only
if it has few non-zeros.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ..._core.arrays import Array, abs2
from ..._core.metric import Diagonal
from ..._core.priors import Norm
from ..._engine.kernels.vectors import inner
from ..._problem.model.problem import Problem
from ..._problem.model.transmission import nearest_sample
from ..run.run import Run
from ..run.search import Report, Start, best_start
from ..run.state import State
from .candidates import is_on_the_real_axis, kicked, random_direction, scaled
from .one_descent import CONSTANT, EIGENVECTOR, EMPTY
from .reflections import RRR, rounds
from .spectral import screened_candidates, spectral_candidate
from .warm_up import SMALL_PROBLEM, Score, judge, warmed_up

#: Below this many measurements for each real unknown, almost any start descends to a perfect fit.
DETERMINED = 1.1
#: There, a constant that leaves this share of misfit has only been warmed up too briefly, or is
#: held back by its penalty.
_ROUGH_FIT = 0.01
#: The kinds of candidate that must find the best minimum before it is believed without a fit. A
#: small problem can afford to make sure.
_CONFIRMATIONS, _SMALL_CONFIRMATIONS = 2, 4
#: Sparse recovery can be trusted only with this many measurements for each real non-zero.
_MEASUREMENTS_PER_NONZERO = 4
#: A fit ends the search only with this many. With fewer, a far sparser x often fits as well.
_PLAINLY_SPARSE = 24
#: An element counts as non-zero if it sends this many photons, which is three times the noise in
#: its amplitude, and this share of what the brightest sends.
_SIGNIFICANT_PHOTONS, _SIGNIFICANT_SHARE = 9, 1e-4
#: An x that gives less than this share of the counted photons is on the saddle at zero.
_FAINT = 1e-4
#: The most random candidates for a sample behind ``phase``. They help only if it has few terms.
_RANDOM_SAMPLES, _FEW_TERMS = 12, 256

OwnStarts: TypeAlias = Callable[[Problem], Mapping[str, Array]]
_PILOT, _REFLECTIONS = "the pilot run", "reflections"


def find_start(
    problem: Problem,
    rng: np.random.Generator,
    report: Report = id,
    *,
    own: OwnStarts = lambda _: {},
    patient: bool = True,
    pilot: Array | None = None,
    tried: Start | None = None,
) -> Array:
    """The best of the candidates that had to be tried, of which a ``pilot`` is the first.

    An instrument may have candidates of its ``own``. Only a ``patient`` search goes on to
    reflections. One start may have been ``tried`` already.
    """
    summary, is_sample = problem.likelihood.summary, problem.likelihood.transmission

    def judged(name: str, x: Array, is_first: bool) -> Start:
        # A constant that comes first resembles the counts, and need only be taken down to the
        # noise.
        is_hasty = name == _PILOT or (name == CONSTANT and is_first)
        if name != _PILOT:
            x = _off_the_axis(problem, warmed_up(problem, x, is_hasty), rng)
        fitted = 0 if is_hasty or problem.has_a_prior else problem.real_unknowns
        verdict = judge(problem.likelihood, x, fitted)
        cost = float(verdict.loss.sum()) + problem.prior_value(x)
        is_searched = name.startswith(_REFLECTIONS)
        is_in_doubt = is_searched and _can_hide_a_joint(problem)
        return Start(
            name, x, cost, _is_convincing(problem, name, verdict), is_in_doubt, is_searched
        )

    usual = _samples(problem, rng, own) if is_sample else _candidates(problem, rng, own, patient)
    candidates = itertools.chain([(_PILOT, pilot)], usual) if summary.photons > 0 else ()
    # A real field needs the whole continuation to change sign, and an eigenvector more accuracy.
    is_done = tried and tried.name != EIGENVECTOR and problem.likelihood.operator.dtype.kind == "c"
    skipped = tried.name if tried and is_done and not is_on_the_real_axis(tried.x) else ""
    fresh = (
        judged(name, x, k == 1)
        for k, (name, x) in enumerate(candidates)
        if x is not None and name != skipped
    )
    # It has descended further than the others will, and could not be compared with them as it is.
    starts = itertools.chain([judged(tried.name, tried.x, False)] if tried else [], fresh)
    confirmations = _SMALL_CONFIRMATIONS if summary.used <= SMALL_PROBLEM else _CONFIRMATIONS
    if (best := best_start(starts, confirmations, report)) is None:
        return problem.project_feasible(np.zeros(problem.domain.size, problem.domain.dtype))
    return best


def random_start(problem: Problem, rng: np.random.Generator) -> Array:
    """A random direction, warmed up."""
    if problem.likelihood.transmission is not None:
        return warmed_up(problem, _random_sample(problem, rng))
    x = scaled(problem, random_direction(problem, rng)).x
    return find_start(problem, rng) if x is None else warmed_up(problem, x)


def leave_a_saddle(run: Run, state: State) -> State:
    """The periodic stage for two saddles, on which any algorithm would report convergence.

    The gradient vanishes at x = 0, so from a start in the wrong units, far too faint, the cost
    changes by less than its rounding. And behind a real matrix, a complex x with real values stays
    real.
    """
    problem, x = run.given, state.x
    signal, diagonal = problem.likelihood.summary.signal, problem.gram.diagonal
    if 0 < inner(x, x * diagonal) < _FAINT * signal:
        direction = x / np.abs(x).max()
        direction *= math.sqrt(signal / inner(direction, direction * diagonal))
        return replace(state, x=run.problem(state).project_feasible(direction))
    if not is_on_the_real_axis(x):
        return state
    problem = run.problem(state)
    moved = scaled(problem, kicked(problem, x, np.random.default_rng(0))).x
    return state if moved is None else replace(state, x=warmed_up(problem, moved))


def is_sparse(problem: Problem) -> bool:
    """Whether the penalty asks for few non-zeros in x itself."""
    return any(isinstance(p, Norm) and p.is_identity for p in problem.penalties)


def has_too_many_nonzeros(
    problem: Problem, x: Array, each: int = _MEASUREMENTS_PER_NONZERO
) -> bool:
    """Whether a sparse prior was needed to determine ``x``, and ``x`` has not come out sparse."""
    if not (is_sparse(problem) and is_underdetermined(problem)):
        return False
    photons = abs2(x) * problem.gram.diagonal
    noise = 0 if problem.likelihood.summary.fractional else _SIGNIFICANT_PHOTONS
    nonzeros = int(np.count_nonzero(photons > max(noise, _SIGNIFICANT_SHARE * photons.max())))
    needed = each * nonzeros * (1 + problem.domain.is_complex)
    return needed > problem.likelihood.summary.used


def is_underdetermined(problem: Problem) -> bool:
    """Whether there are so few measurements that a fit proves nothing."""
    return problem.likelihood.summary.used < DETERMINED * problem.domain.real_unknowns


def _can_hide_a_joint(problem: Problem) -> bool:
    """Under a local operator, a wrong joint between two stretches of x costs about the photons of
    one unknown. That may be little beside the noise of all the measurements.
    """
    summary = problem.likelihood.summary
    is_faint = summary.fractional or summary.signal / problem.domain.real_unknowns < summary.used
    return bool(is_faint) and not problem.likelihood.is_global


def _is_convincing(problem: Problem, name: str, verdict: Score) -> bool:
    fits = bool(verdict.fits.all())
    if not is_underdetermined(problem):
        return fits
    if is_sparse(problem):
        return fits and not has_too_many_nonzeros(problem, verdict.x, _PLAINLY_SPARSE)
    return fits or (name in (CONSTANT, _PILOT) and bool((verdict.relative < _ROUGH_FIT).all()))


def _off_the_axis(problem: Problem, x: Array, rng: np.random.Generator) -> Array:
    return warmed_up(problem, kicked(problem, x, rng)) if is_on_the_real_axis(x) else x


def _candidates(
    problem: Problem, rng: np.random.Generator, own: OwnStarts, patient: bool
) -> Iterator[tuple[str, Array | None]]:
    """Scaled candidates, the most promising first. Those that are independent differ in name."""
    likelihood, domain, gram = problem.likelihood, problem.domain, problem.gram
    sparse, underdetermined = is_sparse(problem), is_underdetermined(problem)
    if directions := own(problem):
        yield from ((name, scaled(problem, direction).x) for name, direction in directions.items())
        return
    if not likelihood.operator.is_linear:
        yield CONSTANT, problem.flat_x
        return
    if domain.known is not None:
        yield CONSTANT, problem.flat_x
        yield "the known values", problem.project_feasible(np.zeros_like(domain.known))
    constant, resembles = scaled(problem, np.ones(domain.size, domain.dtype))
    if constant_first := resembles or (underdetermined and not sparse):
        yield CONSTANT, constant
    for direction in screened_candidates(problem, rng) if sparse else ():
        yield "a screened eigenvector", scaled(problem, direction).x
    # Relative to G, the eigenvector suits correlated rows; without, it needs fewer measurements.
    metrics = [gram.approximate(damped=True)]
    if not isinstance(metrics[0], Diagonal):
        metrics.insert(1 if gram.uneven else 0, Diagonal(gram.diagonal, domain))
    for metric in metrics:
        direction = spectral_candidate(likelihood, metric, random_direction(problem, rng))
        yield EIGENVECTOR, scaled(problem, direction).x
    if not constant_first:
        yield CONSTANT, constant
    if underdetermined and not (sparse or domain.is_bounded):
        return  # The two sets meet everywhere.
    if not patient or likelihood.engine == "device":
        return
    search = None
    for number, plan in enumerate(rounds(problem, sparse and underdetermined), 1):
        search = search or RRR(problem)
        if (x := scaled(problem, random_direction(problem, rng)).x) is not None:
            yield (
                f"{_REFLECTIONS}, round {number}",
                problem.project_feasible(search.search(x, plan)),
            )


def _samples(
    problem: Problem, rng: np.random.Generator, own: OwnStarts
) -> Iterator[tuple[str, Array | None]]:
    """With ``phase=``: an empty sample, the one behind a wave that is free, and random ones."""
    sample, wave = problem.likelihood.transmission, problem.likelihood.of_the_wave
    assert sample is not None
    if samples := own(problem):
        yield from samples.items()
        return
    yield EMPTY, problem.flat_x
    free = find_start(problem.unpenalised().with_model(wave), rng, own=own, patient=False)
    nearest = nearest_sample(sample, free, problem.flat_x)
    yield "a free wave", problem.project_feasible(problem.domain.project(nearest))
    for number in range(1, 1 + _RANDOM_SAMPLES * (problem.domain.size <= _FEW_TERMS)):
        yield f"random sample {number}", _random_sample(problem, rng)


def _random_sample(problem: Problem, rng: np.random.Generator) -> Array:
    """One whose phase varies by about a radian."""
    sample, c = problem.likelihood.transmission, problem.domain.random(rng)
    assert sample is not None
    spread = float(np.std(sample.phase(c)[sample.domain.free])) or 1.0
    return problem.project_feasible(problem.domain.project(c / spread))
