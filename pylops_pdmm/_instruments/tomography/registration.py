"""Views whose shifts are caught a fringe or more from where they belong.

Each view's counts are correlated with the model's. For a given c the views are independent, so each
takes the jump that this suggests only if it then fits better.
"""

import numpy as np
import scipy.signal

from ..._core.arrays import Array
from ..._engine.data.likelihood import BatchedLikelihood
from .recording import Recording, roots_of_means, views_of
from .views import ALIGNMENT

#: Descent sees to a shift of up to so many pixels.
_WITHIN_REACH = 1


def jumps_of(recording: Recording, model: BatchedLikelihood, c: Array) -> Array:
    """The whole pixels to add to the alignment. They are zero for most views."""
    alignment, axis = views_of(model).settings[ALIGNMENT], recording.frame_axes - 1
    jumps = np.zeros((recording.views, alignment.ndim))
    if len(recording.shape) - recording.frame_axes < alignment.ndim:
        return jumps.reshape(alignment.shape)
    empty, residuals = np.zeros_like(c), roots_of_means(model, c, less_counts=True)
    contrast = roots_of_means(model, empty, less_counts=True)
    frame = recording.shape[-alignment.ndim :]
    axes = tuple(range(1, 1 + len(frame)))
    for view in range(recording.views):
        seen = contrast.take(view, axis).reshape(-1, *frame)
        modelled = seen - residuals.take(view, axis).reshape(seen.shape)
        seen, modelled = (image - image.mean(axes, keepdims=True) for image in (seen, modelled))
        sums = scipy.signal.fftconvolve(seen, np.flip(modelled, axes), axes=axes).sum(axis=0)
        jump = np.unravel_index(np.argmax(sums), sums.shape) - np.subtract(frame, 1)
        jumps[view] = jump * (abs(jump).max() > _WITHIN_REACH)
    if jumps.any():
        moved = model.at({ALIGNMENT: alignment + jumps.reshape(alignment.shape)})
        after = recording.by_view(roots_of_means(moved, c, less_counts=True) ** 2)
        jumps[after >= recording.by_view(residuals**2)] = 0
    return jumps.reshape(alignment.shape)
