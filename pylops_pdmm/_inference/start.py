"""The default start: cheap candidates first, each warmed up, until one explains the counts."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, abs2, norm, total
from .._descent.accelerated import descent
from .._problem.likelihood import cost_and_slope, expected_counts, smoothed_gradient
from .._problem.measurements import Block
from .._problem.metrics import Diagonal
from .._problem.penalties import Norm
from .._problem.problem import Problem
from .spectral import screened_candidates, spectral_candidate

#: Up to this many measurements a sweep is so cheap that the search can afford to be thorough.
_SMALL = 2**14
_RESTARTS = 24


class _Verdict(NamedTuple):
    x: Array
    cost: float
    #: Whether the misfit is no more than noise would leave. A local minimum leaves far more.
    fits: bool


def find_start(problem: Problem, rng: np.random.Generator) -> Array:
    """The best of the candidates that had to be tried."""
    best: _Verdict | None = None
    candidates = _candidates(problem, rng) if problem.measurements.summary.photons > 0 else ()
    for direction, by_chance in candidates:
        if (x := _scaled(problem, direction)[0]) is None:
            continue
        del direction
        verdict = _judge(problem, _warmed_up(problem, x))
        # Noise that is not Poisson never fits, but a minimum that chance finds again will do.
        repeated = by_chance and best is not None and _same(verdict.x, best.x)
        if best is None or verdict.cost < best.cost:
            best = verdict
        if verdict.fits or repeated:
            break
    if best is None:
        return problem.admit(np.zeros(problem.domain.size, problem.domain.dtype))
    return best.x


def random_start(problem: Problem, rng: np.random.Generator) -> Array:
    """A random direction, warmed up."""
    x = _scaled(problem, _noise(problem, rng))[0]
    return find_start(problem, rng) if x is None else _warmed_up(problem, x)


def _noise(problem: Problem, rng: np.random.Generator) -> Array:
    return problem.domain.random(rng) / np.sqrt(problem.gram.diagonal)


def _candidates(problem: Problem, rng: np.random.Generator) -> Iterator[tuple[Array, bool]]:
    """Directions, the most promising first, and whether each was drawn without a look at y."""
    measurements, domain, gram = problem.measurements, problem.domain, problem.gram
    used = measurements.summary.used

    def constant() -> Array:
        return np.ones(domain.size, domain.dtype)

    # Photographs and transparent objects are close to a constant, and the counts show it.
    promising = _scaled(problem, constant())[1] > max(0.25, 4 / math.sqrt(used))
    if promising:
        yield constant(), False
    if isinstance(problem.penalty, Norm) and problem.penalty.plain:
        yield from ((x, False) for x in screened_candidates(problem, rng))
    # Relative to G, the eigenvector suits correlated rows; without, it needs fewer measurements.
    metrics = [gram.quick(damped=True)]
    if not isinstance(metrics[0], Diagonal):
        metrics.insert(1 if gram.uneven else 0, Diagonal(gram.diagonal, domain))
    for metric in metrics:
        yield spectral_candidate(measurements, metric, _noise(problem, rng)), False
    if not promising:
        yield constant(), False
    for _ in range(_RESTARTS if used <= _SMALL and used * domain.count <= 2**20 else 0):
        yield _noise(problem, rng), True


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
    if power <= 1e-12:
        return None, 0.0
    spread = (power - model**2 / summary.used) * (summary.photons - measured**2 / summary.used)
    covariance = product - model * measured / summary.used
    x *= math.sqrt(summary.signal / power)
    return problem.admit(x), covariance / math.sqrt(spread) if spread > 0 else 0.0


def _warmed_up(problem: Problem, x: Array) -> Array:
    """Descend on ever less smoothed losses, across which the field can still change sign."""
    measurements, summary = problem.measurements, problem.measurements.summary
    # Below 3/8 of a photon, the square root of a count stops being a fair estimate.
    least = 0.0 if summary.fractional else 0.375
    offsets = [summary.mean]
    for share in (0.1, 0.001):
        if (offset := max(share * summary.mean, least)) < offsets[-1] / 4:
            offsets.append(offset)
    gain = 1e-4 if summary.used <= _SMALL else 2e-3
    for offset in offsets:

        def loss(x: Array, offset: float = offset) -> tuple[float, Array]:
            return measurements.sweep(
                x, lambda f, block: smoothed_gradient(f, block.read(), offset)
            )

        warmer = descent(problem, x, loss).descend(200, 1e-4, gain)
        # The smoothed loss is flatter, so a penalty can pull x to zero, where it would stay.
        if norm(warmer) > 0.05 * norm(x):
            x = warmer
    return x


def _judge(problem: Problem, x: Array) -> _Verdict:
    measurements, summary = problem.measurements, problem.measurements.summary
    floor = measurements.floor

    def sums(field: Array, block: Block) -> Array:
        data = block.read()
        mean = expected_counts(field, data, floor)
        cost = cost_and_slope(mean, data)[0]
        squares = data.clear(abs2(mean - data.counts))
        relative = total(squares / (mean + summary.mean))
        mean += 1
        return np.array([cost, relative, total(squares / mean), total(data.counts / mean)])

    cost, relative, misfit, noise = measurements.total(x, sums).tolist()
    # At the truth the mean of (y - m)**2 is the mean of y, however few the photons.
    fits = relative < 1e-4 * summary.photons or (not summary.fractional and misfit < 1.15 * noise)
    return _Verdict(x, cost + problem.penalty_value(x), fits)


def _same(x: Array, other: Array) -> bool:
    return bool(abs(np.vdot(x, other)) > 0.999 * norm(x) * norm(other))
