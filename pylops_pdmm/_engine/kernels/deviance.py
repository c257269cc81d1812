"""The deviance of each count, and what Poisson noise makes of it."""

import functools
import math

import numpy as np
from scipy.special import gammaln, kl_div, xlogy

from ..._core.arrays import Array
from ..._core.likelihood import LEAST_RATIO
from ..devices.array import beside
from .batch_data import BatchData
from .engine import compilable

#: The moments are tabled between these mean counts, closely enough to interpolate to four digits.
LEAST_MEAN, MOST_MEAN, KNOTS = 1e-10, 200.0, 2000
KNOTS_PER_LOG = (KNOTS - 1) / math.log(MOST_MEAN / LEAST_MEAN)


@compilable
def deviance_terms(mean: Array, data: BatchData) -> Array:
    """Twice each measurement's cost; zero where it is skipped."""
    ratio = data.counts / mean
    return data.clear(2 * (data.counts * np.log(ratio + LEAST_RATIO) + mean * (1 - ratio)))


@functools.cache
def tabled_moments() -> tuple[Array, Array]:
    """The mean and the variance at each knot."""
    mean, count = np.geomspace(LEAST_MEAN, MOST_MEAN, KNOTS), np.arange(400)[:, None]
    chance = np.exp(xlogy(count, mean) - mean - gammaln(count + 1))
    deviance = 2 * kl_div(count, mean)
    first = (chance * deviance).sum(axis=0)
    return first, (chance * deviance**2).sum(axis=0) - first**2


@compilable
def deviance_moments(mean: Array) -> tuple[Array, Array]:
    """The mean and variance of the deviance of one count. They are 1 and 2 only for large means."""
    wide = mean.astype(np.float64)
    place = np.log(wide.clip(LEAST_MEAN, MOST_MEAN) / LEAST_MEAN) * KNOTS_PER_LOG
    knot = np.minimum(place.astype(np.intp), KNOTS - 2)
    # Past the table, each closes in on its limit like 1 / mean.
    fading = MOST_MEAN / np.maximum(wide, MOST_MEAN)

    def at_the_knot(curve: Array) -> Array:
        return beside(knot, curve).take(knot)

    first, second = (
        limit + fading * (at_the_knot(curve) + (place - knot) * at_the_knot(np.diff(curve)) - limit)
        for curve, limit in zip(tabled_moments(), (1, 2), strict=True)
    )
    return first, second
