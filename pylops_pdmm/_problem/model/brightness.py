"""Each frame's brightness, as a factor on its amplitude."""

import math

import numpy as np

from ..._core.arrays import Array, abs2
from ..._engine.data.measurements import Measurements, Site
from ..._engine.machine.totals import Totals
from ..._engine.operators.wrapped import with_amplitudes
from .parameters import Values
from .problem import Problem
from .settings import Setting, by_frame, setting_of

#: The share of the frames' mean that is added to the metric. Dark-field frames are a thousand times
#: fainter than the others. They must be free to move, but not to run away.
_DAMPING = 1e-2
#: A frame starts with at least this share of the mean flux: at zero it would have no gradient.
_LEAST_SHARE = 1e-4
#: A flux is plainly off by this share, and this many standard deviations of the noise.
_OFF, _OFF_SIGMAS = 0.005, 5


def photons_of_each_frame(measurements: Measurements) -> Array:
    """The counts above the background."""

    def excess(site: Site) -> Totals:
        data = site.read()
        return by_frame(data.clear(data.counts - data.background), site, measurements, "photons")

    return np.maximum(measurements.scan(excess).assembled("photons", (measurements.frames,)), 0)


def light_of_each_frame(measurements: Measurements, x: Array) -> Array:
    """The photons that ``x`` sends into the valid part of each frame."""

    def kernel(field: Array, site: Site) -> Totals:
        power = site.read().clear(abs2(field))
        return by_frame(power, site, measurements, "light")

    return measurements.total(x, kernel).assembled("light", (measurements.frames,))


class Brightness(Setting):
    """Each frame's amplitude. Their mean square is held, unless the scale of x is known."""

    name, learns = "brightness", ("amplitudes",)
    fault = "the flux is not what Op says, or differs between frames"

    def objection(self, problem: Problem) -> str:
        if problem.domain.columns > 1 or len(problem.measurements.parts[0].blocks.dimsd) < 2:
            return "the data must have frames, along the first axis of y, and no columns of x"
        if problem.measurements.frames == 1 and self.holds_its_mean(problem):
            return "one frame's flux cannot be told from the scale of x. Give magnitude= or known="
        return ""

    def installed(self, measurements: Measurements) -> Measurements:
        return measurements.with_blocks([with_amplitudes(p.blocks) for p in measurements.parts])

    def holds_its_mean(self, problem: Problem) -> bool:
        """Whether x could take over a factor that all frames share."""
        return not problem.wave_domain.has_a_scale

    def light(self, model: Measurements, x: Array) -> Array:
        """The photons that each frame would have at an amplitude of one."""
        return light_of_each_frame(model.at({"amplitudes": np.ones(model.frames)}), x)

    def from_the_counts(self, model: Measurements, x: Array) -> Values:
        """The amplitudes at which ``x`` sends as much light into each frame as was counted."""
        counted, light = photons_of_each_frame(model), self.light(model, x)
        if not (counted.any() and light.all()):
            return {}
        return {"amplitudes": np.sqrt(np.maximum(counted, _LEAST_SHARE * counted.mean()) / light)}

    def shows_in_the_counts(self, problem: Problem) -> bool:
        if self.holds_its_mean(problem):
            return False
        model = problem.measurements
        counted, light = photons_of_each_frame(model), light_of_each_frame(model, problem.flat_x)
        return bool((abs(counted - light) > _OFF * light + _OFF_SIGMAS * np.sqrt(light)).any())

    def shown(self, measurements: Measurements) -> Array:
        return setting_of(measurements, "amplitudes") ** 2

    def begin(self, problem: Problem) -> Array:
        self._is_held = self.holds_its_mean(problem)
        return super().begin(problem)

    def _factor(self, values: Array) -> float:
        return math.sqrt(self.start @ self.start / (values @ values)) if self._is_held else 1.0

    def values(self, coordinates: Array) -> Values:
        values = self.value_at(coordinates)
        return {"amplitudes": values * self._factor(values)}

    def gradient(self, model: Measurements, x: Array, coordinates: Array, totals: Totals) -> Array:
        values = self.value_at(coordinates)
        slopes = totals.assembled("amplitudes", values.shape)
        along = self._is_held * (values @ slopes) / (values @ values)
        return self.allowed(slopes - along * values) * self._factor(values)

    def curvature(self, model: Measurements, x: Array, coordinates: Array) -> Array:
        photons, factor = self.light(model, x), self._factor(self.value_at(coordinates))
        return 2 * (photons + _DAMPING * photons.mean()) * factor**2
