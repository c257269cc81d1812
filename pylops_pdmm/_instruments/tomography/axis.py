"""The search for an axis that is too far off for descent, which fringes hold in a nearby minimum.

A view and the one opposite are mirror images about the axis. Where the angles have such a pair and
the two do resemble each other, their correlation gives the axis in one pass. Otherwise a quarter of
the width is scanned each way, with a few steps from an empty sample at each place.
"""

import numpy as np
import scipy.signal

from ..._core.arrays import Array
from ..._engine.data.likelihood import BatchedLikelihood
from .geometry import turns_between
from .recording import Recording, roots_of_means, views_of

#: Views are opposite within this angle. Detail at the rim of the sample has then moved by a
#: twentieth of its radius at most, and the mirror's axis by half of that.
_OPPOSITE = np.radians(12)
#: The most pairs that are used. They are believed at this correlation, and so many of its standard
#: deviations by chance.
_MOST_PAIRS, _ALIKE, _SIGMAS = 8, 0.5, 4.5
#: The step of the scan in pixels, which is below the width of a fringe.
_STEP = 2.0


def mirrored_axis(recording: Recording, model: BatchedLikelihood) -> float | None:
    """The axis that opposite views show, if any do."""
    angles, columns = recording.geometry.angles, views_of(model).shape[2]
    misses = abs(turns_between(angles[:, None] + np.pi, angles))
    firsts = np.argsort(misses.min(axis=1), kind="stable")[: 2 * _MOST_PAIRS]
    firsts = firsts[misses.min(axis=1)[firsts] < min(_OPPOSITE, 1.5 * misses.min() + 0.01)]
    if not firsts.size:
        return None
    empty = np.zeros(model.domain.size, model.domain.dtype)
    contrast = roots_of_means(model, empty, less_counts=True)
    by_view = np.moveaxis(contrast, recording.frame_axes - 1, 0)
    if (width := by_view.shape[-1]) > columns:
        return None
    first, second = (by_view[v].reshape(-1, width) for v in (firsts, misses[firsts].argmin(axis=1)))
    first, second = (lines - lines.mean(axis=1, keepdims=True) for lines in (first, second))
    # Column j of one lies at column k - j of the other, where k is twice the axis.
    sums = scipy.signal.fftconvolve(first, second, axes=1).sum(axis=0)
    best = int(np.argmax(sums))
    # A pair may be listed in both orders.
    alike = max(_ALIKE, _SIGMAS / np.sqrt(first.size / 2))
    if not sums[best] > alike * np.linalg.norm(first) * np.linalg.norm(second):
        return None
    # A camera may see only the middle of the wave, and one that bins is not told from that.
    return best / 2 + (columns // 2 - width // 2) - recording.geometry.centre


def places_to_scan(model: BatchedLikelihood) -> Array:
    """Those of the axis, where no views are opposite."""
    steps = int(views_of(model).shape[2] / 4 / _STEP)
    return _STEP * np.arange(-steps, steps + 1)
