"""The fused sweep over scan positions, for the object alone or together with the probe.

A batch of windows is multiplied by the probe, transformed, shown to the kernel and taken back, all
in cache. For a fractional position the window lies at the nearest pixel, and the probe is moved by
the rest: its spectrum times a linear phase. Centring the frames is a linear phase on the probe.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._core.arrays import CHUNK, Array, Shape, abs2, real_type, spans
from .._core.scratch import Scratch
from .._core.threads import thread_count
from .._core.totals import Totals
from .._kernels.scans import ProbeGradient, Shifts, back_project, diffract, move_probes
from .._kernels.transforms import transform
from .._kernels.windows import spread_over_windows, sum_windows
from .blocks import FieldKernel, FourierBlocks, sweep_lanes
from .fourier import centring_ramp

_AXES = (1, 2)
#: Elements in a batch. Threads wait for each other between calls, so it is larger than the cache.
_BATCH = 4 * CHUNK


class ScanBlocks(FourierBlocks):
    """The sweep over scan positions, a batch of frames at a time."""

    # Dividing by the full illumination would blow up the noise in barely lit pixels.
    gram_floor = 0.01

    def __init__(
        self, probe: Array, corners: Array, fractions: Array, dims: Shape, fftshift: bool
    ) -> None:
        self._probe, self._corners, self._fractions = probe, corners, fractions
        self.dims, self.dimsd, self.dtype = dims, (len(corners), *probe.shape), probe.dtype
        self._fftshift, self._multiple = fftshift, 1
        self._batch = min(max(_BATCH // probe.size, 1), len(corners))
        self._field_buffer, self._probe_buffer = Scratch(), Scratch()

    def fresh(self) -> Self:
        other = super().fresh()
        other._field_buffer, other._probe_buffer = Scratch(), Scratch()
        return other

    def aligned(self, factors: Shape) -> Self:
        other = copy.copy(self)
        other._multiple = factors[0]
        other._batch = max(self._batch // other._multiple, 1) * other._multiple
        return other

    def in_single_precision(self) -> Self:
        other = self.with_probe(self.probe.astype(np.complex64)).fresh()
        other.dtype = other._probe.dtype
        return other

    @property
    def probe(self) -> Array:
        """The probe, with the operator's scalar factor."""
        return self._probe * self.scale

    def with_probe(self, probe: Array, *, learning: bool = False) -> Self:
        """The same scan with another probe.

        If ``learning``, kernels return `Totals`, to which the sweep adds the probe's gradient.
        """
        other = copy.copy(self)
        other._probe, other.scale, other.learning = probe, 1.0, learning
        return other

    def exposure(self, x: Array) -> Array:
        """The sum of ``|x|**2`` over the windows: the diagonal of the probe's Gram matrix."""
        power = abs2(x).reshape(self.dims)
        seen = np.zeros(self._probe.shape, power.dtype)
        sum_windows(power, self._corners, seen)
        return seen

    def gram_diagonal(self) -> Array:
        return self.illumination(self.probe, fractions=True).ravel()

    def workspace(self) -> int:
        lanes = min(thread_count(), math.ceil(len(self._corners) / self._batch))
        batches = lanes * (4 if self._fractions.any() else 2) * self._batch * self._probe.size
        return ((lanes - 1) * math.prod(self.dims) + batches) * self.dtype.itemsize

    def illumination(self, probe: Array, *, fractions: bool) -> Array:
        """The sum of ``|probe|**2`` over the windows, at the exact or the whole positions."""
        light, count = np.zeros(self.dims, real_type(self.dtype)), len(self._corners)
        probes = _Probes(probe, self._fractions * fractions, False, Scratch())
        for frames in spans(count, self._batch if probes.shifts else count):
            spread_over_windows(abs2(probes.at(frames)[:, 0]), self._corners[frames], light)
        return light

    def sweep(
        self, x: Array | None, kernel: FieldKernel, adjoint: bool
    ) -> tuple[Any, Array | None]:
        model = None if x is None else x.reshape(self.dims).astype(self.dtype, copy=False)
        probes = _Probes(self.probe, self._fractions, self._fftshift, self._probe_buffer)

        def visit(batches: Sequence[slice]) -> tuple[Any, Array | None]:
            image = np.zeros(self.dims, self.dtype) if adjoint else None
            sums = probes.new_sums() if self.learning and adjoint else None
            value: Any = 0.0
            for frames in batches:
                corners, lights, learning = self._corners[frames], probes.at(frames), None
                field = self._field_buffer.get((len(corners), *self._probe.shape), self.dtype)
                if model is not None:
                    diffract(model, corners, lights, field[:, None])
                value = value + kernel(field, (frames,))
                if sums is not None and model is not None:
                    learning = ProbeGradient(
                        model, probes.shifts and probes.shifts.of(frames), sums
                    )
                if image is not None:
                    back_project(field[:, None], corners, lights, image, learning)
            if sums is not None:
                value = value + Totals(probe=probes.gradient(sums))
            return value, None if image is None else image.ravel()

        return sweep_lanes(visit, len(self._corners), self._batch, thread_count(), self._multiple)


class _Probes:
    """The probe as each frame has it, for the length of one sweep."""

    def __init__(self, probe: Array, fractions: Array, fftshift: bool, room: Scratch) -> None:
        self._room = room
        self._ramp = centring_ramp(probe.shape, probe.shape, probe.dtype) if fftshift else None
        #: The modes or, if they move, their spectra.
        self._base = np.array(probe if self._ramp is None else probe * self._ramp, order="C")[None]
        self.shifts: Shifts | None = None
        if fractions.any():
            transform(self._base, _AXES)
            factors = []
            for shifts, size in zip(fractions.T, probe.shape, strict=True):
                frequencies = np.roll(np.fft.fftfreq(size), size // 2 * fftshift)
                turns = np.outer(shifts, frequencies).astype(probe.real.dtype) * (-2 * math.pi)
                factors.append(np.cos(turns) + 1j * np.sin(turns))
            self.shifts = Shifts(*factors)

    def at(self, frames: slice) -> Array:
        """The stack of probes for these frames, which holds until this thread asks again."""
        if self.shifts is None:
            return self._base[None]
        moved = self._room.get((frames.stop - frames.start, *self._base.shape), self._base.dtype)
        move_probes(self._base, self.shifts.of(frames), moved)
        return moved

    def new_sums(self) -> Array:
        """Zeros, in which to gather the gradient."""
        return np.zeros_like(self._base)

    def gradient(self, sums: Array) -> Array:
        """The gradient in the probe, from its sums."""
        if self.shifts is not None:
            transform(sums, _AXES, inverse=True)
        return sums[0] if self._ramp is None else sums[0] * self._ramp.conj()
