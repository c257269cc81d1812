"""Parameters that are settings of the operator."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from ..._core.arrays import Array
from ..._core.stepper import Values
from ..._engine.data.batches import Batch
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.machine.totals import Totals
from .parameters import Parameter
from .problem import Problem


def of_all_frames(likelihood: BatchedLikelihood, rows: list[Array]) -> Array:
    """The ``rows`` of each of this process's parts, joined with those of the other ranks."""
    return np.concatenate(likelihood.ranks.gather(np.concatenate(rows), "frames"))


def by_frame(values: Array, batch: Batch, likelihood: BatchedLikelihood, name: str) -> Totals:
    """The sums of a block's ``values`` in each frame, as its part of an array for all frames.

    Frames of the operator that a detector adds up share their sum equally.
    """
    sums, span = (
        values.reshape(len(values), -1).sum(axis=1, dtype=float),
        likelihood.spans[batch.part],
    )
    frames, exposures = span.stop - span.start, len(batch.source.values)
    first = batch.place[0].start or 0
    start, stop = (-(-edge * frames // exposures) for edge in (first, first + len(sums)))
    rows = sums[np.arange(start, stop) * exposures // frames - first] * (exposures / frames)
    return Totals.of_part(name, (slice(span.start + start, span.start + stop),), rows)


def setting_of(likelihood: BatchedLikelihood, name: str) -> Array:
    """The present value of a setting."""
    if likelihood.transmission and name in likelihood.transmission.settings:
        return likelihood.transmission.settings[name]
    values = [blocks.settings[name] for blocks in likelihood.operators]
    is_shared = name not in likelihood.operator.per_frame
    return values[0] if is_shared else of_all_frames(likelihood, values)


def left_out(likelihood: BatchedLikelihood) -> Array:
    """True for each frame of all ranks that has been left out."""
    sources = likelihood.sources
    masks = [np.zeros(len(c.values), bool) if c.outliers is None else c.outliers for c in sources]
    return of_all_frames(likelihood, masks)


def leaving_out(likelihood: BatchedLikelihood, frames: Array) -> BatchedLikelihood:
    """``likelihood`` without the ``frames`` that are True, and with all others.

    With further axes, the mask picks parts of frames.
    """
    sources = likelihood.sources
    spans, _ = likelihood.ranks.spans([len(source.values) for source in sources])
    pairs = zip(sources, spans, strict=True)
    return likelihood.with_counts([replace(c, outliers=frames[span]) for c, span in pairs])


def common_moves(frames: int, axes: int) -> Array:
    """The changes of a setting with a row for each frame, in which all frames move alike."""
    return np.tile(np.eye(axes), (frames, 1))


class Setting(Parameter):
    """The one setting in ``requires_grad``. Its coordinates are its change.

    A subclass gives its name and its curvature, and may hold still what the counts cannot tell.
    """

    def gauge(self, problem: Problem) -> Array | None:
        """Columns along which the flat setting must not change, such as the mean position."""
        return None

    def begin(self, problem: Problem) -> Array:
        self.start = setting_of(problem.likelihood, self.requires_grad[0])
        gauge = self.gauge(problem)
        self._gauge = np.zeros((self.start.size, 0)) if gauge is None else scipy.linalg.orth(gauge)
        return np.zeros_like(self.start)

    def allowed(self, change: Array) -> Array:
        """The projection of a change, or of a gradient, on what is not held."""
        flat = change.ravel()
        return (flat - self._gauge @ (flat @ self._gauge)).reshape(self.start.shape)

    def shown(self, likelihood: BatchedLikelihood) -> Any:
        return setting_of(likelihood, self.requires_grad[0]).copy()

    def value_at(self, coordinates: Array) -> Array:
        """The setting. A real one has real coordinates, even in a complex vector."""
        own = coordinates if np.iscomplexobj(self.start) else coordinates.real
        return self.start + self.allowed(own.astype(self.start.dtype))

    def values(self, coordinates: Array) -> Values:
        return {self.requires_grad[0]: self.value_at(coordinates)}

    def gradient(
        self, model: BatchedLikelihood, x: Array, coordinates: Array, totals: Totals
    ) -> Array:
        return self.allowed(totals.assembled(self.requires_grad[0], self.start.shape))
