"""The compiled forms of ``transforms``.

A real transform takes each two neighbouring columns as the parts of one complex column. Their
spectra are the even and the odd part of its spectrum.
"""

from typing import Any

import numpy as np

from ...._core.arrays import CHUNK, Array, complex_type, spans
from ...machine.scratch import Scratch
from ...machine.threads import parallel_map, thread_count
from .compiler import kernel
from .elements import conjugate, has_lines, line, times
from .fft import Plan, plan_for, shortest_row, transform_lines

#: Columns are shared among threads in multiples of this, which fills whole registers.
_STRIP = 16


def transform_axis(source: Array, target: Array, axis: int, inverse: bool) -> Any:
    given, wanted, along_rows = source.shape[axis], target.shape[axis], axis == source.ndim - 1
    plan = plan_for(max(given, wanted), target.dtype, inverse)
    if plan is None or source.dtype != target.dtype or not has_lines(source, target):
        return NotImplemented
    if along_rows and min(given, wanted) < shortest_row(target.dtype):
        return NotImplemented
    if source.ndim == 3 and axis:
        return _on_threads(source, target, along_rows, plan)
    source, target = _with_axis_near_the_end(source, axis), _with_axis_near_the_end(target, axis)
    for index in np.ndindex(source.shape[:-3]):
        _on_threads(source[index], target[index], along_rows, plan)
    return None


def _on_threads(source: Array, target: Array, along_rows: bool, plan: Plan) -> None:
    if target.size <= CHUNK or (threads := thread_count()) == 1:
        transform_lines(source, target, along_rows, *plan)
    else:
        shares = _shares(target.shape, along_rows, threads)
        parallel_map(lambda s: transform_lines(source[s], target[s], along_rows, *plan), shares)


def _with_axis_near_the_end(array: Array, axis: int) -> Array:
    """A view of at least three axes, in which ``axis`` is the last or the one before it."""
    view = np.moveaxis(array, axis, -2) if axis < array.ndim - 2 else array
    return view[(None,) * (3 - view.ndim)]


def _shares(shape: tuple[int, ...], along_rows: bool, threads: int) -> list[Any]:
    if shape[0] >= threads:
        return spans(shape[0], -(-shape[0] // threads))
    length = shape[1 if along_rows else 2]
    step = -(-length // (threads * _STRIP)) * _STRIP
    parts = [slice(start, start + step) for start in range(0, length, step)]
    return [np.s_[:, part] if along_rows else np.s_[:, :, part] for part in parts]


def _paired(values: Array) -> Array | None:
    """Real columns as half as many complex ones, if our FFT can take them."""
    dtype = complex_type(values.dtype)
    if values.ndim != 3 or values.shape[2] % 2 or not has_lines(values):
        return None
    return values.view(dtype) if plan_for(values.shape[1], dtype, False) else None


def real_transform(values: Array, buffer: Scratch) -> Any:
    if (pairs := _paired(values)) is None:
        return NotImplemented
    spectrum = buffer.get((len(values), values.shape[1] // 2 + 1, values.shape[2]), pairs.dtype)
    _separate(pairs[:0], spectrum[:0])  # If it is not yet compiled, that must show before the FFT.
    transform_axis(pairs, pairs, 1, False)
    _separate(pairs, spectrum)
    return spectrum


def real_inverse(spectrum: Array, buffer: Array) -> Any:
    if (pairs := _paired(buffer)) is None or not has_lines(spectrum):
        return NotImplemented
    _join(spectrum, pairs)
    transform_axis(pairs, pairs, 1, True)
    return buffer


@kernel(writes=["spectrum"], strided=["pairs", "spectrum"])
def _separate(pairs: Array, spectrum: Array) -> None:
    for frame in range(len(pairs)):
        for k in range(spectrum.shape[1]):
            here, there, out = (
                line(pairs[frame, k]),
                line(pairs[frame, -k]),
                line(spectrum[frame, k]),
            )
            for j in range(len(here)):
                odd = here[j] - conjugate(there[j])
                out[np.uintp(2 * j)] = times(here[j] + conjugate(there[j]), 0.5)
                out[np.uintp(2 * j + 1)] = times(complex(odd.imag, -odd.real), 0.5)


@kernel(writes=["pairs"], strided=["pairs", "spectrum"])
def _join(spectrum: Array, pairs: Array) -> None:
    for frame in range(len(pairs)):
        for k in range(spectrum.shape[1]):
            here, there, given = (
                line(pairs[frame, k]),
                line(pairs[frame, -k]),
                line(spectrum[frame, k]),
            )
            if k == 0 or 2 * k == pairs.shape[1]:  # These frequencies of a real column are real.
                for j in range(len(here)):
                    here[j] = complex(given[2 * j].real, given[2 * j + 1].real)
                continue
            for j in range(len(here)):
                first, second = given[np.uintp(2 * j)], given[np.uintp(2 * j + 1)]
                here[j] = complex(first.real - second.imag, first.imag + second.real)
                there[j] = complex(first.real + second.imag, second.real - first.imag)


def reflect(rows: Array, mirror: Array) -> Any:
    return _reflect(rows, mirror) if rows.ndim == 3 and has_lines(rows, mirror) else NotImplemented


def fold(rows: Array, mirror: Array) -> Any:
    return _fold(rows, mirror) if rows.ndim == 3 and has_lines(rows, mirror) else NotImplemented


@kernel(writes=["mirror"], strided=["rows", "mirror"])
def _reflect(rows: Array, mirror: Array) -> None:
    for frame in range(len(rows)):
        for k in range(rows.shape[1]):
            given, out = line(rows[frame, -1 - k]), line(mirror[frame, k])
            out[0] = conjugate(given[0])
            for j in range(1, len(out)):
                out[np.uintp(j)] = conjugate(given[np.uintp(len(out) - j)])


@kernel(writes=["rows"], strided=["rows", "mirror"])
def _fold(rows: Array, mirror: Array) -> None:
    for frame in range(len(rows)):
        for k in range(rows.shape[1]):
            out, given = line(rows[frame, -1 - k]), line(mirror[frame, k])
            out[0] = times(out[0] + conjugate(given[0]), 0.5)
            for j in range(1, len(out)):
                opposite = conjugate(given[np.uintp(len(out) - j)])
                out[np.uintp(j)] = times(out[np.uintp(j)] + opposite, 0.5)
