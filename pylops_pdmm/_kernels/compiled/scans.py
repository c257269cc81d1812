"""The twins of ``scans``. Each takes one frame at a time through all its stages, in cache."""

from typing import Any

from ..._core.arrays import Array
from ..scans import ProbeGradient, Shifts
from .compiler import kernel
from .elements import conjugate, is_plain, times
from .fft import frame_plans, transform_frames


def _plans(frames: Array, *others: Array) -> Any:
    """The plans for these frames, if they and the other arrays suit the kernels."""
    if is_plain(frames, *others) and all(other.dtype == frames.dtype for other in others):
        return frame_plans(frames.shape[-2:], frames.dtype)
    return None


def move_probes(spectra: Array, shifts: Shifts, out: Array) -> Any:
    if (plans := _plans(out, spectra, *shifts)) is None:
        return NotImplemented
    return _move_probes(spectra, *shifts, out, plans[True])


@kernel(writes=["out"])
def _move_probes(spectra: Array, down: Array, across: Array, out: Array, inverse: Any) -> None:
    frames, modes, rows, columns = out.shape
    for frame in range(frames):
        for mode in range(modes):
            for row in range(rows):
                factor = down[frame, row]
                for i in range(columns):
                    shift = times(across[frame, i], factor)
                    out[frame, mode, row, i] = times(spectra[mode, row, i], shift)
            transform_frames(out[frame, mode : mode + 1], inverse)


def diffract(x: Array, corners: Array, probes: Array, out: Array) -> Any:
    if (plans := _plans(out, x, probes)) is None:
        return NotImplemented
    return _diffract(x, corners, probes, out, plans[False])


@kernel(writes=["out"], strided=["corners"])
def _diffract(x: Array, corners: Array, probes: Array, out: Array, forward: Any) -> None:
    frames, modes, rows, columns = out.shape
    for frame in range(frames):
        top, left, own = corners[frame, 0], corners[frame, 1], frame % len(probes)
        for mode in range(modes):
            for row in range(rows):
                window = x[top + row, left:]
                for i in range(columns):
                    out[frame, mode, row, i] = times(window[i], probes[own, mode, row, i])
            transform_frames(out[frame, mode : mode + 1], forward)


def back_project(
    field: Array, corners: Array, probes: Array, image: Array, learning: ProbeGradient | None
) -> Any:
    x, shifts, sums = learning or (image[:0], None, probes[0, :0].copy())
    shifts = shifts or Shifts(image[:0], image[:0])
    if (plans := _plans(field, probes, image, x, sums, *shifts)) is None:
        return NotImplemented
    return _back_project(field, corners, probes, image, x, *shifts, sums, *plans)


@kernel(writes=["field", "image", "sums"], strided=["corners"])
def _back_project(
    field: Array,
    corners: Array,
    probes: Array,
    image: Array,
    x: Array,
    down: Array,
    across: Array,
    sums: Array,
    forward: Any,
    inverse: Any,
) -> None:
    """Empty ``sums`` stand for no gradient in the probe, and empty shifts for no move."""
    frames, modes, rows, columns = field.shape
    for frame in range(frames):
        top, left, own = corners[frame, 0], corners[frame, 1], frame % len(probes)
        for mode in range(modes):
            transform_frames(field[frame, mode : mode + 1], inverse)
            wave, probe = field[frame, mode], probes[own, mode]
            for row in range(rows):
                window = image[top + row, left:]
                for i in range(columns):
                    window[i] += times(wave[row, i], conjugate(probe[row, i]))
                if not len(sums):
                    continue
                seen = x[top + row, left:]
                if len(down):
                    for i in range(columns):
                        wave[row, i] = times(wave[row, i], conjugate(seen[i]))
                else:
                    for i in range(columns):
                        sums[mode, row, i] += times(wave[row, i], conjugate(seen[i]))
            if len(down):
                transform_frames(field[frame, mode : mode + 1], forward)
                for row in range(rows):
                    factor = down[frame, row]
                    for i in range(columns):
                        shift = times(across[frame, i], factor)
                        sums[mode, row, i] += times(wave[row, i], conjugate(shift))
