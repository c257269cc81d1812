"""Counts from a known x, as a detector would store them."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._core.arrays import Array, Seed, abs2, chunks, total
from ..._engine.data.detector import Calibration, Detector
from ..._engine.data.distributed import local_model, ranks_of, scattered
from ..._engine.data.measurements import Measurements, Site
from ..._engine.operators.blocks import own_blocks
from .arguments import checked_measurements, checked_x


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
        measurements = checked_measurements(
            Op, None, ranks, x=x, background=background, constraint=constraint, detector=detector
        )
    shapes = [part.counts.values.shape for part in measurements.parts]
    edges = [0, *itertools.accumulate(map(math.prod, shapes))]
    flat = np.empty(edges[-1])
    shares = np.split(flat, edges[1:-1])
    means = [share.reshape(shape) for share, shape in zip(shares, shapes, strict=True)]

    def keep(field: Array, site: Site) -> float:
        means[site.part][site.place] = mean = _mean_photons(field, site)
        return total(mean)

    with measurements.working():
        measurements.total(checked_x(x, "x", measurements), keep)
        calibrations = [part.counts.calibration for part in measurements.parts]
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
        measurements.domain.columns > 1 or measurements.has_response or own_blocks(Op) is not None
    )
    return counts.reshape(shapes[0] if own_shape else getattr(Op, "dimsd", -1))


def _mean_photons(field: Array, site: Site) -> Array:
    """The mean of the true photons, without those that stand in for read noise."""
    level = site.source.background
    return abs2(field) + (level[site.place] if isinstance(level, np.ndarray) else level)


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


def simulated(measurements: Measurements, x: Array, rng: np.random.Generator) -> Measurements:
    """The same measurements, with their counts drawn afresh from ``x``."""
    sources = [part.counts for part in measurements.parts]
    drawn = [
        source.with_photons(np.empty(source.values.shape, source.precision)) for source in sources
    ]
    seed = int(rng.integers(2**63))

    def draw(field: Array, site: Site) -> float:
        counts, generator = drawn[site.part], measurements.generator(site, seed)
        mean = site.read().clear(_mean_photons(field, site))
        counts.values[site.place] = _stored(mean, counts.calibration.at(site.place), generator)
        return 0.0

    measurements.total(x, draw)
    return measurements.with_counts(drawn)
