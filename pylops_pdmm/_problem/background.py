"""An unknown background. Its coordinates are its square root, which keeps it from going negative.

That root is like the amplitude of one more field, so its metric is the number of measurements that
it adds to.
"""

import itertools
from typing import Any

import numpy as np

from .._core.arrays import Array, Shape, total
from .._core.totals import Totals
from .._data.measurements import Block, Measurements
from .unknowns import Unknown


class Level(Unknown):
    """One level for all measurements."""

    name, in_the_mean = "background", True

    def coordinates(self, measurements: Measurements) -> Array:
        return np.sqrt(np.ravel(background_of(measurements))).astype(measurements.domain.dtype)

    def bind(self, measurements: Measurements, coordinates: Array, learning: bool) -> Measurements:
        return measurements.with_background(float(coordinates[0].real) ** 2)

    def from_slope(self, slope: Array, block: Block) -> Totals:
        return Totals(background=total(slope))

    def gradient(self, coordinates: Array, totals: Totals) -> Array:
        return coordinates.real * totals[self.name]

    def curvature(self, measurements: Measurements, x: Array, coordinates: Array) -> Array:
        return np.array([measurements.summary.used])


class Pattern(Level):
    """One frame, which all frames share."""

    def __init__(self, frame: Shape) -> None:
        self._frame = frame

    def bind(self, measurements: Measurements, coordinates: Array, learning: bool) -> Measurements:
        return measurements.with_background(coordinates.real.reshape(self._frame) ** 2)

    def from_slope(self, slope: Array, block: Block) -> Totals:
        return summed_over_frames(slope, block, self.name)

    def gradient(self, coordinates: Array, totals: Totals) -> Array:
        return coordinates.real * assembled(totals, self.name, self._frame).ravel()

    def curvature(self, measurements: Measurements, x: Array, coordinates: Array) -> Array:
        return np.full(coordinates.size, measurements.summary.used / coordinates.size)


class HeldPattern(Pattern):
    """A pattern whose level in the dark pixels stays as in ``measurements``.

    Set free, that level would sink again as x fits the noise.
    """

    def __init__(self, measurements: Measurements) -> None:
        pattern = background_of(measurements)
        super().__init__(pattern.shape)
        sums = measurements.scan(
            lambda block: summed_over_frames(block.read().counts, block, self.name)
        )
        frames = assembled(sums, self.name, pattern.shape)
        self._start = np.sqrt(pattern).ravel()
        # What the data say of a level falls with the light in a pixel.
        weights = (
            self._start * (frames > 0).ravel() / np.maximum(frames, np.median(frames) or 1).ravel()
        )
        self._level = weights / (np.linalg.norm(weights) or 1.0)

    def _across(self, values: Array) -> Array:
        return values - self._level * (self._level @ values)

    def _root(self, coordinates: Array) -> Array:
        return self._start + self._across(coordinates.real - self._start)

    def bind(self, measurements: Measurements, coordinates: Array, learning: bool) -> Measurements:
        return super().bind(measurements, self._root(coordinates), learning)

    def gradient(self, coordinates: Array, totals: Totals) -> Array:
        return self._across(super().gradient(self._root(coordinates), totals))


def background_of(measurements: Measurements) -> Any:
    """The level or the frame that the measurements have been given."""
    level = measurements.parts[0].counts.background
    return level[0].copy() if isinstance(level, np.ndarray) else level


def summed_over_frames(values: Array, block: Block, name: str) -> Totals:
    """A block's sum over its frames, under a key that says which part of a frame it covers."""
    return Totals(
        {(name, *((part.start, part.stop) for part in block.place[1:])): values.sum(axis=0)}
    )


def assembled(totals: Totals, name: str, frame: Shape) -> Array:
    """The whole frame, from what `summed_over_frames` gave."""
    whole = np.zeros(frame)
    for key, values in totals.items():
        if isinstance(key, tuple) and key[0] == name:
            whole[tuple(itertools.starmap(slice, key[1:]))] += values
    return whole
