"""Counts from a known x."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array, Seed, chunks, total
from .._core.ranks import Ranks
from .._data.likelihood import expected_counts
from .._data.measurements import Block
from .._problem.arguments import checked_measurements


def simulate_counts(Op: Any, x: ArrayLike, background: ArrayLike = 0.0, rng: Seed = None) -> Array:
    """Draw photon counts ``y ~ Poisson(abs(Op @ x)**2 + background)``.

    Parameters
    ----------
    Op : pylops.LinearOperator or matrix
        The measurement operator.
    x : array_like
        The signal, shaped ``Op.dims`` or flat.
    background : float or array_like, optional
        The mean background count; it broadcasts to the data.
    rng : int or numpy.random.Generator, optional
        The source of the noise. By default every call differs.

    Returns
    -------
    numpy.ndarray
        Integer counts, shaped like the operator's data.

    Examples
    --------
    >>> pp.simulate_counts(np.eye(3), [0, 0, 0], rng=0)
    array([0, 0, 0])
    """
    constraint = None if np.iscomplexobj(x) else "real"  # A real FFT serves, if x is real.
    measurements = checked_measurements(
        Op, None, Ranks(), x=x, background=background, constraint=constraint
    )
    counts = np.empty(measurements.parts[0].blocks.dimsd, np.int64)
    means, generator = counts.view(np.float64), np.random.default_rng(rng)

    def keep(field: Array, block: Block) -> float:
        means[block.place] = expected_counts(field, block.read(), 0.0)
        return total(means[block.place])

    with measurements.working():
        measurements.total(measurements.domain.checked(x, "x"), keep)
    # Drawn in order, so that a seed gives the same counts however the operator is swept.
    for index in chunks(counts.shape):
        counts[index] = generator.poisson(means[index])
    return counts.reshape(getattr(Op, "dimsd", counts.shape))
