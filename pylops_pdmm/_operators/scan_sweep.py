"""The fused sweep over scan positions, for the object alone or together with the probe."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._core.arrays import CHUNK, Array, Shape, abs2, real_type
from .._core.scratch import Scratch
from .._core.threads import thread_count
from .._core.totals import Totals
from .blocks import FieldKernel, FourierBlocks, sweep_lanes
from .fourier import centring_ramp, transform

_AXES = (1, 2)


class ScanBlocks(FourierBlocks):
    """The sweep over scan positions, a batch of frames at a time."""

    # Dividing by the full illumination would blow up the noise in barely lit pixels.
    gram_floor = 0.01

    def __init__(
        self, probe: Array, corners: Array, fractions: Array, dims: Shape, fftshift: bool
    ) -> None:
        self._probe, self._fractions = probe, fractions
        self.dims, self.dimsd, self.dtype = dims, (len(corners), *probe.shape), probe.dtype
        rows, columns = probe.shape
        self.windows = [(slice(i, i + rows), slice(j, j + columns)) for i, j in corners.tolist()]
        self._ramp = centring_ramp(probe.shape, probe.shape, self.dtype) if fftshift else None
        # Each frame takes calls of its own, so threads contend less over larger batches.
        self._batch = min(max(4 * CHUNK // probe.size, 1), len(corners))
        self._field_buffer, self._patch_buffer, self._learning = Scratch(), Scratch(), False

    @property
    def probe(self) -> Array:
        """The probe, with the operator's scalar factor."""
        return self._probe * self.scale

    def fresh(self) -> Self:
        other = super().fresh()
        other._field_buffer, other._patch_buffer = Scratch(), Scratch()
        return other

    def with_probe(self, probe: Array, *, learning: bool = False) -> Self:
        """The same scan with another probe.

        If ``learning``, kernels return `Totals`, to which the sweep adds the probe's gradient.
        """
        other = copy.copy(self)
        other._probe, other.scale, other._learning = probe, 1.0, learning
        return other

    def exposure(self, x: Array) -> Array:
        """The sum of ``|x|**2`` over the windows: the diagonal of the probe's Gram matrix."""
        power = abs2(x).reshape(self.dims)
        seen = np.zeros(self._probe.shape, power.dtype)
        for window in self.windows:
            seen += power[window]
        return seen

    def gram_diagonal(self) -> Array:
        return self.illumination(self.probe, fractions=True).ravel()

    def workspace(self) -> int:
        lanes = min(thread_count(), math.ceil(len(self.windows) / self._batch))
        batches = lanes * (7 if self._fractions.any() else 3) * self._batch * self._probe.size
        return ((lanes - 1) * math.prod(self.dims) + batches) * self.dtype.itemsize

    def illumination(self, probe: Array, *, fractions: bool) -> Array:
        """The sum of ``|probe|**2`` over the windows, at the exact or the whole positions."""
        light, power = np.zeros(self.dims, real_type(self.dtype)), abs2(probe)
        spectrum = self._spectrum(probe) if fractions else None
        for frame, window in enumerate(self.windows):
            if (
                spectrum is not None
                and (shifts := self._shifts(slice(frame, frame + 1))) is not None
            ):
                light[window] += abs2(self._moved(spectrum, shifts)[0])
            else:
                light[window] += power
        return light

    def _spectrum(self, probe: Array) -> Array | None:
        if not self._fractions.any():
            return None
        spectrum = probe[None].copy()
        transform(spectrum, _AXES)
        return spectrum

    def _shifts(self, frames: slice) -> Array | None:
        """The factors on the probe's spectrum that move it to these frames; None if none moves."""
        fractions = self._fractions[frames]
        if not fractions.any():
            return None
        down, across = (
            np.exp(-2j * np.pi * np.outer(shift, np.fft.fftfreq(size))).astype(self.dtype)
            for shift, size in zip(fractions.T, self._probe.shape, strict=True)
        )
        return down[:, :, None] * across[:, None, :]

    @staticmethod
    def _moved(spectrum: Array, shifts: Array) -> Array:
        probes = spectrum * shifts
        transform(probes, _AXES, inverse=True)
        return probes

    def sweep(
        self, x: Array | None, kernel: FieldKernel, adjoint: bool
    ) -> tuple[Any, Array | None]:
        probe, joint = self.probe, self._learning and adjoint
        model = None if x is None else x.reshape(self.dims).astype(self.dtype, copy=False)
        spectrum, conjugate = self._spectrum(probe), probe.conj()

        def visit(batches: Sequence[slice]) -> tuple[Any, Array | None]:
            image = np.zeros(math.prod(self.dims), self.dtype) if adjoint else None
            value: Any = 0.0
            for frames in batches:
                windows = self.windows[frames]
                shifts = None if spectrum is None else self._shifts(frames)
                probes = (
                    None if spectrum is None or shifts is None else self._moved(spectrum, shifts)
                )
                field = self._field_buffer.get((len(windows), *probe.shape), self.dtype)
                # Copying the windows and then multiplying beats multiplying strided views.
                patches = self._patch_buffer.get(field.shape, self.dtype) if joint else field
                if model is not None:
                    for patch, window in zip(patches, windows, strict=True):
                        patch[...] = model[window]
                    np.multiply(patches, probe if probes is None else probes, out=field)
                    if self._ramp is not None:
                        field *= self._ramp
                    transform(field, _AXES)
                value = value + kernel(field, (frames,))
                if image is None:
                    continue
                transform(field, _AXES, inverse=True)
                if self._ramp is not None:
                    field *= self._ramp.conj()
                if joint:
                    value = value + Totals(probe=_probe_adjoint(field, patches, shifts))
                field *= conjugate if probes is None else np.conjugate(probes, out=probes)
                canvas = image.reshape(self.dims)
                for frame, window in zip(field, windows, strict=True):
                    canvas[window] += frame
            return value, image

        return sweep_lanes(visit, len(self.windows), self._batch, thread_count())


def _probe_adjoint(field: Array, patches: Array, shifts: Array | None) -> Array:
    """The adjoint, at ``field``, of the map from the probe to these patches' exit waves."""
    product = np.conjugate(patches, out=patches)
    product *= field
    if shifts is None:
        return product.sum(axis=0).ravel()
    transform(product, _AXES)
    product *= shifts.conj()
    summed = product.sum(axis=0, keepdims=True)
    transform(summed, _AXES, inverse=True)
    return summed.ravel()
