"""The twins of ``scans``. Each takes one frame at a time through all its stages, in cache.

An empty array stands for what is absent, so that one compiled version serves every kind of scan.
"""

from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..scans import Batch, Gradients, Moves
from .compiler import helper, kernel
from .elements import conjugate, is_plain, times
from .fft import frame_plans, transform_frames


def _plans(frames: Array, *others: Array) -> Any:
    """The plans for these frames, if they and the other arrays suit the kernels."""
    if is_plain(frames, *others) and all(other.dtype == frames.dtype for other in others):
        return frame_plans(frames.shape[-2:], frames.dtype)
    return None


def _transfer(batch: Batch) -> Array:
    return batch.probes[0, 0, :0] if batch.optics.transfer is None else batch.optics.transfer


@helper
def _propagate(wave: Array, transfer: Array, inverse: bool, backwards: bool, plans: Any) -> None:
    for stage in range(2 if len(transfer) else 1):
        for row in range(len(transfer) * stage):
            for i in range(transfer.shape[1]):
                factor = conjugate(transfer[row, i]) if backwards else transfer[row, i]
                wave[0, row, i] = times(wave[0, row, i], factor)
        transform_frames(wave, plans[stage if len(transfer) else int(inverse != backwards)])


def move_probes(moves: Moves, out: Array) -> Any:
    if (plans := _plans(out, *moves[:3])) is None:
        return NotImplemented
    return _move_probes(*moves[:3], out, plans[True])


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


def diffract(batch: Batch, out: Array) -> Any:
    if (plans := _plans(out, batch.source, batch.probes, _transfer(batch))) is None:
        return NotImplemented
    return _diffract(*batch[:4], _transfer(batch), batch.optics.inverse, plans, out)


@kernel(writes=["out"], strided=["corners"])
def _diffract(
    x: Array,
    corners: Array,
    probes: Array,
    amplitudes: Array,
    transfer: Array,
    inverse: bool,
    plans: Any,
    out: Array,
) -> None:
    frames, modes, rows, columns = out.shape
    for frame in range(frames):
        top, left, amplitude = corners[frame, 0], corners[frame, 1], amplitudes[frame]
        for mode in range(modes):
            wave, probe = out[frame, mode], probes[frame % len(probes), mode]
            for row in range(rows):
                window = x[top + row, left:]
                for i in range(columns):
                    wave[row, i] = times(times(window[i], probe[row, i]), amplitude)
            _propagate(out[frame, mode : mode + 1], transfer, inverse, False, plans)


def back_project(batch: Batch, field: Array, image: Array, gradients: Gradients | None) -> Any:
    none, real = np.empty((0, 0), field.dtype), batch.amplitudes[:0]
    sums, by_frame, moves = gradients or (none[None][:0], np.empty((0, 3)), None)
    x = none if gradients is None else batch.source
    moves = moves or Moves(none[None], none, none, real, real)
    if (plans := _plans(field, batch.probes, image, x, sums, _transfer(batch), *moves[:3])) is None:
        return NotImplemented
    optics = _transfer(batch), batch.optics.inverse, plans
    return _back_project(x, *batch[1:4], *optics, field, image, sums, by_frame, *moves)


@kernel(writes=["field", "image", "sums", "by_frame"], strided=["corners"])
def _back_project(
    x: Array,
    corners: Array,
    probes: Array,
    amplitudes: Array,
    transfer: Array,
    inverse: bool,
    plans: Any,
    field: Array,
    image: Array,
    sums: Array,
    by_frame: Array,
    spectra: Array,
    down: Array,
    across: Array,
    row_rates: Array,
    column_rates: Array,
) -> None:
    frames, modes, rows, columns = field.shape
    # Sums down the columns stay in vector lanes until a frame is done.
    along, by_row, turned = np.empty((3, columns), amplitudes.dtype)
    for frame in range(frames):
        top, left, amplitude = corners[frame, 0], corners[frame, 1], amplitudes[frame]
        for i in range(columns):
            along[i] = by_row[i] = turned[i] = 0
        for mode in range(modes):
            _propagate(field[frame, mode : mode + 1], transfer, inverse, True, plans)
            wave, probe = field[frame, mode], probes[frame % len(probes), mode]
            for row in range(rows):
                window = image[top + row, left:]
                for i in range(columns):
                    window[i] += times(times(wave[row, i], conjugate(probe[row, i])), amplitude)
                if not len(sums):
                    continue
                seen = x[top + row, left:]
                for i in range(columns):
                    own = times(wave[row, i], conjugate(seen[i]))
                    along[i] += times(own, conjugate(probe[row, i])).real
                    wave[row, i] = times(own, amplitude)
                for i in range(0 if len(down) else columns):
                    sums[mode, row, i] += wave[row, i]
            if not len(down):
                continue
            transform_frames(field[frame, mode : mode + 1], plans[0])
            for row in range(rows):
                factor, rate = down[frame, row], row_rates[row]
                for i in range(columns):
                    own = times(wave[row, i], conjugate(times(across[frame, i], factor)))
                    sums[mode, row, i] += own
                    turn = times(own, conjugate(spectra[mode, row, i])).imag
                    by_row[i] += rate * turn
                    turned[i] += turn
        for i in range(columns if len(sums) else 0):
            by_frame[frame, 0] += along[i]
        for i in range(len(column_rates)):
            by_frame[frame, 1] -= by_row[i]
            by_frame[frame, 2] -= turned[i] * column_rates[i]
