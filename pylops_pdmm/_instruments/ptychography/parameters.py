"""The parameters that any scan may have: its probe, its positions and its brightness."""

import numpy as np
import scipy.fft

from ..._core.arrays import Array, abs2
from ..._core.stepper import Values
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.kernels.vectors import inner, norm
from ..._engine.machine.totals import Totals
from ..._problem.model.brightness import Brightness, photons_of_each_frame
from ..._problem.model.parameters import Parameter
from ..._problem.model.problem import Problem
from ..._problem.model.settings import Setting, common_moves, of_all_frames, setting_of
from .kernels import window_sums
from .models import ScanModel, scans_of, squared_frequencies, summed

#: A frame with less than this share of the median's photons has probably missed the beam.
_LIT = 0.5


def under_the_probe(scan: ScanModel, image: Array) -> tuple[Array, Array]:
    """The sum of the windows of a real ``image``, and each one's sum weighted by the probe."""
    power = abs2(scan.settings["probe"]).reshape(-1, *scan.frame).sum(axis=0)
    return window_sums(np.ascontiguousarray(image, power.dtype), scan.corners, power)


class Probe(Parameter):
    """The probe. If its power is ``held``, its coordinates give only its direction.

    That removes the scale ambiguity, without which any penalty could be evaded by shrinking x.
    If the scan has a ``pupil``, the probe changes only at frequencies within that radius. That
    keeps it from trading a pattern with the object, which a perfect raster would allow.
    """

    name, requires_grad, can_be_named = "probe", ("probe",), False

    def __init__(self, held: bool) -> None:
        self._held = held

    @property
    def key(self) -> str:
        return "probe" if self._held else "free probe"

    def begin(self, problem: Problem) -> Array:
        settings = scans_of(problem.likelihood)[0].settings
        probe, self._support = settings["probe"], settings.get("support", True)
        self._shape, self._norm, self._passed = probe.shape, norm(probe), None
        if "pupil" in settings:
            self._passed = squared_frequencies(probe.shape[-2:]) <= settings["pupil"] ** 2
        self._start = probe
        return probe

    def _within_the_pupil(self, change: Array) -> Array:
        if self._passed is None:
            return change
        return scipy.fft.ifft2(scipy.fft.fft2(change) * self._passed) * self._support

    def _unscaled(self, coordinates: Array) -> Array:
        probe = coordinates.reshape(self._shape)
        return (
            probe
            if self._passed is None
            else self._start + self._within_the_pupil(probe - self._start)
        )

    def _factor(self, coordinates: Array) -> float:
        return self._norm / norm(self._unscaled(coordinates)) if self._held else 1.0

    def values(self, coordinates: Array) -> Values:
        return {"probe": self._unscaled(coordinates) * self._factor(coordinates)}

    def gradient(
        self, model: BatchedLikelihood, x: Array, coordinates: Array, totals: Totals
    ) -> Array:
        gradient, probe = totals["probe"].reshape(self._shape), self._unscaled(coordinates)
        along = inner(probe, gradient) / inner(probe, probe) if self._held else 0
        gradient = self._within_the_pupil((gradient - along * probe) * self._support)
        return gradient * self._factor(coordinates)

    def curvature(self, model: BatchedLikelihood, x: Array, coordinates: Array) -> Array:
        seen = exposure(model, x) * self._factor(coordinates) ** 2
        return np.broadcast_to(seen, self._shape)


def exposure(model: BatchedLikelihood, x: Array) -> Array:
    """The sum of ``|window|**2`` over the frames, damped: the curvature in the probe."""
    scans = scans_of(model)
    power = abs2(scans[0].source_of(x))
    seen = summed(model, [under_the_probe(scan, power)[0] for scan in scans])
    return seen + (scans[0].probe_damping(seen) or 1.0)


def photons_through(model: BatchedLikelihood, x: Array) -> Array:
    """The photons that each frame has at an amplitude of one."""
    scans = scans_of(model)
    power = abs2(scans[0].source_of(x))
    return of_all_frames(model, [under_the_probe(scan, power)[1] for scan in scans])


class Positions(Setting):
    """Each frame's move. The mean move is held, since the object could share it."""

    name, requires_grad, fault = "positions", ("positions",), "the positions are off"

    def installed(self, likelihood: BatchedLikelihood) -> BatchedLikelihood:
        return likelihood.with_blocks([scan.movable() for scan in scans_of(likelihood)])

    def gauge(self, problem: Problem) -> Array | None:
        return None if problem.domain.has_a_place else common_moves(problem.likelihood.frames, 2)

    def shown(self, likelihood: BatchedLikelihood) -> Array:
        return scans_of(likelihood)[0].as_given(setting_of(likelihood, "positions"))

    def curvature(self, model: BatchedLikelihood, x: Array, coordinates: Array) -> Array:
        scans = scans_of(model)
        image = scans[0].source_of(x)
        steps = sum(abs2(np.diff(image, axis=a, append=image.take([-1], a))) for a in (0, 1))
        rows = [
            under_the_probe(s, np.asarray(steps))[1] * s.settings.get("amplitudes", 1) ** 2
            for s in scans
        ]
        values = of_all_frames(model, rows) / 2  # The mean of the two axes.
        # A frame over an empty region says little about its position, and must not run away.
        return np.repeat(values + (scans[0].typical(values) or 1.0), 2)


class ScanBrightness(Brightness):
    """The brightness of a scan's frames.

    A trend of the brightness across the scan is the same as an opposite trend in the object's
    magnitude. Unless that is known, the frames that are lit are kept from gaining one.
    """

    def gauge(self, problem: Problem) -> Array | None:
        if problem.domain.magnitude is not None or problem.domain.has_a_scale:
            return None
        positions = setting_of(problem.likelihood, "positions")
        photons = photons_of_each_frame(problem.likelihood)
        lit = photons >= _LIT * np.median(photons)
        return (positions - positions[lit].mean(axis=0)) * lit[:, None]

    def holds_its_mean(self, problem: Problem) -> bool:
        return True  # The probe has the flux.

    def light(self, model: BatchedLikelihood, x: Array) -> Array:
        return photons_through(model, x)
