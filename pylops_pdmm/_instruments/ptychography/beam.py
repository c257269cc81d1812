"""The elements that make the light which arrives at the object."""

import numpy as np

from ..._core.arrays import Array
from .kernels import times_ramps, times_ramps_back, transform_waves
from .sweep import Element, Place, Sums


class Source(Element):
    """The probe, or the pupil. It is always the first element."""

    unknowns, buffers = ("probe",), 0

    def forward(self, waves: Array, frames: slice) -> Array:
        return np.ascontiguousarray(self.settings["probe"]).reshape(1, -1, *self.scan.frame)

    def backward(self, gradient: Array, waves: Array, frames: slice, sums: Sums) -> Array:
        own = sums.of("probe", gradient.shape[1:], gradient.dtype)
        for part in gradient:  # One, or none if the next element gathers it.
            own += part
        return gradient


class Ramps(Element):
    """A factor on each row and one on each column, which follow from a setting of each frame."""

    def factors(self, frames: slice) -> list[Array]:
        """The factors on the rows and those on the columns."""
        raise NotImplementedError

    def slopes(self, frames: slice, by_row: Array, by_column: Array) -> Array:
        """The gradient in the setting, from those in the factors."""
        raise NotImplementedError

    def _factors(self, frames: slice) -> tuple[Array, Array]:
        down, across = (np.ascontiguousarray(f, self.scan.dtype) for f in self.factors(frames))
        return down, across

    def forward(self, waves: Array, frames: slice) -> Array:
        out = self.buffer(frames.stop - frames.start)
        times_ramps(waves, *self._factors(frames), out)
        return out

    def backward(self, gradient: Array, waves: Array, frames: slice, sums: Sums) -> Array:
        out = self.buffer_back(gradient, waves)
        given = waves if self.needs_gradient else None
        by_factor = times_ramps_back(gradient, given, *self._factors(frames), out)
        if self.needs_gradient:
            (name,) = self.unknowns
            sums.of(name, self.settings[name].shape)[frames] += self.slopes(frames, *by_factor)
        return out


class Flicker(Ramps):
    """Each frame's factor on the amplitude."""

    unknowns = per_frame = ("amplitudes",)

    def factors(self, frames: slice) -> list[Array]:
        amplitudes, (rows, columns) = self.settings["amplitudes"][frames], self.scan.frame
        return [np.repeat(amplitudes[:, None], rows, 1), np.ones((len(amplitudes), columns))]

    def slopes(self, frames: slice, by_row: Array, by_column: Array) -> Array:
        return by_row.real.sum(axis=1)


class Shift(Ramps):
    """Moves the probe by the fraction of a pixel that a window at its nearest corner leaves.

    The move is a ramp on the probe's spectrum. That is Fourier interpolation, which wraps around.
    Next to the source, one spectrum serves the whole sweep, and the gradient is gathered in that.
    """

    buffers = 2

    def __init__(self, place: Place) -> None:
        super().__init__(place)
        self.fractions = self.settings["positions"] - self.scan.corners
        self._is_idle = not self.has_work()
        self._ramps = (
            [] if self._is_idle else [self.ramp(axis).astype(self.scan.dtype) for axis in (0, 1)]
        )
        self._shared: Array | None = None
        if place.order == 1 and not self._is_idle:
            self._shared = self.settings["probe"].reshape(1, -1, *self.scan.frame).copy()
            transform_waves(self._shared, None, False, None, False)

    def has_work(self) -> bool:
        """Whether it may have to move any probe."""
        return self.scan.is_fractional

    def ramp(self, axis: int) -> Array:
        """For each frame, the factor on each frequency along ``axis``."""
        rates = -2 * np.pi * np.fft.fftfreq(self.scan.frame[axis])
        angles = np.outer(self.fractions[:, axis], rates).astype(self.settings["probe"].real.dtype)
        return np.cos(angles) + 1j * np.sin(angles)

    def factors(self, frames: slice) -> list[Array]:
        return [ramp[frames] for ramp in self._ramps]

    def _spectrum(self, waves: Array) -> Array:
        if self._shared is not None:
            return self._shared
        spectrum = self.buffer(len(waves), "spectrum")
        spectrum[...] = waves
        transform_waves(spectrum, None, False, None, False)
        return spectrum

    def forward(self, waves: Array, frames: slice) -> Array:
        if self._is_idle:
            return waves
        out = super().forward(self._spectrum(waves), frames)
        transform_waves(out, None, True, None, False)
        return out

    def backward(self, gradient: Array, waves: Array, frames: slice, sums: Sums) -> Array:
        if self._is_idle:
            return gradient
        transform_waves(gradient, None, False, None, False)
        spectrum = self._spectrum(waves) if self.needs_gradient else waves
        out = super().backward(gradient, spectrum, frames, sums)
        if self._shared is None:
            transform_waves(out, None, True, None, False)
            return out
        own = sums.of(Shift, out.shape, out.dtype)
        own += out
        return out[:0]

    def finish(self, sums: Sums) -> None:
        if Shift in sums:
            transform_waves(sums[Shift], None, True, None, False)
            sums["probe"] = sums.pop(Shift)[0]


class AnchoredShift(Shift):
    """Moves the probe from its window's anchor to its position, if the windows are anchored."""

    unknowns, per_frame = ("positions",), ("anchors",)

    def has_work(self) -> bool:
        return self.scan.is_anchored

    def slopes(self, frames: slice, by_row: Array, by_column: Array) -> Array:
        pairs = zip((by_row, by_column), self.factors(frames), strict=True)
        turns = [(gradient.conj() * ramp).imag for gradient, ramp in pairs]
        return np.column_stack([t @ (2 * np.pi * np.fft.fftfreq(t.shape[1])) for t in turns])
