"""Each frame's brightness, as a factor on its amplitude."""

import math

import numpy as np

from ..._core.arrays import Array, abs2
from ..._core.stepper import Values
from ..._engine.data.batches import Batch
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.machine.totals import Totals
from ..._engine.operators.wrapped import with_amplitudes
from .problem import Problem
from .settings import Setting, by_frame, setting_of

#: The share of the frames' mean that is added to the metric. Dark-field frames are a thousand times
#: fainter than the others. They must be free to move, but not to run away.
_DAMPING = 1e-2
#: A frame starts with at least this share of the mean flux: at zero it would have no gradient.
_LEAST_SHARE = 1e-4
#: A flux is plainly off by this share, and this many standard deviations of the noise.
_OFF, _OFF_SIGMAS = 0.005, 5


def photons_of_each_frame(likelihood: BatchedLikelihood) -> Array:
    """The counts above the background."""

    def excess(batch: Batch) -> Totals:
        data = batch.read()
        return by_frame(data.clear(data.counts - data.background), batch, likelihood, "photons")

    return np.maximum(likelihood.reduce(excess).assembled("photons", (likelihood.frames,)), 0)


def light_of_each_frame(likelihood: BatchedLikelihood, x: Array) -> Array:
    """The photons that ``x`` sends into the valid part of each frame."""

    def kernel(field: Array, batch: Batch) -> Totals:
        power = batch.read().clear(abs2(field))
        return by_frame(power, batch, likelihood, "light")

    return likelihood.total(x, kernel).assembled("light", (likelihood.frames,))


class Brightness(Setting):
    """Each frame's amplitude. Their mean square is held, unless the scale of x is known."""

    name, requires_grad = "brightness", ("amplitudes",)
    fault = "the flux is not what Op says, or differs between frames"

    def why_unavailable(self, problem: Problem) -> str:
        if problem.domain.columns > 1 or len(problem.likelihood.operator.dimsd) < 2:
            return "the data must have frames, along the first axis of y, and no columns of x"
        if problem.likelihood.frames == 1 and self.holds_its_mean(problem):
            return "one frame's flux cannot be told from the scale of x. Give magnitude= or known="
        return ""

    def installed(self, likelihood: BatchedLikelihood) -> BatchedLikelihood:
        return likelihood.with_blocks([with_amplitudes(blocks) for blocks in likelihood.operators])

    def holds_its_mean(self, problem: Problem) -> bool:
        """Whether x could take over a factor that all frames share."""
        return not problem.wave_domain.has_a_scale

    def light(self, model: BatchedLikelihood, x: Array) -> Array:
        """The photons that each frame would have at an amplitude of one."""
        return light_of_each_frame(model.at({"amplitudes": np.ones(model.frames)}), x)

    def from_the_counts(self, model: BatchedLikelihood, x: Array) -> Values:
        """The amplitudes at which ``x`` sends as much light into each frame as was counted."""
        counted, light = photons_of_each_frame(model), self.light(model, x)
        if not (counted.any() and light.all()):
            return {}
        return {"amplitudes": np.sqrt(np.maximum(counted, _LEAST_SHARE * counted.mean()) / light)}

    def shows_in_the_counts(self, problem: Problem) -> bool:
        if self.holds_its_mean(problem):
            return False
        model = problem.likelihood
        counted, light = photons_of_each_frame(model), light_of_each_frame(model, problem.flat_x)
        return bool((abs(counted - light) > _OFF * light + _OFF_SIGMAS * np.sqrt(light)).any())

    def shown(self, likelihood: BatchedLikelihood) -> Array:
        return setting_of(likelihood, "amplitudes") ** 2

    def begin(self, problem: Problem) -> Array:
        self._is_held = self.holds_its_mean(problem)
        return super().begin(problem)

    def _factor(self, values: Array) -> float:
        return math.sqrt(self.start @ self.start / (values @ values)) if self._is_held else 1.0

    def values(self, coordinates: Array) -> Values:
        values = self.value_at(coordinates)
        return {"amplitudes": values * self._factor(values)}

    def gradient(
        self, model: BatchedLikelihood, x: Array, coordinates: Array, totals: Totals
    ) -> Array:
        values = self.value_at(coordinates)
        slopes = totals.assembled("amplitudes", values.shape)
        along = self._is_held * (values @ slopes) / (values @ values)
        return self.allowed(slopes - along * values) * self._factor(values)

    def curvature(self, model: BatchedLikelihood, x: Array, coordinates: Array) -> Array:
        photons, factor = self.light(model, x), self._factor(self.value_at(coordinates))
        return 2 * (photons + _DAMPING * photons.mean()) * factor**2
