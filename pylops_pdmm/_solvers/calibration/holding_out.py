"""Two independent data sets from one: the first to fit, and the second to score the fit."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.special

from ..._core.arrays import Array
from ..._engine.data.batches import Batch
from ..._engine.data.counts import Counts
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.devices.array import beside, is_on_a_device

#: The share of the photons that is fitted.
TRAINING_SHARE = 0.8
#: Counts below the first number are dealt by a table of so many quantiles, several times as fast as
#: by NumPy's binomial.
_SMALL, _QUANTILES = 32, 2**11


class Split(NamedTuple):
    """Two independent data sets."""

    training: BatchedLikelihood
    held_out: BatchedLikelihood
    #: The factor on a penalty's weight that suits the greater noise of the first.
    factor: float


@functools.cache
def _table() -> Array:
    counts, chances = np.arange(_SMALL), (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    below = scipy.special.bdtr(np.minimum.outer(counts, counts), counts[:, None], TRAINING_SHARE)
    return np.array([np.searchsorted(row, chances) for row in below], np.uint8).ravel()


def _thinned(counts: Array, rng: np.random.Generator) -> Array:
    """The photons that go to the first set."""
    if is_on_a_device(counts):
        return _thinned_on_a_device(counts, rng)
    places = np.minimum(counts, counts.dtype.type(_SMALL - 1)).astype(np.uint16)
    places *= np.uint16(_QUANTILES)
    places += rng.integers(_QUANTILES, size=counts.shape, dtype=np.uint16)
    first = _table().take(places).astype(counts.dtype)
    if (large := counts >= _SMALL).any():
        first[large] = rng.binomial(counts[large].astype(np.int64), TRAINING_SHARE)
    return first


def _thinned_on_a_device(counts: Array, rng: np.random.Generator) -> Array:
    """The standard has no binomial, so large counts are dealt by its normal approximation."""
    quantiles = beside(counts, rng.integers(_QUANTILES, size=counts.shape, dtype=np.int32))
    places = np.minimum(counts, _SMALL - 1).astype(np.int32) * _QUANTILES + quantiles
    normal = scipy.special.ndtri((np.arange(_QUANTILES) + 0.5) / _QUANTILES)
    mean = TRAINING_SHARE * counts
    large = mean + np.sqrt(mean * (1 - TRAINING_SHARE)) * beside(counts, normal).take(quantiles)
    small = beside(counts, _table()).take(places)
    return np.where(counts < _SMALL, small, np.minimum(np.rint(large), counts))


def split_counts(likelihood: BatchedLikelihood, rng: np.random.Generator) -> Split:
    """Deal the photons or, if the values are not whole photons, the measurements."""
    seed, sources = int(rng.integers(2**63)), likelihood.sources
    rescaled = likelihood.ranks.gather(any(source.calibrated for source in sources), "units")
    thin = not (likelihood.summary.fractional or any(rescaled))
    is_small = likelihood.summary.peak < np.iinfo(np.uint16).max
    types = [np.dtype(np.uint16) if is_small else c.values.dtype.newbyteorder("=") for c in sources]
    kinds = types if thin else [np.dtype(bool)] * len(sources)
    if likelihood.engine == "device":  # Not every library can compute in small integers.
        kinds = [sources[0].precision if thin else np.dtype(bool)]
    zeros = likelihood.domain.vectors.zeros
    kept = [zeros(c.values.shape, kind) for c, kind in zip(sources, kinds, strict=True)]
    rest = [np.empty_like(part) for part in kept]

    def deal(batch: Batch) -> float:
        data, draw = batch.read(), likelihood.generator(batch, seed)
        if thin:
            # Each photon goes one way or the other, which leaves two independent Poisson counts.
            whole = data.clear(batch.source.values[batch.place].copy()).astype(kinds[batch.part])
            first = _thinned(whole, draw)
        else:
            whole = data.clear(np.ones_like(data.counts))
            first = whole * (draw.random(whole.shape) < TRAINING_SHARE)
        kept[batch.part][batch.place], rest[batch.part][batch.place] = first, whole - first
        return 0.0

    def dealt(source: Counts, values: Array, share: float) -> Counts:
        return source.with_photons(values, share) if thin else replace(source, valid=values)

    likelihood.reduce(deal)
    fitted, held_out = (
        likelihood.with_counts([dealt(*pair, share) for pair in zip(sources, parts, strict=True)])
        for parts, share in ((kept, TRAINING_SHARE), (rest, 1 - TRAINING_SHARE))
    )
    if not (fitted.summary.used and held_out.summary.used):
        raise ValueError('There are too few measurements to hold some out for "auto".')
    return Split(fitted, held_out, math.sqrt(1 / TRAINING_SHARE if thin else TRAINING_SHARE))
