"""The fused sweep over the positions of a scan, which also gives the gradients in its unknowns.

A batch of windows is multiplied by the probe's modes, propagated, shown to the kernel and taken
back. In Fourier ptychography the windows are cut from the spectrum of x, and the probe is the
pupil.

A fractional position is reached in one of two ways. In the far field the probe fades towards its
edges, so the window lies at the nearest pixel and the probe is moved by the rest. In the near field
the probe fills the frame and stays with the detector, and a pupil has a hard edge, so there the
window is interpolated instead.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._core.arrays import CHUNK, Array, Shape, abs2, real_type, spans
from .._core.scratch import Scratch
from .._core.threads import thread_count
from .._core.totals import Totals
from .._kernels.scans import Batch, Gradients, Moves, Optics, back_project, diffract, move_probes
from .._kernels.transforms import transform
from .._kernels.windows import spread_over_windows, sum_windows
from .blocks import FieldKernel, FourierBlocks, sweep_lanes
from .fourier import centring_ramp
from .scan_windows import InterpolatedWindows, WholeWindows

_AXES = (1, 2)
#: Elements in a batch. Threads wait for each other between calls, so it is larger than the cache.
_BATCH = 4 * CHUNK
#: A fractional shift breaks the image at its edges, which mixes all frequencies there. So none that
#: the pupil passes may be given less than this share of the largest gain.
_LEAKAGE = 0.4
#: Dividing by less than this share of the illumination would blow up the noise in barely lit
#: pixels.
_LEAST_LIGHT = 0.01


@dataclass(frozen=True)
class Geometry:
    """What stays the same while a scan's unknowns change."""

    dims: Shape
    optics: Optics
    fftshift: bool = False
    #: Whether the windows are cut from the spectrum of x.
    spectral: bool = False
    #: Whether a fractional position moves the window even in the far field.
    sliding: bool = False

    @property
    def far_field(self) -> bool:
        """Whether each frame is the FFT of a window of x under the probe."""
        return not self.spectral and self.optics.transfer is None

    @property
    def moves_the_probe(self) -> bool:
        """Whether a fractional position moves the probe, and not the window."""
        return self.far_field and not self.sliding


