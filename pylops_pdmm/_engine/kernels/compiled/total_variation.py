"""The compiled forms of ``total_variation``, which go a line of the image at a time.

A dual step does little arithmetic on many arrays, so on a large image it would wait for memory.
Several steps therefore pass over the image together, as a wavefront: each is one row behind the one
before, and finds its rows in cache. Each thread has a band of rows, which narrows by a row at
either end with every step. The wedges that this leaves between the bands are done afterwards. The
result is exactly that of one step after another.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...._core.arrays import Array, spans
from ...._core.penalty import DualStep
from ...machine.threads import parallel_map, thread_count
from ..total_variation import Grid
from .compiler import helper, kernel
from .elements import at_least_zero, entry, is_plain, like, run_of, squared, times
from .l1_steps import advance, are_alike, step_sizes

#: The steps in one wavefront, whose rows must fit in the second-level cache together.
_WAVEFRONT = 10
#: The pixels that make a band worth a thread.
_LEAST_BAND = 2**13


def _geometry(grid: Grid, part: slice) -> tuple[Any, ...]:
    return grid.strides, grid.periods, grid.factors, grid.width, part.start, part.stop


@helper
def _partners(first: int, last: int, stride: int, period: int) -> int:
    """How many elements of the run from ``first`` to ``last`` have a partner along an axis."""
    return max(min(period - stride - first % period, last - first), 0)


def tv_norm(grid: Grid, x: Array, part: slice) -> Any:
    return _tv_norm(x, grid.isotropic, *_geometry(grid, part)) if is_plain(x) else NotImplemented


@kernel()
def _tv_norm(
    x: Array,
    isotropic: bool,
    strides: Array,
    periods: Array,
    factors: Array,
    width: int,
    start: int,
    stop: int,
) -> float:
    total, squares = 0.0, np.zeros(min(width, stop - start), x.real.dtype)
    for first in range(start, stop, width):
        last = min(first + width, stop)
        for axis in range(len(strides)):
            count = _partners(first, last, strides[axis], periods[axis])
            here, ahead, factor = x[first:], x[first + strides[axis] :], factors[axis]
            for i in range(count):
                squares[i] += squared(times(ahead[i] - here[i], factor))
            if not isotropic or axis == len(strides) - 1:
                for i in range(len(squares)):
                    total += np.sqrt(squares[i])
                    squares[i] = 0
    return total


def tv_shifted(
    grid: Grid,
    centre: Array,
    dual: Array,
    inverse: Array,
    length: float,
    clip: bool,
    out: Array,
    part: slice,
) -> Any:
    if not (are_alike(centre, dual, out) and is_plain(inverse)):
        return NotImplemented
    return _tv_shifted(centre, dual, inverse, float(length), clip, out, *_geometry(grid, part))


@kernel(writes=["out"])
def _tv_shifted(
    centre: Array,
    dual: Array,
    inverse: Array,
    length: float,
    clip: bool,
    out: Array,
    strides: Array,
    periods: Array,
    factors: Array,
    width: int,
    start: int,
    stop: int,
) -> None:
    force = np.zeros(min(width, stop - start), out.dtype)
    for first in range(start, stop, width):
        _shift_line(centre, dual, inverse, length, clip, out, strides, factors, first, force)


@helper
def _shift_line(
    centre: Array,
    dual: Array,
    inverse: Array,
    length: float,
    clip: bool,
    out: Array,
    strides: Array,
    factors: Array,
    first: int,
    force: Array,
) -> None:
    """``force`` is work space as long as the line. It is zero, and is left so."""
    for axis in range(len(strides)):
        # At the very beginning of the image, nothing lies behind.
        alone, factor = min(max(strides[axis] - first, 0), len(force)), factors[axis]
        here = dual[axis, first:]
        for i in range(alone):
            force[i] -= times(here[i], factor)
        sums, here = force[alone:], here[alone:]
        behind = dual[axis, max(first + alone - strides[axis], 0) :]
        for i in range(len(sums)):
            sums[i] += times(behind[i] - here[i], factor)
    middle, weights, result = centre[first:], inverse[first:], out[first:]
    for i in range(len(force)):
        value = middle[i] - times(force[i], weights[i] * like(length, weights[i]))
        result[i], force[i] = at_least_zero(value) if clip else value, 0


def tv_ascend(
    grid: Grid, x: Array, dual: Array, lead: Array, step: DualStep, radius: float, part: slice
) -> Any:
    if not are_alike(x, dual, lead):
        return NotImplemented
    numbers = 1 / step.length, float(radius), float(step.momentum), grid.isotropic
    return _tv_ascend(x, dual, lead, step_sizes(step, x), numbers, *_geometry(grid, part))


@kernel(writes=["dual", "lead"])
def _tv_ascend(
    x: Array,
    dual: Array,
    lead: Array,
    sizes: Any,
    numbers: Any,
    strides: Array,
    periods: Array,
    factors: Array,
    width: int,
    start: int,
    stop: int,
) -> None:
    squares = np.empty(min(width, stop - start), x.real.dtype)
    for first in range(start, stop, width):
        size = run_of(sizes, first - start)
        _ascend_line(x, dual, lead, size, numbers, strides, periods, factors, first, squares)


@helper
def _ascend_line(
    x: Array,
    dual: Array,
    lead: Array,
    size: Any,
    numbers: Any,
    strides: Array,
    periods: Array,
    factors: Array,
    first: int,
    squares: Array,
) -> None:
    """``squares`` is work space as long as the line."""
    (rate, radius, momentum, isotropic), here, last = numbers, x[first:], first + len(squares)
    for i in range(len(squares) * isotropic):
        squares[i] = 0
    for axis in range(len(strides) * isotropic):
        ahead, leading = x[first + strides[axis] :], lead[axis, first:]
        factor = like(rate * factors[axis], here[0])
        for i in range(_partners(first, last, strides[axis], periods[axis])):
            squares[i] += squared(leading[i] + times(ahead[i] - here[i], entry(size, i) * factor))
    for axis in range(len(strides)):
        ahead, leading, own = x[first + strides[axis] :], lead[axis, first:], dual[axis, first:]
        factor = like(rate * factors[axis], here[0])
        for i in range(_partners(first, last, strides[axis], periods[axis])):
            new = leading[i] + times(ahead[i] - here[i], entry(size, i) * factor)
            square = squares[i] if isotropic else squared(new)
            own[i], leading[i] = advance(new, square, radius, momentum, own[i])


def tv_iterate(
    grid: Grid,
    centre: Array,
    inverse: Array,
    clip: bool,
    x: Array,
    dual: Array,
    lead: Array,
    steps: Sequence[DualStep],
    radius: float,
) -> Any:
    has_rows = grid.width < grid.size and grid.size % grid.reach == 0
    if not (has_rows and are_alike(centre, x, dual, lead) and is_plain(inverse)):
        return NotImplemented
    rows, sizes = grid.size // grid.reach, step_sizes(steps[0], x)
    numbers = float(steps[0].length), float(radius), grid.isotropic, clip
    shape = grid.strides, grid.periods, grid.factors, grid.width, grid.reach
    for group in spans(len(steps), _WAVEFRONT):
        momenta = np.array([step.momentum for step in steps[group]], float)
        threads = min(thread_count(), max(grid.size // _LEAST_BAND, 1))
        for regions in _bands_and_wedges(rows, len(momenta), threads):
            arguments = centre, inverse, x, dual, lead, sizes, momenta, numbers, *shape
            parallel_map(functools.partial(_tv_wavefront, *arguments), regions)
    return None


@functools.lru_cache(maxsize=64)
def _bands_and_wedges(rows: int, steps: int, threads: int) -> list[list[Array]]:
    """For each region and step: the range of rows in which to make x, and to move the dual."""
    count, step = max(min(threads, rows // (2 * steps + 2)), 1), np.arange(steps)
    seams = [rows * i // count for i in range(1, count)]
    tops = [0 * step, *(seam + 1 + step for seam in seams)]
    bottoms = [*(seam - step for seam in seams), 0 * step + rows]
    bands = [
        np.column_stack([top, np.minimum(bottom + 1, rows), top, bottom])
        for top, bottom in zip(tops, bottoms, strict=True)
    ]
    wedges = [
        np.column_stack([above + 1, below, above, below])
        for above, below in zip(bottoms[:-1], tops[1:], strict=True)
    ]
    return [bands, wedges] if wedges else [bands]


@kernel(writes=["x", "dual", "lead"])
def _tv_wavefront(
    centre: Array,
    inverse: Array,
    x: Array,
    dual: Array,
    lead: Array,
    sizes: Any,
    momenta: Array,
    numbers: Any,
    strides: Array,
    periods: Array,
    factors: Array,
    width: int,
    row: int,
    region: Array,
) -> None:
    length, radius, isotropic, clip = numbers
    force, squares = np.zeros(width, x.dtype), np.empty(width, x.real.dtype)
    for front in range(region[0, 2], region[-1, 3] + 2 * len(momenta)):
        for step in range(len(momenta)):
            k, own = front - step, (1 / length, radius, momenta[step], isotropic)
            if region[step, 0] <= k < region[step, 1]:
                for first in range(k * row, (k + 1) * row, width):
                    _shift_line(
                        centre, lead, inverse, length, clip, x, strides, factors, first, force
                    )
            if region[step, 2] <= k - 1 < region[step, 3]:
                for first in range((k - 1) * row, k * row, width):
                    size = run_of(sizes, first)
                    _ascend_line(
                        x, dual, lead, size, own, strides, periods, factors, first, squares
                    )
