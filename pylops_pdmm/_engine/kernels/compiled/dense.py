"""The compiled forms of ``dense``. Four rows at a time share each load of x and of the sums."""

from typing import Any

import numpy as np

from ...._core.arrays import Array
from ...machine.scratch import CACHE_LINE
from ..batch_data import BatchData
from ..dense import SMOOTHED, TEMPERED, WEIGHTED
from ..likelihood import TEMPERING
from .butterflies import prefetch
from .compiler import helper, kernel
from .elements import entry, is_plain, like
from .likelihood import poisson_term

#: Along longer rows than so many bytes, the processor fetches ahead by itself.
_MOST_AHEAD = 2**14


@helper
def _four(rows: Array, first: int) -> tuple[Array, Array, Array, Array]:
    """Past the end, the last row stands in."""
    last = len(rows) - 1
    return (
        rows[first],
        rows[min(first + 1, last)],
        rows[min(first + 2, last)],
        rows[min(first + 3, last)],
    )


@helper
def _fetch(rows: Array, first: int, count: int) -> None:
    """Ask for these rows ahead of time. Without that, a sweep waits for memory half of its time."""
    start = np.intp(rows.ctypes.data) + first * rows.strides[0]
    for offset in range(0, min(count * rows.strides[0], _MOST_AHEAD), CACHE_LINE):
        prefetch(start + offset, rows[0, 0])


@kernel(writes=["sums"])
def _sweep(
    rows: Array, factors: Array, counts: Array, background: Any, skip: Any, floor: float,
    form: int, sums: Array,
) -> float:  # fmt: skip
    u, v, p, q = factors[0], factors[1], sums[0], sums[1]
    field, total, zero = np.empty((4, 2), rows.dtype), 0.0, like(0, u[0])
    for first in range(0, len(rows), 4):
        a, b, c, d = _four(rows, first)
        au = av = bu = bv = cu = cv = du = dv = zero
        _fetch(rows, first + 4, 2)
        for k in range(len(u)):
            au, av, bu, bv = au + a[k] * u[k], av + a[k] * v[k], bu + b[k] * u[k], bv + b[k] * v[k]
            cu, cv, du, dv = cu + c[k] * u[k], cv + c[k] * v[k], du + d[k] * u[k], dv + d[k] * v[k]
        field[0, 0], field[0, 1], field[1, 0], field[1, 1] = au, av, bu, bv
        field[2, 0], field[2, 1], field[3, 0], field[3, 1] = cu, cv, du, dv
        for j in range(4):
            i, slope = first + j, zero
            if i < len(rows):
                power = field[j, 0] * field[j, 0] + field[j, 1] * field[j, 1]
                mean = power + (entry(background, i) + like(floor, zero))
                cost, slope = _weight(mean, counts[i], entry(skip, i), floor, form)
                total += cost
            field[j, 0], field[j, 1] = slope * field[j, 0], slope * field[j, 1]
        _fetch(rows, first + 6, 2)
        au, av, bu, bv = field[0, 0], field[0, 1], field[1, 0], field[1, 1]
        cu, cv, du, dv = field[2, 0], field[2, 1], field[3, 0], field[3, 1]
        for k in range(len(u)):
            e, f, g, h = a[k], b[k], c[k], d[k]
            p[k] += au * e + bu * f + cu * g + du * h
            q[k] += av * e + bv * f + cv * g + dv * h
    return total


@helper
def _weight(mean: Any, count: Any, skipped: bool, floor: float, form: int) -> tuple[Any, Any]:
    """One measurement's cost, and the factor on its field."""
    zero = like(0, mean)
    if form == WEIGHTED:
        return zero, count
    if form == SMOOTHED:
        amplitude = np.sqrt(mean)
        misfit = zero if skipped else amplitude - np.sqrt(count + like(floor, mean))
        return (misfit + misfit) * misfit, (misfit + misfit) / amplitude
    cost, slope = poisson_term(mean, count, skipped)
    if form == TEMPERED:
        slope /= like(1 + TEMPERING, mean) - like(TEMPERING, mean) * slope
    return cost, slope


def sweep_rows(
    rows: Array, factors: Array, data: BatchData, floor: float, form: int, sums: Array
) -> Any:
    level, skip = data.background, False if data.skip is None else data.skip
    level = level if isinstance(level, np.ndarray) else rows.dtype.type(level)
    arrays = [a for a in (rows, factors, data.counts, level, skip, sums) if np.ndim(a)]
    if not is_plain(*arrays) or data.counts.dtype != rows.dtype:  # type: ignore[arg-type]
        return NotImplemented
    return _sweep(rows, factors, data.counts, level, skip, float(floor), form, sums)


def survey_rows(rows: Array, factors: Array, single: Array, sums: Array) -> Any:
    return (
        _survey(rows, factors, single, sums)
        if is_plain(rows, factors, single, sums)
        else NotImplemented
    )


@kernel(writes=["single", "sums"])
def _survey(rows: Array, factors: Array, single: Array, sums: Array) -> None:
    u, v, p, q, squares = factors[0], factors[1], sums[0], sums[1], sums[2]
    for i in range(len(rows)):
        a, au, av = rows[i], like(0, u[0]), like(0, u[0])
        _fetch(rows, i + 2, 1)
        for k in range(len(u)):
            au, av = au + a[k] * u[k], av + a[k] * v[k]
        for k in range(len(u)):
            p[k] += au * a[k]
            q[k] += av * a[k]
            squares[k] += a[k] * a[k]
        if single.size:
            copy = single[i]
            for k in range(len(u)):
                copy[k] = a[k]
