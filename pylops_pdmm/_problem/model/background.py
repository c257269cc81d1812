"""An unknown background. Its coordinates are its square root, which keeps it from going negative.

That root is like the amplitude of one more field, so its metric is the number of measurements that
it adds to.
"""

from typing import Any

import numpy as np

from ..._core.arrays import Array, total
from ..._core.stepper import Values
from ..._engine.data.batches import Batch
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.machine.totals import Totals
from .parameters import Parameter
from .problem import Problem


class Level(Parameter):
    """One level for all measurements."""

    name, key, sets, in_the_mean = "background", "level", ("background",), True
    fault, can_be_named = "there is more background", False

    def begin(self, problem: Problem) -> Array:
        self.start = np.sqrt(background_of(problem.likelihood))
        return self.start

    def values(self, coordinates: Array) -> Values:
        return {"background": np.array(float(coordinates[0].real) ** 2)}

    def from_slope(self, slope: Array, batch: Batch) -> Totals:
        return Totals(background=total(slope))

    def gradient(
        self, model: BatchedLikelihood, x: Array, coordinates: Array, totals: Totals
    ) -> Array:
        return coordinates.real * totals[self.name]

    def curvature(self, model: BatchedLikelihood, x: Array, coordinates: Array) -> float:
        return model.summary.used / coordinates.size


class Pattern(Level):
    """One frame, which all frames share."""

    key, fault = "pattern", ""

    def _root(self, coordinates: Array) -> Array:
        return coordinates.real.reshape(self.start.shape)

    def values(self, coordinates: Array) -> Values:
        return {"background": self._root(coordinates) ** 2}

    def from_slope(self, slope: Array, batch: Batch) -> Totals:
        return summed_over_frames(slope, batch, self.name)

    def gradient(
        self, model: BatchedLikelihood, x: Array, coordinates: Array, totals: Totals
    ) -> Array:
        return self._root(coordinates) * totals.assembled(self.name, self.start.shape)


class HeldPattern(Pattern):
    """A pattern whose level in the dark pixels stays as it is.

    Set free, that level would sink again as x fits the noise.
    """

    key = "held pattern"

    def begin(self, problem: Problem) -> Array:
        start = super().begin(problem)
        sums = problem.likelihood.reduce(lambda s: summed_over_frames(s.read().counts, s, "counts"))
        frames = sums.assembled("counts", start.shape)
        # What the data say of a level falls with the light in a pixel.
        weights = start * (frames > 0) / np.maximum(frames, np.median(frames) or 1)
        self._level = weights / (np.linalg.norm(weights) or 1.0)
        return start

    def _across(self, values: Array) -> Array:
        return values - self._level * np.vdot(self._level, values)

    def _root(self, coordinates: Array) -> Array:
        return self.start + self._across(super()._root(coordinates) - self.start)

    def gradient(
        self, model: BatchedLikelihood, x: Array, coordinates: Array, totals: Totals
    ) -> Array:
        return self._across(super().gradient(model, x, coordinates, totals))


def background_of(likelihood: BatchedLikelihood) -> Any:
    """The level or the frame that the measurements have been given."""
    level = likelihood.counts.background
    return level[0].copy() if isinstance(level, np.ndarray) else level


def summed_over_frames(values: Array, batch: Batch, name: str) -> Totals:
    """A block's sum over its frames, as its part of a whole frame."""
    return Totals.of_part(name, batch.place[1:], values.sum(axis=0))
