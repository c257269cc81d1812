"""The axis, the alignment and the exposures of a tomogram, as parameters of the one descent.

Each has its Fisher information for its metric. Views are independent, so one pass with all of them
moved gives that of every view's shift.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.arrays import Array, Shape
from ..._core.stepper import Values
from ..._engine.data.likelihood import BatchedLikelihood
from ..._problem.model.problem import Problem
from ..._problem.model.settings import Setting
from .recording import Recording, counts_of, roots_of_means, views_of
from .views import ALIGNMENT, AXIS, EXPOSURES

#: The shift, in pixels, by which the information is measured.
_TEST_SHIFT = 0.05
#: The share of the views' mean that is added to the metric, so that a blank one cannot run away.
_DAMPING = 1e-2


class OfTheViews(Setting):
    """A setting of the map from c to the wave."""

    #: What is wrong with a tomogram that needs it. The instrument itself tests for that.
    complaint: str
    #: The value that changes nothing.
    neutral = 0.0

    def __init__(self, recording: Recording, shape: Shape) -> None:
        self._recording, self.shape = recording, shape

    def installed(self, likelihood: BatchedLikelihood) -> BatchedLikelihood:
        views = views_of(likelihood)
        if self.name in views.settings:
            return likelihood
        neutral = {self.name: np.full(self.shape, self.neutral)}
        return replace(likelihood, transmission=views.with_settings(neutral))

    def begin(self, problem: Problem) -> Array:
        self._measured: Array | None = None
        return super().begin(problem)

    def curvature(self, model: BatchedLikelihood, x: Array, coordinates: Array) -> Array:
        # It changes little once c has taken shape, so one measurement serves a whole descent.
        if self._measured is None:
            self._measured = self.information(model, x)
        return self._measured

    @abstractmethod
    def information(self, model: BatchedLikelihood, x: Array) -> Array:
        """Half the Fisher information of each of its numbers."""

    def _of_shifts(self, model: BatchedLikelihood, x: Array, directions: list[Any]) -> Array:
        """That of each view's shift, in each of these ``directions``."""
        value, before = views_of(model).settings[self.name], roots_of_means(model, x)
        moved = (model.at({self.name: value + _TEST_SHIFT * np.array(d)}) for d in directions)
        sums = [self._recording.by_view((roots_of_means(m, x) - before) ** 2) for m in moved]
        return np.transpose(sums) / (2 * _TEST_SHIFT**2)


class Axis(OfTheViews):
    """By how many pixels the axis of rotation lies towards higher columns than B believes."""

    name, requires_grad, complaint = AXIS, (AXIS,), "the axis of rotation is not where phase has it"

    def shown(self, likelihood: BatchedLikelihood) -> float:
        return float(super().shown(likelihood))

    def information(self, model: BatchedLikelihood, x: Array) -> Array:
        return self._of_shifts(model, x, [1.0]).sum()


class Alignment(OfTheViews):
    """Each view's own shift, but for what a translation of the sample, or a free axis, explains."""

    name, requires_grad, complaint = ALIGNMENT, (ALIGNMENT,), "the stage has moved between views"

    @property
    def sideways(self) -> Array:
        """The shift of every view by one column."""
        return np.ones(self.shape) * ([0.0, 1.0] if len(self.shape) > 1 else 1.0)

    def _explained(self, has_an_axis: bool) -> Array:
        """Columns that span the flat shifts which are not its own. The axis' is the last."""
        moves = self._recording.geometry.translations
        moves = moves if len(self.shape) > 1 else moves[1::2]
        return np.column_stack([moves, self.sideways.ravel()]) if has_an_axis else moves

    def gauge(self, problem: Problem) -> Array:
        return self._explained(AXIS in views_of(problem.likelihood).settings)

    def values_for(self, shifts: Array, has_an_axis: bool) -> Values:
        """The values for these ``shifts`` of the views, less what a translation explains."""
        explained = self._explained(has_an_axis)
        shares = np.linalg.lstsq(explained, shifts.ravel())[0]
        own = {ALIGNMENT: shifts - (explained @ shares).reshape(self.shape)}
        return own | {AXIS: shares[-1]} if has_an_axis else own

    def information(self, model: BatchedLikelihood, x: Array) -> Array:
        found = self._of_shifts(model, x, list(np.eye(2)) if len(self.shape) > 1 else [1.0])
        return found + _DAMPING * found.mean(axis=0)


class Exposures(OfTheViews):
    """A factor on each view's intensity. Its coordinates are logarithms, so it stays positive."""

    name, requires_grad, complaint = EXPOSURES, (EXPOSURES,), "the beam has changed between views"
    neutral = 1.0

    def gauge(self, problem: Problem) -> Array | None:
        has_a_brightness = "amplitudes" in problem.likelihood.operator.settings
        return np.ones((self._recording.views, 1)) if has_a_brightness else None

    def values(self, coordinates: Array) -> Values:
        return {EXPOSURES: self.start * np.exp(self.allowed(coordinates.astype(float)))}

    def information(self, model: BatchedLikelihood, x: Array) -> Array:
        photons = self._recording.by_view(counts_of(model))
        return (photons + _DAMPING * photons.mean()) / 2
