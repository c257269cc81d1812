"""The distance to a near-field detector, which may be astigmatic, and those between slices."""

import numpy as np

from ..._core.arrays import Array, abs2
from ..._engine.data.likelihood import BatchedLikelihood
from ..._problem.model.problem import Problem
from ..._problem.model.settings import Setting, setting_of
from .models import illumination, scans_of
from .optics import rates_of

#: The windows whose spectra stand for all.
_SAMPLE = 8
#: An object is taken to scatter at least this share of the light.
_LEAST_CONTRAST = 0.01


class Distances(Setting):
    """The rows of a scan's `Propagation` elements."""

    name, requires_grad, fault = "distances", ("distances",), "the distance is off"

    def why_unavailable(self, problem: Problem) -> str:
        if self.requires_grad[0] not in scans_of(problem.likelihood)[0].settings:
            return "Op has no propagator, and there are no slices"
        return ""

    def shown(self, likelihood: BatchedLikelihood) -> Array:
        ((distance, straight, oblique),) = setting_of(likelihood, "distances")
        return np.array([[distance + straight, oblique], [oblique, distance - straight]])

    def curvature(self, model: BatchedLikelihood, x: Array, coordinates: Array) -> Array:
        scan, positions = scans_of(model)[0], setting_of(model, "positions")
        image, (rows, columns) = scan.source_of(x), scan.frame
        corners = positions[:: max(len(positions) // _SAMPLE, 1)].astype(int)
        corners = corners.clip(0, np.subtract(image.shape, scan.frame))
        waves = (scan.settings["probe"] * image[i : i + rows, j : j + columns] for i, j in corners)
        power = sum(
            abs2(np.fft.fft2(wave, norm="ortho")).reshape(-1, rows, columns).sum(0)
            for wave in waves
        )
        rates = rates_of(scan, self.requires_grad[0])[0]
        values = (
            np.tensordot(rates**2, power + 1e-6 * np.mean(power), 2) * len(positions) / len(corners)
        )
        return np.broadcast_to(values, self.start.shape)


class Gaps(Distances):
    """The gaps between the slices."""

    requires_grad, fault = ("gaps",), "the thickness is off"

    def __init__(self, name: str) -> None:
        self.name = name

    @property
    def key(self) -> str:
        return "gaps"

    def shown(self, likelihood: BatchedLikelihood) -> Array:
        return setting_of(likelihood, "gaps")[:, 0].copy()

    def curvature(self, model: BatchedLikelihood, x: Array, coordinates: Array) -> Array:
        # Without a structure behind it, a gap would change no count.
        scan = scans_of(model)[0]
        light, image = illumination(model), scan.source_of(x)
        contrast = 1 - abs(np.sum(light * image)) ** 2 / light.sum() / np.sum(light * abs2(image))
        return super().curvature(model, x, coordinates) * max(contrast, _LEAST_CONTRAST)
