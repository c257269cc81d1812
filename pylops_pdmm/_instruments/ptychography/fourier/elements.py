"""An LED array: a scan of the object's spectrum, with the pupil as its probe.

The spectrum is that of a periodic image, while a camera sees a patch of a wider slide. Tilted light
that makes a fraction of a cycle across the field must therefore not be made periodic too: it would
jump at the edge, and the jump would show in every dark-field frame. So the window stays at the
nearest whole frequency, and the pupil is moved by the rest. That move is local, by Lanczos'
interpolation, since Fourier interpolation would let the unscattered light leak past the aperture.
The cost is smooth in the shifts, if the pupil ends three pixels or more inside the frame.
"""

import math

import numpy as np

from ...._core.arrays import Array, Shape, epsilon, total
from ...._core.metric import Diagonal, Metric
from ...._engine.data.likelihood import BatchedLikelihood
from ...._engine.kernels.transforms import transform
from ...._problem.preconditioners.fourier_metrics import Spectral
from ..beam import Shift
from ..models import ScanModel, squared_frequencies
from ..optics import FarField
from ..sweep import Sums
from ..windows import Window

#: The pixels on each side from which the pupil is interpolated.
_REACH = 3
#: The step of the difference that stands for the derivative of the interpolating kernel.
_STEP = 1e-5


def axial_corner(dims: Shape, frame: Shape) -> Array:
    """The corner of the window under illumination along the axis."""
    return np.array(dims) // 2 - np.array(frame) // 2


def _centred_spectrum(x: Array) -> Array:
    spectrum = x.copy()
    transform(spectrum, (0, 1))
    return np.fft.fftshift(spectrum)


class PupilShift(Shift):
    """Moves the pupil by the fraction of a frequency that its window leaves."""

    unknowns = ("positions",)

    def _response(self, fractions: Array, axis: int) -> Array:
        taps = np.round(fractions)[:, None] + np.arange(-_REACH, _REACH + 1)
        offsets = taps - fractions[:, None]
        weights = np.sinc(offsets) * np.sinc(offsets / _REACH) * (np.abs(offsets) < _REACH)
        rates = -2j * np.pi * np.fft.fftfreq(self.scan.frame[axis])
        local = weights @ np.exp(np.outer(np.arange(-_REACH, _REACH + 1), rates))
        return local * np.exp(np.outer(np.round(fractions), rates)) / weights.sum(1, keepdims=True)

    def ramp(self, axis: int) -> Array:
        return self._response(self.fractions[:, axis], axis)

    def slopes(self, frames: slice, by_row: Array, by_column: Array) -> Array:
        def along(axis: int, gradient: Array) -> Array:
            ahead, behind = (
                self._response(self.fractions[frames, axis] + h, axis) for h in (_STEP, -_STEP)
            )
            return np.vecdot(ahead - behind, gradient).real / (2 * _STEP)

        return np.column_stack([along(0, by_row), along(1, by_column)])


class SpectrumWindow(Window):
    """The part of the object's spectrum that each LED brings into the pupil."""

    def source(self, x: Array) -> Array:
        return _centred_spectrum(x)

    def finish(self, sums: Sums) -> None:
        sums[self.key] = np.fft.ifftshift(sums[self.key])
        transform(sums[self.key], (0, 1), inverse=True)


class TubeLens(FarField):
    """From the pupil to the camera."""

    inverse = True


class LedScan(ScanModel):
    """Each frame is the image of the object through the pupil, under one LED."""

    suspect = "an axis of the shifts is flipped or swapped"

    def gram_diagonal(self) -> None:
        return None

    def gram_spectrum(self) -> Array:
        # The tails of the moved pupil pass too little to tell anything but noise.
        aperture = self.settings["probe"].reshape(-1, *self.frame).any(axis=0)
        return _gains(self.illumination(exact=True, within=aperture))

    def change_with_defocus(self, probe: Array) -> Array:
        return 1j * np.fft.fftshift(squared_frequencies(self.frame)) * probe

    def obliquity(self) -> Array:
        """How far from the axis the light of each frame is."""
        return np.repeat(np.hypot(*self.as_given(self.settings["positions"]).T), self.modes)

    def output_phase(self) -> Array:
        # The pupil's zero frequency is near its middle, and not in the corner.
        zeros = np.array(self.frame) // 2 + self.settings["positions"] - self.corners
        zeros = np.repeat(zeros, self.modes, axis=0) if self.is_fractional else zeros[:1]
        down, across = (
            np.exp(-2j * np.pi * np.outer(zero, np.arange(size) / size)).astype(self.dtype)
            for zero, size in zip(zeros.T, self.frame, strict=True)
        )
        return down[:, :, None] * across[:, None, :]

    def source_of(self, x: Array) -> Array:
        return _centred_spectrum(x.reshape(self.dims))

    def as_given(self, positions: Array) -> Array:
        return axial_corner(self.dims, self.frame) - positions

    def light_on_the_object(self, light: Array) -> Array:
        return np.full(self.dims, total(light) / math.prod(self.dims))  # Every LED lights it all.

    def typical(self, curvatures: Array) -> float:
        return float(np.median(curvatures))  # Bright-field frames outweigh all others in a mean.

    def probe_damping(self, exposure: Array) -> float:
        # A few pixels of a pupil see the spectrum's peak, which is no measure of the others.
        return float(exposure.mean())

    def object_metric(self, light: Array, model: BatchedLikelihood, penalised: bool) -> Metric:
        if penalised:  # A dual iteration is far quicker in a metric that needs no FFTs.
            return Diagonal(np.full(light.size, light.max() / 2), model.domain)
        return Spectral(_gains(light), self.damping, model.domain)


def _gains(light: Array) -> Array:
    """The illumination of each frequency, in the FFT's order, without what is only rounding."""
    return np.fft.ifftshift(light * (light > epsilon(light.dtype) * light.max()))
