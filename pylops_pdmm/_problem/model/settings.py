"""Parameters that are settings of the operator."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from ..._core.arrays import Array
from ..._engine.data.measurements import Measurements, Site
from ..._engine.machine.totals import Totals
from .parameters import Parameter, Values
from .problem import Problem


def of_all_frames(measurements: Measurements, rows: list[Array]) -> Array:
    """The ``rows`` of each of this process's parts, joined with those of the other ranks."""
    return np.concatenate(measurements.ranks.gather(np.concatenate(rows), "frames"))


def by_frame(values: Array, site: Site, measurements: Measurements, name: str) -> Totals:
    """The sums of a block's ``values`` in each frame, as its part of an array for all frames.

    Frames of the operator that a detector adds up share their sum equally.
    """
    sums, span = (
        values.reshape(len(values), -1).sum(axis=1, dtype=float),
        measurements.spans[site.part],
    )
    frames, exposures = span.stop - span.start, len(site.source.values)
    first = site.place[0].start or 0
    start, stop = (-(-edge * frames // exposures) for edge in (first, first + len(sums)))
    rows = sums[np.arange(start, stop) * exposures // frames - first] * (exposures / frames)
    return Totals.of_part(name, (slice(span.start + start, span.start + stop),), rows)


def setting_of(measurements: Measurements, name: str) -> Array:
    """The present value of a setting."""
    values = [part.blocks.settings[name] for part in measurements.parts]
    is_shared = name not in measurements.parts[0].blocks.per_frame
    return values[0] if is_shared else of_all_frames(measurements, values)


def left_out(measurements: Measurements) -> Array:
    """True for each frame of all ranks that has been left out."""
    sources = [part.counts for part in measurements.parts]
    masks = [np.zeros(len(c.values), bool) if c.outliers is None else c.outliers for c in sources]
    return of_all_frames(measurements, masks)


def leaving_out(measurements: Measurements, frames: Array) -> Measurements:
    """``measurements`` without the ``frames`` that are True, and with all others."""
    sources = [part.counts for part in measurements.parts]
    spans, _ = measurements.ranks.spans([len(source.values) for source in sources])
    pairs = zip(sources, spans, strict=True)
    return measurements.with_counts([replace(c, outliers=frames[span]) for c, span in pairs])


def common_moves(frames: int, axes: int) -> Array:
    """The changes of a setting with a row for each frame, in which all frames move alike."""
    return np.tile(np.eye(axes), (frames, 1))


class Setting(Parameter):
    """The one setting in ``learns``. Its coordinates are its change.

    A subclass gives its name and its curvature, and may hold still what the counts cannot tell.
    """

    def held(self, problem: Problem) -> Array | None:
        """Columns along which the flat setting must not change, such as the mean position."""
        return None

    def begin(self, problem: Problem) -> Array:
        self.start = setting_of(problem.measurements, self.learns[0])
        held = self.held(problem)
        self._held = np.zeros((self.start.size, 0)) if held is None else scipy.linalg.orth(held)
        return np.zeros_like(self.start)

    def allowed(self, change: Array) -> Array:
        """The projection of a change, or of a gradient, on what is not held."""
        flat = change.ravel()
        return (flat - self._held @ (flat @ self._held)).reshape(self.start.shape)

    def shown(self, measurements: Measurements) -> Any:
        return setting_of(measurements, self.learns[0]).copy()

    def value_at(self, coordinates: Array) -> Array:
        """The setting. A real one has real coordinates, even in a complex vector."""
        own = coordinates if np.iscomplexobj(self.start) else coordinates.real
        return self.start + self.allowed(own.astype(self.start.dtype))

    def values(self, coordinates: Array) -> Values:
        return {self.learns[0]: self.value_at(coordinates)}

    def gradient(self, model: Measurements, x: Array, coordinates: Array, totals: Totals) -> Array:
        return self.allowed(totals.assembled(self.learns[0], self.start.shape))
