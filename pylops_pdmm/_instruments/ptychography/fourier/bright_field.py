"""The start for an LED array."""

import numpy as np

from ...._core.arrays import Array
from ...._engine.data.batches import Batch
from ...._problem.model.problem import Problem
from ...._problem.preconditioners.fourier_metrics import Spectral
from ...._solvers.start.candidates import scaled
from .elements import LedScan


def bright_field(problem: Problem) -> Array | None:
    """The frame that is lit most nearly along the axis, enlarged. None for any other scan.

    A flat spectrum is far from any image's. This is the adjoint of that frame's measured amplitude,
    with the phase that a transparent object would give it.
    """
    likelihood, domain = problem.likelihood, problem.domain
    operators = likelihood.operators
    tilts = [blocks.obliquity() for blocks in operators if isinstance(blocks, LedScan)]
    if not all(likelihood.ranks.gather(len(tilts) == len(operators), "spectral")):
        return None
    least = min(likelihood.ranks.gather(min(map(np.min, tilts)), "tilt"))
    transparent = scaled(problem, np.ones(domain.size, domain.dtype)).x

    def kernel(field: Array, batch: Batch) -> float:
        data, frames = batch.read(), batch.response.field_place[0]
        factor = np.sqrt(np.maximum(data.counts - data.background, 0))
        factor /= np.abs(batch.response.effective(field)) + likelihood.floor**0.5
        if data.skip is not None:
            factor[data.skip] = 1
        field *= batch.response.spread(factor)
        field[tilts[batch.part][frames] > least] = 0
        return 0.0

    if transparent is None:
        return None
    image = likelihood.sweep(transparent, kernel, raw=True)[1]
    gains = np.sum([np.asarray(blocks.gram_spectrum()) for blocks in operators], axis=0)
    likelihood.ranks.add(0.0, gains)
    return Spectral(1.0 * (gains > 0), 1.0, domain).solve(image)
