"""Counts from a known x, as a detector would store them."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.arrays import Array, Seed, abs2, total
from ..._engine.arrays import chunks
from ..._engine.data.batches import Batch
from ..._engine.data.detector import Calibration, Detector
from ..._engine.data.distributed import local_model, ranks_of, scattered
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.operators.blocks import own_blocks
from .arguments import checked_likelihood, checked_x


def simulate_counts(
    Op: Any,
    x: ArrayLike,
    background: ArrayLike = 0.0,
    rng: Seed = None,
    *,
    detector: Detector | None = None,
) -> Array:
    """Draw photon counts ``y ~ Poisson(abs(Op @ x)**2 + background)``.

    Parameters
    ----------
    Op : pylops.LinearOperator or matrix
        The measurement operator, as in :func:`pdmm`.
    x : array_like
        The signal, shaped ``Op.dims`` or flat. With a matrix it may have several columns.
    background : float or array_like, optional
        The mean background count; it broadcasts to the data.
    rng : int or numpy.random.Generator, optional
        The source of the noise. By default every call differs.
    detector : Detector, optional
        Return what this detector would store: through its response, with its read noise, in its
        units, and no larger than its saturation. With a gain, an offset or noise, they are floats.

    Returns
    -------
    numpy.ndarray
        Integer counts, shaped like the operator's data. For an ``MPIVStack`` they are a scattered
        ``DistributedArray``, with the values that one process would draw from the same seed.

    Examples
    --------
    >>> pp.simulate_counts(np.eye(3), [0, 0, 0], rng=0)
    array([0, 0, 0])
    """
    ranks = ranks_of(Op)
    with ranks.together():
        x = local_model(x, "x")
        constraint = None if np.iscomplexobj(x) else "real"  # A real FFT serves, if x is real.
        likelihood = checked_likelihood(
            Op, None, ranks, x=x, background=background, constraint=constraint, detector=detector
        )
    shapes = [source.values.shape for source in likelihood.sources]
    edges = [0, *itertools.accumulate(map(math.prod, shapes))]
    flat = np.empty(edges[-1])
    shares = np.split(flat, edges[1:-1])
    means = [share.reshape(shape) for share, shape in zip(shares, shapes, strict=True)]

    def keep(field: Array, batch: Batch) -> float:
        means[batch.part][batch.place] = mean = _mean_photons(field, batch)
        return total(mean)

    with likelihood.working():
        likelihood.total(checked_x(x, "x", likelihood), keep)
        calibrations = [source.calibration for source in likelihood.sources]
        whole = not any(ranks.gather(any(c.changes_values for c in calibrations), "units"))
        # Drawn in order, so that a seed gives the same counts however the work is shared.
        generator = ranks.generator(rng)
        for turn in range(ranks.size):
            for mean, calibration in (
                zip(means, calibrations, strict=True) if turn == ranks.rank else ()
            ):
                for index in chunks(mean.shape):
                    stored = _stored(mean[index], calibration.at(index), generator)
                    mean[index].view(np.int64 if whole else np.float64)[...] = stored
            generator = ranks.gather(generator, "turn")[turn]
        counts = flat.view(np.int64) if whole else flat
        if ranks.distributed:
            if isinstance(rng, np.random.Generator):
                rng.bit_generator.state = generator.bit_generator.state
            return scattered(counts, Op, ranks)
    if getattr(Op, "forceflat", None):
        return counts
    own_shape = (
        likelihood.domain.columns > 1 or likelihood.has_response or own_blocks(Op) is not None
    )
    return counts.reshape(shapes[0] if own_shape else getattr(Op, "dimsd", -1))


def _mean_photons(field: Array, batch: Batch) -> Array:
    """The mean of the true photons, without those that stand in for read noise."""
    level = batch.source.background
    return abs2(field) + (level[batch.place] if isinstance(level, np.ndarray) else level)


def _stored(mean: Array, calibration: Calibration, rng: np.random.Generator) -> Array:
    values = rng.poisson(mean)
    if calibration.changes_values:
        noise = calibration.read_noise * rng.standard_normal(mean.shape)
        values = calibration.offset + calibration.gain * (values + noise)
    if calibration.saturation is None:
        return values
    whole = values.dtype.kind == "i"
    return np.minimum(
        values, math.ceil(calibration.saturation) if whole else calibration.saturation
    )


def simulated(
    likelihood: BatchedLikelihood, x: Array, rng: np.random.Generator
) -> BatchedLikelihood:
    """The same measurements, with their counts drawn afresh from ``x``."""
    sources = likelihood.sources
    drawn = [
        source.with_photons(np.empty(source.values.shape, source.precision)) for source in sources
    ]
    seed = int(rng.integers(2**63))

    def draw(field: Array, batch: Batch) -> float:
        counts, generator = drawn[batch.part], likelihood.generator(batch, seed)
        mean = batch.read().clear(_mean_photons(field, batch))
        counts.values[batch.place] = _stored(mean, counts.calibration.at(batch.place), generator)
        return 0.0

    likelihood.total(x, draw)
    return likelihood.with_counts(drawn)
