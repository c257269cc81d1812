"""Counts from a known x."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array, Seed
from .._core.team import Team
from .._problem.likelihood import expected_counts
from .._problem.measurements import Block, Measurements
from .._problem.problem import checked_measurements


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
        Op, None, Team(), x=x, background=background, constraint=constraint
    )
    with measurements.working():
        model = measurements.domain.checked(x, "x")
        counts = draw_counts(measurements, model, np.random.default_rng(rng), np.int64)[0]
    return counts.reshape(getattr(Op, "dimsd", counts.shape))


def draw_counts(
    measurements: Measurements, x: Array, rng: np.random.Generator, dtype: Any
) -> list[Array]:
    """Poisson counts for each part of ``measurements``."""
    counts = [np.empty(part.blocks.dimsd, dtype) for part in measurements.parts]
    seed = int(rng.integers(2**63))

    def draw(field: Array, block: Block) -> float:
        mean = expected_counts(field, block.read(), 0.0)
        if np.isfinite(largest := float(mean.max())):
            counts[block.part][block.place] = measurements.generator(block, seed).poisson(mean)
        return largest

    measurements.total(x, draw)
    return counts
