"""A tomogram's counts, view by view.

The wave is as large as the counts at one distance, and every rank holds it whole. So arrays of the
counts' size are affordable here, and each rank gets those of all ranks.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array, Shape
from ..._engine.data.batches import Batch
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.kernels.likelihood import expected_counts
from ..._problem.model.settings import of_all_frames
from ..._solvers.calibration.holding_out import Split
from .geometry import Geometry
from .views import Views

#: Anscombe's offset, with which the root of a count has a steady variance.
_ANSCOMBE = 3 / 8
#: The median of a normal variable's size, in standard deviations.
MEDIAN_SIZE = 0.6745


class Recording(NamedTuple):
    """Where the views lie in the counts, and how the projector turns them."""

    #: That of the counts of all ranks, and how many of its axes count frames. The last is the
    #: views'.
    shape: Shape
    frame_axes: int
    geometry: Geometry

    @property
    def views(self) -> int:
        """How many there are."""
        return self.shape[self.frame_axes - 1]

    def by_view(self, values: Array) -> Array:
        """The sum over each view of ``values``, which are shaped like the counts."""
        distances = math.prod(self.shape[: self.frame_axes - 1])
        return values.reshape(distances, self.views, -1).sum(axis=(0, 2), dtype=float)

    def split(self, likelihood: BatchedLikelihood) -> Split:
        """Every second view, and the others.

        A sample is never quite what the grid can show, and two halves of the photons would share
        that misfit. Views do not.
        """
        order, is_odd = np.argsort(self.geometry.angles % np.pi), np.zeros(self.views, bool)
        is_odd[order[self.by_view(counts_of(likelihood))[order] > 0][1::2]] = True
        if not is_odd.any():
            raise ValueError('There are too few views with counts to hold some out for "auto".')
        is_odd = is_odd.reshape(-1, *(1,) * (len(self.shape) - self.frame_axes))
        spans, _ = likelihood.ranks.spans([len(source.values) for source in likelihood.sources])

        def without(views: Array) -> BatchedLikelihood:
            mask, pairs = (
                np.broadcast_to(views, self.shape),
                zip(likelihood.sources, spans, strict=True),
            )
            return likelihood.with_counts(
                [replace(c, masked=(*c.masked, mask[s])) for c, s in pairs]
            )

        training = without(is_odd)
        share = training.summary.used / likelihood.summary.used
        return Split(training, without(~is_odd), math.sqrt(share))


def frame_axes_of(likelihood: BatchedLikelihood, views: int) -> tuple[Shape, int] | None:
    """The shape of all counts, and its axes up to the views'. None if no axis is theirs."""
    mine = [source.values.shape for source in likelihood.sources]
    shapes = [shape for rank in likelihood.ranks.gather(mine, "shapes") for shape in rank]
    shape = (sum(s[0] for s in shapes), *shapes[0][1:])
    # Before the rows and the columns, or else before pixels in one axis.
    places = [k for k in (len(shape) - 2, len(shape) - 1) if k > 0 and shape[k - 1] == views]
    return (shape, places[0]) if places and len({s[1:] for s in shapes}) == 1 else None


def views_of(likelihood: BatchedLikelihood) -> Views:
    """Its map from c to the wave."""
    assert isinstance(likelihood.transmission, Views)
    return likelihood.transmission


def roots_of_means(likelihood: BatchedLikelihood, c: Array, less_counts: bool = False) -> Array:
    """Twice the roots of the mean counts, in which noise is one. Zero where a count is not used."""
    precision = likelihood.counts.precision
    parts = [np.empty(source.values.shape, precision) for source in likelihood.sources]
    offset = 0.0 if likelihood.summary.fractional else _ANSCOMBE

    def store(field: Array, batch: Batch) -> float:
        data = batch.read()
        roots: Any = np.sqrt(expected_counts(field, data, likelihood.floor) + offset)
        roots -= np.sqrt(data.counts + offset) if less_counts else 0
        parts[batch.part][batch.place] = data.clear(2 * roots)
        return 0.0

    likelihood.total(c, store)
    return of_all_frames(likelihood, parts)


def dispersion_of(likelihood: BatchedLikelihood) -> float:
    """The variance of the values over their mean, from how they bend along a row."""
    bends = abs(np.diff(2 * np.sqrt(counts_of(likelihood)), 2))
    return float(np.median(bends) / MEDIAN_SIZE) ** 2 / 6


def counts_of(likelihood: BatchedLikelihood) -> Array:
    """The photons, with zero where they are not used."""
    precision = likelihood.counts.precision
    parts = [np.empty(source.values.shape, precision) for source in likelihood.sources]
    for batch in likelihood.batches():
        parts[batch.part][batch.place] = batch.read().counts
    return of_all_frames(likelihood, parts)
