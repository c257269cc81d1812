"""Two faults that show in diffraction patterns themselves, whatever x has made of them.

Light does not end at a sharp edge, so a patch of zeros beside many photons is a gap between
modules, or a beamstop. And partial coherence, or a detector's spread, fills the minima and lowers
the peaks: the residual then follows the Laplacian of the mean counts, which is Rao's score for a
blur.
"""

import numpy as np
import scipy.ndimage

from ..._core.arrays import Array, total
from ..._engine.data.batches import Batch
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.kernels.likelihood import expected_counts
from ..._engine.machine.totals import Totals
from ..._problem.model.background import summed_over_frames
from ..instrument import Cause

#: Beside so many photons a zero is no chance. A gap has at least the second number of such pixels.
_BRIGHT, _LEAST_EDGE = 30, 8
#: A blur is named if it promises this share of the cost. x has taken up most of it.
_OF_THE_COST = 0.03


def faults_in_the_patterns(model: BatchedLikelihood, x: Array) -> list[Cause]:
    """Those that the counts show, if they are far fields."""
    is_plain = model.engine != "device" and not model.has_response
    if not (model.operator.fourier and is_plain and model.counts.values.ndim > 2):
        return []

    def kernel(field: Array, batch: Batch) -> Totals:
        data = batch.read()
        mean = expected_counts(field, data, model.floor).astype(float)
        blur = sum(scipy.ndimage.correlate1d(mean, [1, -2, 1], a) for a in range(1, mean.ndim))
        # A blur of some size fills a minimum, so the variance there is not the unblurred one.
        weights = data.clear(1 / (np.maximum(mean, data.counts) + 1))
        excess = data.counts - mean
        sums = Totals(
            score=total(weights * excess * blur),
            information=total(weights * blur**2),
            misfit=total(weights * excess**2),
        )
        used = summed_over_frames(data.clear(np.ones_like(mean)), batch, "used")
        return sums + used + summed_over_frames(data.counts.astype(float), batch, "photons")

    totals, frame = model.total(x, kernel), model.counts.values.shape[1:]
    photons, used = (totals.assembled(name, frame) for name in ("photons", "used"))
    empty = (photons == 0) & (used > 0)
    edges = empty & (scipy.ndimage.maximum_filter(photons, 3) >= _BRIGHT)
    labels, _ = scipy.ndimage.label(empty)
    if np.bincount(labels[edges], minlength=1).max() >= _LEAST_EDGE:
        return [Cause("gaps or a beamstop hold zeros, which are taken for counts", "valid=")]
    if max(totals["score"], 0) ** 2 > _OF_THE_COST * totals["information"] * totals["misfit"]:
        fault = "the patterns are blurred, by partial coherence or by the detector"
        return [Cause(fault, "detector=, with a blur as its response", "detector")]
    return []
