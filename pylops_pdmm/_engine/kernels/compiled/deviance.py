"""The compiled forms of ``deviance``."""

from typing import Any

import numpy as np

from ...._core.arrays import Array
from ..batch_data import BatchData
from ..deviance import KNOTS, KNOTS_PER_LOG, LEAST_MEAN, MOST_MEAN, tabled_moments
from .compiler import kernel
from .elements import entry, is_plain, like, logarithm
from .likelihood import poisson_term


def deviance_terms(mean: Array, data: BatchData) -> Any:
    counts, skip = data.counts, False if data.skip is None else data.skip.ravel()
    if not (is_plain(mean, counts) and (mean.shape, mean.dtype) == (counts.shape, counts.dtype)):
        return NotImplemented
    terms = np.empty_like(mean)
    _terms(mean.ravel(), counts.ravel(), skip, terms.ravel())
    return terms


@kernel(writes=["terms"])
def _terms(means: Array, counts: Array, skip: Any, terms: Array) -> None:
    for i in range(len(means)):
        cost = poisson_term(means[i], counts[i], entry(skip, i))[0]
        terms[i] = cost + cost


def deviance_moments(mean: Array) -> Any:
    if not is_plain(mean):
        return NotImplemented
    first, second = np.empty(mean.shape), np.empty(mean.shape)
    _moments(mean.ravel(), *tabled_moments(), first.ravel(), second.ravel())
    return first, second


@kernel(writes=["first", "second"])
def _moments(means: Array, firsts: Array, seconds: Array, first: Array, second: Array) -> None:
    # Without the look-up, this loop runs in vector registers. It leaves its results in the outputs.
    for i in range(len(means)):
        least, most = like(LEAST_MEAN, means[i]), like(MOST_MEAN, means[i])
        first[i] = logarithm(min(max(means[i], least), most) / least) * KNOTS_PER_LOG
        second[i] = most / max(means[i], most)
    for i in range(len(means)):
        knot = min(max(int(first[i]), 0), KNOTS - 2)
        along, fading = first[i] - knot, second[i]
        first[i] = 1 + fading * (firsts[knot] + along * (firsts[knot + 1] - firsts[knot]) - 1)
        second[i] = 2 + fading * (seconds[knot] + along * (seconds[knot + 1] - seconds[knot]) - 2)
