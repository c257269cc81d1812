"""Directions that might be near the answer, scaled to the counts."""

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, epsilon
from ..._engine.data.batches import Batch
from ..._engine.kernels.vectors import inner, norm
from ..._problem.model.problem import Problem

#: A direction that gives less than this share of a typical one's light is in the null space.
_DARK = 1e-12
#: A constant resembles the data if its amplitudes correlate with the measured ones by this much.
_LEAST_CORRELATION = 0.25
#: Or if they are this even, as a plane wave's are: their squared mean over their mean square, which
#: is 0.79 in speckle.
_EVEN = 0.95
#: The share of x that is added across it to leave the real axis, where the gradient has none.
_KICK = 0.3
#: x lies on the real axis if its power across it is within this many rounding units.
_ON_THE_AXIS = 100


class Scaled(NamedTuple):
    """A candidate at the brightness of the counts."""

    #: None if no multiple of the direction gives light.
    x: Array | None
    #: Whether its amplitudes look like the measured ones, or like a plane wave's.
    resembles: bool


def scaled(problem: Problem, direction: Array) -> Scaled:
    """The allowed x along ``direction`` that gives each column as many photons as were counted."""
    likelihood, domain = problem.likelihood, problem.domain
    summary, x = likelihood.summary, (direction * problem.gram.seen).reshape(-1, domain.columns)
    if domain.nonnegative:
        x = x * np.where(x.sum(axis=0) < 0, -1, 1)
    x = domain.restrict(np.maximum(x, 0).ravel() if domain.nonnegative else x.ravel())
    if (size := norm(x)) == 0 or summary.photons == 0:
        return Scaled(None, False)
    x /= size * math.sqrt(problem.gram.mean)

    def moments(field: Array, batch: Batch) -> Array:
        data = batch.read()
        model, measured = data.clear(np.abs(field)), np.sqrt(data.counts)
        terms = model, measured, model * measured, model * model, data.counts
        return np.array([*map(likelihood.domain.by_column, terms)])

    sums = likelihood.total(x, moments)
    model, measured, product, power, _ = sums.sum(axis=1).tolist()
    if power <= _DARK:
        return Scaled(None, False)
    signal = summary.signal * sums[4] / summary.photons
    factors = np.sqrt(np.divide(signal, sums[3], out=np.zeros_like(signal), where=sums[3] > 0))
    x.reshape(-1, domain.columns)[...] *= factors
    spread = (power - model**2 / summary.used) * (summary.photons - measured**2 / summary.used)
    covariance = product - model * measured / summary.used
    correlates = spread > 0 and covariance > _LEAST_CORRELATION * math.sqrt(spread)
    return Scaled(
        problem.project_feasible(x), correlates or model**2 > _EVEN * power * summary.used
    )


def random_direction(problem: Problem, rng: np.random.Generator) -> Array:
    """Noise that sends as much light through each element."""
    return problem.domain.random(rng) / np.sqrt(problem.gram.diagonal)


def is_on_the_real_axis(x: Array) -> bool:
    """Whether a complex ``x`` is real but for its global phase.

    Behind a real matrix, that is a subspace which descent never leaves.
    """
    if x.dtype.kind != "c" or x.size == 1 or not (power := inner(x, x)):
        return False
    mirrored = x.conj()
    square = abs(complex(inner(mirrored, x), inner(1j * mirrored, x)))
    return square > (1 - _ON_THE_AXIS * epsilon(x.dtype)) * power


def kicked(problem: Problem, x: Array, rng: np.random.Generator) -> Array:
    """``x`` with some noise added."""
    noise = random_direction(problem, rng) * problem.gram.seen
    return problem.project_feasible(x + noise * (_KICK * norm(x) / norm(noise)))
