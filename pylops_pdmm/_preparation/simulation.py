"""Counts from a known x."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import CHUNK, Array, Seed, spans, total
from .._data.distributed import local_model, ranks_of, scattered
from .._data.measurements import Block
from .._kernels.likelihood import expected_counts
from .._problem.arguments import checked_measurements, checked_x


def simulate_counts(Op: Any, x: ArrayLike, background: ArrayLike = 0.0, rng: Seed = None) -> Array:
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
            Op, None, ranks, x=x, background=background, constraint=constraint
        )
    shapes = [part.counts.values.shape for part in measurements.parts]
    edges = [0, *itertools.accumulate(map(math.prod, shapes))]
    counts = np.empty(edges[-1], np.int64)
    flat_means = counts.view(np.float64)
    shares = np.split(flat_means, edges[1:-1])
    means = [share.reshape(shape) for share, shape in zip(shares, shapes, strict=True)]

    def keep(field: Array, block: Block) -> float:
        means[block.part][block.place] = mean = expected_counts(field, block.read(), 0.0)
        return total(mean)

    with measurements.working():
        measurements.total(checked_x(x, "x", measurements), keep)
        # Drawn in order, so that a seed gives the same counts however the work is shared.
        generator = ranks.generator(rng)
        for turn in range(ranks.size):
            for part in spans(counts.size, CHUNK) if turn == ranks.rank else ():
                counts[part] = generator.poisson(flat_means[part])
            generator = ranks.gather(generator, "turn")[turn]
        if ranks.distributed:
            if isinstance(rng, np.random.Generator):
                rng.bit_generator.state = generator.bit_generator.state
            return scattered(counts, Op, ranks)
    shape = shapes[0] if measurements.domain.columns > 1 else getattr(Op, "dimsd", -1)
    return counts if getattr(Op, "forceflat", None) else counts.reshape(shape)
