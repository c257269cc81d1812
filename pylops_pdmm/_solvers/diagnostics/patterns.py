"""Two faults that show in diffraction patterns themselves, whatever x has made of them.

Light does not end at a sharp edge, so a patch of zeros beside many photons is a gap between
modules, or a beamstop. And partial coherence, or a detector's spread, fills the minima and lowers
the peaks: the residual then follows the Laplacian of the mean counts. Both are taken relative to
the counts, or the few brightest pixels would decide.
"""

import numpy as np
import scipy.ndimage

from ..._core.arrays import Array
from ..._engine.data.batches import Batch
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.kernels.likelihood import expected_counts
from ..._engine.machine.totals import Totals
from ..._problem.model.background import summed_over_frames
from ..instrument import Cause

#: Beside so many photons a zero is no chance. A gap has at least the second number of such pixels.
_BRIGHT, _LEAST_EDGE = 30, 8
#: A blur is named at this correlation. It gave 0.4 to 0.55, and other faults less than 0.05.
_BLURRED = 0.3

GAPS = Cause("gaps or a beamstop hold zeros, which are taken for counts", "valid=")
BLUR = Cause(
    "the patterns are blurred, by partial coherence or by the detector",
    "detector=, with a blur as its response",
    "detector",
)


def _are_patterns(model: BatchedLikelihood) -> bool:
    is_plain = model.engine != "device" and not model.has_response
    return model.operator.fourier and is_plain and model.counts.values.ndim > 2


def has_gaps_of_zeros(model: BatchedLikelihood) -> bool:
    """Whether some valid pixels are zero in every frame, right beside bright ones."""
    if not _are_patterns(model):
        return False

    def sums(batch: Batch) -> Totals:
        data = batch.read()
        counts = data.counts.astype(float)
        used = summed_over_frames(data.clear(np.ones_like(counts)), batch, "used")
        return used + summed_over_frames(counts, batch, "photons")

    totals, frame = model.reduce(sums), model.counts.values.shape[1:]
    photons, used = (totals.assembled(name, frame) for name in ("photons", "used"))
    empty = (photons == 0) & (used > 0)
    edges = empty & (scipy.ndimage.maximum_filter(photons, 3) >= _BRIGHT)
    return bool(np.bincount(scipy.ndimage.label(empty)[0][edges], minlength=1).max() >= _LEAST_EDGE)


def looks_blurred(model: BatchedLikelihood, x: Array) -> bool:
    """Whether the counts are smoother than the means at ``x``. It takes a pass."""
    if not _are_patterns(model):
        return False

    def sums(field: Array, batch: Batch) -> Array:
        data = batch.read()
        mean = expected_counts(field, data, model.floor).astype(float)
        bend = sum(scipy.ndimage.correlate1d(mean, [1, -2, 1], a) for a in range(1, mean.ndim))
        weights = data.clear(1 / (np.maximum(mean, data.counts) + 1))
        rows = [
            data.clear(np.ones_like(mean)),
            (data.counts - mean) * weights,
            np.tanh(bend * weights),
        ]
        table = np.reshape(rows, (3, -1))
        return table @ table.T

    moments = model.total(x, sums)
    (first, both), (_, second) = moments[1:, 1:] - np.outer(*2 * [moments[0, 1:]]) / moments[0, 0]
    return bool(both > _BLURRED * np.sqrt(first * second))