class ScanBlocks(FourierBlocks):
    """The sweep over a scan. Each mode of each frame is one frame of the field."""

    def __init__(self, probe: Array, positions: Array, geometry: Geometry) -> None:
        """``positions`` are the windows' corners, in pixels of x or of its centred spectrum."""
        self.geometry, self.dims, self.fourier = geometry, geometry.dims, geometry.far_field
        self.positions, self.amplitudes = positions, np.ones(len(positions))
        #: The number of its first frame among those of all operators and ranks.
        self.first_frame, self._multiple = 0, 1
        self._field_buffer, self._probe_buffer = Scratch(), Scratch()
        self._take(probe)

    def _take(self, probe: Array) -> None:
        self._probe, self.dtype, self.frame = probe, probe.dtype, probe.shape[-2:]
        self.modes = probe.size // math.prod(self.frame)
        self.dimsd = (len(self.positions) * self.modes, *self.frame)

    @property
    def field_shape(self) -> Shape:
        return (len(self.positions), *self._probe.shape)

    @property
    def probe(self) -> Array:
        """The probe, with the operator's scalar factor. Several modes lie along a first axis."""
        return self._probe * self.scale

    def fresh(self) -> Self:
        other = super().fresh()
        other._field_buffer, other._probe_buffer = Scratch(), Scratch()
        return other

    def aligned(self, factors: Shape) -> Self:
        other = copy.copy(self)
        other._multiple = math.lcm(factors[0], self.modes) // self.modes
        return other

    def in_single_precision(self) -> Self:
        return self.with_probe(self.probe.astype(np.complex64)).fresh()

    def with_probe(self, probe: Array) -> Self:
        """The same scan with another probe."""
        other = self.changed(scale=1.0)
        other._take(probe)
        return other

    def changed(self, **attributes: Any) -> Self:
        """The same scan with other ``positions``, ``amplitudes`` or ``learning``."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    @property
    def corners(self) -> Array:
        """The nearest whole positions at which the windows lie inside x."""
        nearest = np.floor(self.positions + 0.5).astype(np.int64)
        return np.ascontiguousarray(nearest.clip(0, np.subtract(self.dims, self.frame)))

    @property
    def _is_fractional(self) -> bool:
        return "positions" in self.learning or bool((self.positions != self.corners).any())

    @property
    def _batch(self) -> int:
        frames = max(_BATCH // (self._probe.size * self._multiple), 1) * self._multiple
        return min(frames, len(self.positions))

    def source_of(self, x: Array) -> Array:
        """The image that the windows are cut from: x, or its centred spectrum."""
        windows = WholeWindows(self.dims, self.dtype, self.geometry.spectral, self.corners)
        windows.cut_from(x)
        return np.asarray(windows.at(slice(0))[0])

    def exposure(self, x: Array) -> Array:
        """The sum of ``|window|**2`` over the frames: the diagonal of the probe's Gram matrix."""
        seen = np.zeros(self.frame, real_type(self.dtype))
        sum_windows(abs2(self.source_of(x)), self.corners, seen)
        return seen

    def illumination(self, *, exact: bool) -> Array:
        """The sum of ``|probe|**2`` over the windows; unless ``exact``, at the whole positions."""
        light, count = np.zeros(self.dims, real_type(self.dtype)), len(self.positions)
        probes, corners = self._probes(exact), self.corners
        brightness = (self.amplitudes**2).astype(light.dtype)[:, None, None]
        even = (brightness == 1).all()
        for frames in spans(count, count if probes.moves is None and even else self._batch):
            power = abs2(probes.at(frames)).sum(axis=1)
            spread_over_windows(
                power if even else power * brightness[frames], corners[frames], light
            )
        return light

    def gram_diagonal(self) -> Array | None:
        return None if self.geometry.spectral else self.illumination(exact=True).ravel()

    def gram_spectrum(self) -> Array | None:
        return np.fft.ifftshift(self.illumination(exact=True)) if self.geometry.spectral else None

    @property
    def gram_floor(self) -> float:
        return _LEAKAGE if self.geometry.spectral and self._is_fractional else _LEAST_LIGHT

    def workspace(self) -> int:
        lanes = min(thread_count(), math.ceil(len(self.positions) / self._batch))
        batches = lanes * (4 if self._is_fractional else 2) * self._batch * self._probe.size
        grids = 4 * (lanes + 2) if self._is_fractional and not self.fourier else lanes - 1
        return (grids * math.prod(self.dims) + batches) * self.dtype.itemsize

    def output_phase(self) -> Array | None:
        if not self.geometry.spectral:
            return None
        # The pupil's zero frequency is in its middle, and not in the corner.
        down, across = (np.exp(-2j * np.pi * np.arange(n) * (n // 2) / n) for n in self.frame)
        phase = np.outer(down, across)
        if self._is_fractional:
            middle = np.array(self.dims) // 2
            turns = np.repeat((self.positions - middle) @ (middle / self.dims), self.modes)
            phase = phase * np.exp(-2j * np.pi * turns)[:, None, None]
        return phase.astype(self.dtype)

    def _probes(self, may_move: bool) -> "_Probes":
        geometry, ramp = self.geometry, None
        if geometry.fftshift:  # Centring the frames is a linear phase on the probe.
            ramp = centring_ramp(self.frame, self.frame, self.dtype)
        elif geometry.spectral and self._is_fractional:  # So is moving the image's middle back.
            turns = (
                np.arange(n) * (d // 2) / d for n, d in zip(self.frame, self.dims, strict=True)
            )
            ramp = np.exp(-2j * np.pi * np.add.outer(*turns)).astype(self.dtype)
        moving = may_move and geometry.moves_the_probe and self._is_fractional
        fractions = self.positions - self.corners if moving else None
        return _Probes(self.probe.reshape(-1, *self.frame), ramp, fractions, self._probe_buffer)

    def _windows(self) -> WholeWindows:
        layout = self.dims, self.dtype, self.geometry.spectral
        if self._is_fractional and not self.geometry.moves_the_probe:
            return InterpolatedWindows(*layout, self.positions, self.frame)
        return WholeWindows(*layout, self.corners)

    def sweep(
        self, x: Array | None, kernel: FieldKernel, adjoint: bool
    ) -> tuple[Any, Array | None]:
        probes, windows, optics = self._probes(True), self._windows(), self.geometry.optics
        if optics.transfer is not None:
            optics = optics._replace(transfer=optics.transfer.astype(self.dtype, copy=False))
        if x is not None:
            windows.cut_from(x)
        amplitudes = self.amplitudes.astype(real_type(self.dtype))
        learning = bool(self.learning) and adjoint
        by_frame = np.zeros((len(amplitudes), 3))

        def visit(batches: Sequence[slice]) -> tuple[Any, Array | None]:
            sums, probe_sums = windows.new_sums() if adjoint else None, probes.new_sums()
            value: Any = 0.0
            for frames in batches:
                batch = Batch(*windows.at(frames), probes.at(frames), amplitudes[frames], optics)
                waves = self._field_buffer.get((len(batch.corners), *probe_sums.shape), self.dtype)
                if x is not None:
                    diffract(batch, waves)
                place = slice(frames.start * self.modes, frames.stop * self.modes)
                value = value + kernel(waves.reshape(-1, *self.frame), (place,))
                if sums is None:
                    continue
                own = Gradients(
                    probe_sums, by_frame[frames], probes.moves and probes.moves.of(frames)
                )
                slopes = own.frames[:, 1:] if "positions" in self.learning else None
                with windows.adding(frames, sums, slopes) as image:
                    back_project(batch, waves, image, own if learning else None)
            return value + Totals(probe=probes.gradient(probe_sums)) if learning else value, sums

        value, sums = sweep_lanes(
            visit, len(amplitudes), self._batch, thread_count(), self._multiple
        )
        if learning:
            frames = self.first_frame, self.first_frame + len(by_frame)
            value = value + Totals({("frames", frames): by_frame})
        return value, None if sums is None else windows.adjoint(sums)


class _Probes:
    """The modes, times a ``ramp``, as each frame has them, for the length of one sweep."""

    def __init__(
        self, modes: Array, ramp: Array | None, fractions: Array | None, room: Scratch
    ) -> None:
        self._room, self._ramp = room, ramp
        self._modes = np.array(modes if ramp is None else modes * ramp, order="C")
        self.moves: Moves | None = None
        if fractions is not None:
            transform(self._modes, _AXES)
            # The ramp that centres the frames has rolled the spectrum.
            frequencies = (
                np.roll(np.fft.fftfreq(n), n // 2 * (ramp is not None)) for n in modes.shape[1:]
            )
            rates = [(2 * np.pi * f).astype(modes.real.dtype) for f in frequencies]
            angles = (
                np.outer(-a.astype(b.dtype), b) for a, b in zip(fractions.T, rates, strict=True)
            )
            down, across = (np.cos(angle) + 1j * np.sin(angle) for angle in angles)
            self.moves = Moves(self._modes, down, across, *rates)

    def at(self, frames: slice) -> Array:
        """The stack of probes for these frames, which holds until this thread asks again."""
        if self.moves is None:
            return self._modes[None]
        moved = self._room.get((frames.stop - frames.start, *self._modes.shape), self._modes.dtype)
        move_probes(self.moves.of(frames), moved)
        return moved

    def new_sums(self) -> Array:
        """Zeros, in which one thread gathers the gradient."""
        return np.zeros_like(self._modes)

    def gradient(self, sums: Array) -> Array:
        """The gradient in the modes, from its sums."""
        if self.moves is not None:
            transform(sums, _AXES, inverse=True)
        return sums if self._ramp is None else sums * self._ramp.conj()
