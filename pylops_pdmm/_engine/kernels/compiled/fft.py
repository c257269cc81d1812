"""The FFT of many lines at once, one to each lane of the vector registers.

A group of lines is moved into a *work line* that stays in cache, with real and imaginary parts
apart. Every lane then does the same arithmetic, so the butterflies need no shuffles. The algorithm
is Gentleman and Sande's decimation in frequency, with mixed radices, in place and depth first. It
leaves the frequencies in digit-reversed order, and the move out of the work line looks each one up.
The inverse is the same transform with the frequencies read backwards. Padding with zeros on the way
in, and cropping on the way out, cost nothing.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ...._core.arrays import Array
from ...machine.scratch import CACHE_LINE
from .butterflies import (
    ELEMENT_BYTES,
    RADICES,
    butterfly,
    load_along,
    move_across,
    prefetch,
    store_along,
)
from .compiler import helper, kernel, subroutine
from .lanes import REGISTER_BYTES

#: A longer work line would leave the second-level cache.
_LONGEST = 2**13
#: Lines with a work line of up to this many bytes belong to frames that are in cache already.
_NEAR = 2**15


class Plan(NamedTuple):
    """The arguments of `transform_lines` that depend only on the length and the direction."""

    #: One row for each butterfly: its radix, and its offset, stride and twiddles' offset in bytes.
    schedule: Array
    twiddles: Array
    #: The offset in the work line of each frequency.
    places: Array
    scale: Any


def _radices(size: int) -> list[int] | None:
    """The stages, or None if ``size`` has a large prime factor.

    Large radices come last, where they have no twiddles and their elements are neighbours.
    """
    twos = (size & -size).bit_length() - 1
    stages = -(-twos // 4)
    radices = [2 ** ((twos + i) // stages) for i in range(stages)]
    size >>= twos
    for prime in (radix for radix in RADICES if radix % 2):
        while size % prime == 0:
            radices.append(prime)
            size //= prime
    return sorted(radices) if size == 1 else None


@functools.lru_cache(maxsize=64)
def plan_for(size: int, dtype: np.dtype[Any], inverse: bool) -> Plan | None:
    """The plan of an orthonormal transform, or None if this length is better left to SciPy."""
    if not 1 < size <= _LONGEST or (radices := _radices(size)) is None:
        return None
    tables, starts, length = [], [0], size
    for radix in radices:
        turns = np.outer(np.arange(length // radix), np.arange(1, radix)) / length
        tables.append(np.exp(-2j * np.pi * turns).ravel())
        starts.append(starts[-1] + turns.size)
        length //= radix
    schedule, pending = [], [(0, 0, size)]
    while pending:
        stage, first, length = pending.pop()
        radix = radices[stage]
        stride = length // radix
        for j in range(stride):
            twiddles = (starts[stage] + j * (radix - 1)) * dtype.itemsize if j else -1
            schedule.append((radix, (first + j) * ELEMENT_BYTES, stride * ELEMENT_BYTES, twiddles))
        if stride > 1:
            pending += [(stage + 1, first + k * stride, stride) for k in reversed(range(radix))]
    places = np.arange(size).reshape(radices).T.ravel() * ELEMENT_BYTES
    return Plan(
        np.array(schedule, np.intp),
        np.concatenate(tables).astype(dtype),
        np.ascontiguousarray(np.roll(places[::-1], 1) if inverse else places, np.intp),
        np.finfo(dtype).dtype.type(1 / math.sqrt(size)),
    )


@functools.lru_cache(maxsize=16)
def frame_plans(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
    """The plans of both axes of a frame, forward and inverse; None if either is left to SciPy."""
    plans = [[plan_for(size, dtype, inverse) for size in shape] for inverse in (False, True)]
    if shape[1] < shortest_row(dtype) or any(plan is None for plan in plans[0]):
        return None
    return tuple(tuple(tuple(plan or ()) for plan in pair) for pair in plans)


@subroutine
def _transform_lines(
    source: Array,
    target: Array,
    along_rows: bool,
    schedule: Array,
    twiddles: Array,
    places: Array,
    scale: Any,
) -> None:
    """Transform the last axis of three, or else the middle one. The arrays may be the same."""
    lanes = 2 * REGISTER_BYTES // source.itemsize
    store = np.empty(len(places) * 2 * lanes + CACHE_LINE, source.real.dtype)
    skipped = (-np.intp(store.ctypes.data) % CACHE_LINE) // store.itemsize
    work = store[skipped : skipped + len(places) * 2 * lanes]
    lines = np.empty(lanes, np.intp)
    frames, rows, columns = source.shape
    strips = -(-columns // lanes)
    for group in range(-(-frames * rows // lanes) if along_rows else frames * strips):
        if along_rows:
            _load_rows(source, group * lanes, lines, work, scale)
        else:
            _load_columns(source, group // strips, group % strips * lanes, lanes, work)
        for i in range(2 * lanes * (columns if along_rows else rows), len(work)):
            work[np.uintp(i)] = 0
        if along_rows:
            following = lines[-1] + source.strides[1], lanes, columns * source.itemsize
        else:
            corner = group // strips * source.strides[0] + (group % strips + 1) * ELEMENT_BYTES
            following = np.intp(source.ctypes.data) + corner, rows, ELEMENT_BYTES
        _transform(work, schedule, twiddles, following, source.strides[1], scale)
        if along_rows:
            _store_rows(target, group * lanes, lines, work, places, scale)
        else:
            _store_columns(
                target, group // strips, group % strips * lanes, lanes, work, places, scale
            )
    store[0] = 0  # Only its address has been used, which would not keep it alive.


transform_lines = kernel(writes=["target"], strided=["source", "target"])(_transform_lines)


@helper
def transform_frames(frames: Array, plans: Any) -> None:
    """For kernels: transform the last two axes of three in place, by one of `frame_plans`."""
    for axis in range(2):
        schedule, twiddles, places, scale = plans[axis]
        _transform_lines(frames, frames, axis == 1, schedule, twiddles, places, scale)


@helper
def _transform(
    work: Array, schedule: Array, twiddles: Array, following: Any, stride: int, unit: Any
) -> None:
    """All butterflies. Meanwhile the ``following`` group is fetched: an address, rows and bytes."""
    start, table = np.intp(work.ctypes.data), np.intp(twiddles.ctypes.data)
    address, rows, width = following
    offset, share = 0, -(-rows * width // (CACHE_LINE * len(schedule)))
    for i in range(len(schedule)):
        turns = table + schedule[i, 3] if schedule[i, 3] >= 0 else 0
        butterfly(schedule[i, 0], start + schedule[i, 1], schedule[i, 2], turns, unit)
        for _ in range(share if rows > 0 and len(work) * work.itemsize > _NEAR else 0):
            prefetch(address + offset, unit)
            offset += CACHE_LINE
            if offset >= width:
                address, offset, rows = address + stride, 0, rows - 1


@helper
def _load_columns(source: Array, frame: int, first: int, lanes: int, work: Array) -> None:
    width = min(lanes, source.shape[2] - first)
    corner = np.intp(source.ctypes.data) + frame * source.strides[0] + first * source.itemsize
    start, one = np.intp(work.ctypes.data), work.dtype.type(1)
    for k in range(source.shape[1]):
        if width == lanes:
            move_across(corner + k * source.strides[1], start + k * ELEMENT_BYTES, one)
            continue
        for lane in range(lanes):  # Spare lanes repeat the last column.
            value = source[frame, k, first + min(lane, width - 1)]
            work[2 * k * lanes + lane], work[(2 * k + 1) * lanes + lane] = value.real, value.imag


@helper
def _store_columns(
    target: Array, frame: int, first: int, lanes: int, work: Array, places: Array, scale: Any
) -> None:
    width = min(lanes, target.shape[2] - first)
    corner = np.intp(target.ctypes.data) + frame * target.strides[0] + first * target.itemsize
    for k in range(target.shape[1]):
        if width == lanes:
            move_across(
                np.intp(work.ctypes.data) + places[k], corner + k * target.strides[1], scale
            )
            continue
        for lane in range(width):
            i = places[k] // work.itemsize + lane
            target[frame, k, first + lane] = complex(work[i] * scale, work[i + lanes] * scale)


@helper
def _find_rows(array: Array, first: int, lines: Array) -> None:
    """The addresses of the rows from ``first`` on. Spare lanes repeat the last row."""
    frame, row = divmod(first, array.shape[1])
    for lane in range(len(lines)):
        lines[lane] = np.intp(array.ctypes.data) + frame * array.strides[0] + row * array.strides[1]
        if row + 1 < array.shape[1]:
            row += 1
        elif frame + 1 < array.shape[0]:
            frame, row = frame + 1, 0


@helper
def _load_rows(source: Array, first: int, lines: Array, work: Array, unit: Any) -> None:
    _find_rows(source, first, lines)
    lanes, length = len(lines), source.shape[2]
    start, table = np.intp(work.ctypes.data), np.intp(lines.ctypes.data)
    for k in range(0, length, lanes // 2):
        k = min(k, length - lanes // 2)  # The last block overlaps the one before.
        load_along(table, k * source.itemsize, start + k * ELEMENT_BYTES, unit)


@helper
def _store_rows(
    target: Array, first: int, lines: Array, work: Array, places: Array, scale: Any
) -> None:
    _find_rows(target, first, lines)
    lanes, length = len(lines), target.shape[2]
    start, table = np.intp(work.ctypes.data), np.intp(lines.ctypes.data)
    for k in range(0, length, lanes // 2):
        k = min(k, length - lanes // 2)
        frequencies = np.intp(places.ctypes.data) + k * places.itemsize
        store_along(start, frequencies, table, k * target.itemsize, scale)


def shortest_row(dtype: np.dtype[Any]) -> int:
    """The fewest elements in a row that `transform_lines` can take along it: one register."""
    return REGISTER_BYTES // dtype.itemsize
