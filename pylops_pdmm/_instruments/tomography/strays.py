"""Counts that no sample explains: zingers, dead pixels, and whole views that are blank or blurred.

Residuals are taken between roots, in which Poisson noise is one. A single count is left out if it
is far from its mean, and far more so than its neighbours are, which tells it from the edge of a
sample that does not fit yet. A view is left out if it fits far worse than most.
"""

import numpy as np

from ..._core.arrays import Array
from ..._engine.data.likelihood import BatchedLikelihood
from ..._problem.model.deviance import UNEXPLAINED
from ..._problem.model.parameters import Refinable
from ..._problem.model.settings import left_out
from .recording import MEDIAN_SIZE, Recording, counts_of, roots_of_means

#: A count stands out at so many robust standard deviations, and this multiple of the median
#: residual of the columns within this reach.
_SIGMAS, _ISOLATED, _REACH = 15, 3, 3
#: A view stands out at this multiple of the usual misfit. While a wobble or flicker may yet explain
#: it, it takes the second, which neither reaches.
BAD_VIEW, GROSSLY_BAD_VIEW = 6.0, 40.0
#: The usual misfit is what this share of the views stays below. The worst view drags its neighbours
#: with it, so another needs this share of its misfit.
_MOST_VIEWS, _AS_BAD = 0.75, 0.3


class Strays(Refinable):
    """What is left out, as a mask for the counts with as few axes as it needs."""

    name = "outliers"

    def shown(self, likelihood: BatchedLikelihood) -> Array:
        return left_out(likelihood)


def strays_in(recording: Recording, model: BatchedLikelihood, c: Array, bad_view: float) -> Array:
    """The mask of the counts that ``c`` does not explain."""
    residuals = roots_of_means(model, c, less_counts=True)
    sizes, least = abs(residuals), 0.0 if model.summary.fractional else 1.0
    if not (used := sizes > 0).any():
        return np.zeros(len(sizes), bool)
    sigma = max(float(np.median(sizes[used])) / MEDIAN_SIZE, least)
    *lines, columns = places = np.nonzero(sizes > _SIGMAS * sigma)
    near = (columns + np.arange(-_REACH, _REACH + 1)[:, None]).clip(0, sizes.shape[-1] - 1)
    seen = 2 * np.sqrt(counts_of(model)[places])
    ratios = (seen / (seen + residuals[places])) ** 2
    mask = np.zeros(sizes.shape, bool)
    mask[places] = (sizes[places] > _ISOLATED * np.median(sizes[*lines, near], axis=0)) & (
        (ratios > UNEXPLAINED) | (ratios < 1 / UNEXPLAINED)
    )

    pixels = tuple(range(recording.frame_axes, sizes.ndim))
    counted = (used & ~mask).sum(pixels)
    misfits = np.square(sizes, where=~mask, out=np.zeros_like(sizes)).sum(pixels, dtype=float)
    misfits /= np.maximum(counted, 1)
    usual = max(float(np.quantile(misfits[counted > 0], _MOST_VIEWS)), least)
    frames = misfits > max(bad_view * usual, _AS_BAD * misfits.max())
    mask[frames] = True
    if (mask.any(pixels) != frames).any():
        return mask
    return frames if frames.any() else np.zeros(len(mask), bool)
