"""The compiled forms of ``likelihood``. Counts of any type arrive here in the working precision."""

import math
from typing import Any

import numpy as np

from ...._core.arrays import Array
from ...._core.likelihood import LEAST_RATIO
from ..batch_data import BatchData
from ..likelihood import NEWTON_PRECISION, NEWTON_STEPS, TEMPERING
from .compiler import helper, kernel
from .elements import entry, has_lines, like, line, logarithm, run_of, squared, times

_COST, _GRADIENT, _TEMPERED = range(3)
#: Terms that are summed in the working precision, which fills twice the lanes, before the sum moves
#: to float64.
_RUN = 1024


def _arguments(field: Array, data: BatchData) -> tuple[Any, ...] | None:
    """The field as a table of lines, and its counts, background and skipped measurements, flat."""
    counts, background, skip = data.counts, data.background, data.skip
    if field.shape != counts.shape or field.real.dtype != counts.dtype or not has_lines(field):
        return None
    lines = field.reshape(1, 1, -1) if field.flags.c_contiguous else field
    if lines.ndim > 3:
        return None
    level = (
        _flat(background) if isinstance(background, np.ndarray) else counts.dtype.type(background)
    )
    return (
        lines[(None,) * (3 - lines.ndim)],
        _flat(counts),
        level,
        False if skip is None else skip.ravel(),
    )


def _flat(array: Array) -> Array:
    flat = array.ravel()
    return flat if flat.flags.aligned else flat.copy()


@helper
def _run_count(field: Array) -> int:
    return field.shape[0] * field.shape[1] * -(-field.shape[2] // _RUN)


@helper
def _run(field: Array, number: int) -> tuple[Array, int]:
    """A contiguous run of the field, and where it begins in the flat data."""
    row, piece = divmod(number, -(-field.shape[2] // _RUN))
    frame, within = divmod(row, field.shape[1])
    values = line(field[frame, within, piece * _RUN : (piece + 1) * _RUN])
    return values, row * field.shape[2] + piece * _RUN


@helper
def poisson_term(mean: Any, count: Any, skipped: bool) -> Any:
    """One measurement's cost and slope."""
    ratio = count / mean
    slope = like(1, mean) - ratio
    cost = count * logarithm(ratio + like(LEAST_RATIO, mean)) + mean * slope
    return (like(0, mean), like(0, mean)) if skipped else (cost, slope)


@helper
def _mean(value: Any, background: Any, floor: float) -> Any:
    return squared(value) + (background + like(floor, value))


def expected_counts(field: Array, data: BatchData, floor: float) -> Any:
    if (arguments := _arguments(field, data)) is None:
        return NotImplemented
    mean = data.buffers.mean.get(field.shape, data.counts.dtype)
    _expected(arguments[0], arguments[2], float(floor), mean.ravel())
    return mean


@kernel(writes=["means"], strided=["field"])
def _expected(field: Array, background: Any, floor: float, means: Array) -> None:
    for number in range(_run_count(field)):
        values, start = _run(field, number)
        b, out = run_of(background, start), means[start:]
        for i in range(len(values)):
            out[i] = _mean(values[i], entry(b, i), floor)


def cost_and_slope(mean: Array, data: BatchData) -> Any:
    if (arguments := _arguments(mean, data)) is None:
        return NotImplemented
    slope = data.buffers.ratio.get(mean.shape, mean.dtype)
    return _cost_and_slope(arguments[0], arguments[1], arguments[3], slope.ravel()), slope


@kernel(writes=["slopes"], strided=["means"])
def _cost_and_slope(means: Array, counts: Array, skip: Any, slopes: Array) -> float:
    total = 0.0
    for number in range(_run_count(means)):
        values, start = _run(means, number)
        y, skipped, out, run = (
            counts[start:],
            run_of(skip, start),
            slopes[start:],
            like(0, counts[0]),
        )
        for i in range(len(values)):
            cost, out[i] = poisson_term(values[i], y[i], entry(skipped, i))
            run += cost
        total += run
    return total


def _poisson_in(form: int) -> Any:
    def compiled(field: Array, data: BatchData, floor: float) -> Any:
        arguments = _arguments(field, data)
        return NotImplemented if arguments is None else _poisson(*arguments, float(floor), form)

    return compiled


poisson_cost, poisson_gradient, tempered_gradient = map(_poisson_in, (_COST, _GRADIENT, _TEMPERED))


@kernel(writes=["field"], strided=["field"])
def _poisson(
    field: Array, counts: Array, background: Any, skip: Any, floor: float, form: int
) -> float:
    total = 0.0
    for number in range(_run_count(field)):
        values, start = _run(field, number)
        y, b, skipped = counts[start:], run_of(background, start), run_of(skip, start)
        run = like(0, counts[0])
        for i in range(len(values) if form == _COST else 0):
            run += poisson_term(_mean(values[i], entry(b, i), floor), y[i], entry(skipped, i))[0]
        for i in range(len(values) if form == _GRADIENT else 0):
            cost, slope = poisson_term(
                _mean(values[i], entry(b, i), floor), y[i], entry(skipped, i)
            )
            run += cost
            values[i] = times(values[i], slope)
        for i in range(len(values) if form == _TEMPERED else 0):
            cost, slope = poisson_term(
                _mean(values[i], entry(b, i), floor), y[i], entry(skipped, i)
            )
            slope /= like(1 + TEMPERING, slope) - like(TEMPERING, slope) * slope
            run += cost
            values[i] = times(values[i], slope)
        total += run
    return total


def smoothed_gradient(field: Array, data: BatchData, offset: float) -> Any:
    arguments = _arguments(field, data)
    return NotImplemented if arguments is None else _smoothed(*arguments, float(offset))


@kernel(writes=["field"], strided=["field"])
def _smoothed(field: Array, counts: Array, background: Any, skip: Any, offset: float) -> float:
    total, zero = 0.0, like(0, counts[0])
    for number in range(_run_count(field)):
        values, start = _run(field, number)
        y, b, skipped, run = counts[start:], run_of(background, start), run_of(skip, start), zero
        for i in range(len(values)):
            amplitude = np.sqrt(_mean(values[i], entry(b, i), offset))
            misfit = zero if entry(skipped, i) else amplitude - np.sqrt(y[i] + like(offset, zero))
            run += misfit * misfit
            values[i] = times(values[i], (misfit + misfit) / amplitude)
        total += run
    return 2 * total


def poisson_prox(target: Array, data: BatchData, rho: float) -> Any:
    result = target.copy()
    if (arguments := _arguments(result, data)) is None:
        return NotImplemented
    precision = math.sqrt(np.finfo(data.counts.dtype).eps) * NEWTON_PRECISION
    _prox(result.ravel(), *arguments[1:], float(rho), precision)
    return result


@kernel(writes=["field"])
def _prox(
    field: Array, counts: Array, background: Any, skip: Any, rho: float, precision: float
) -> None:
    for i in range(len(field)):
        if entry(skip, i):
            continue
        size = math.sqrt(squared(field[i]))
        shrunk, pull = size * (rho / (2 + rho)), counts[i] * (2 / (2 + rho))
        radius = 0.5 * (shrunk + math.sqrt(shrunk * shrunk + 4 * pull))
        for _ in range(NEWTON_STEPS if counts[i] > 0 and entry(background, i) > 0 else 0):
            mean, excess = radius * radius + entry(background, i), radius - shrunk
            change = (excess * mean - pull * radius) / (mean - pull + 2 * radius * excess)
            radius -= change
            if change <= precision * radius:
                break
        field[i] = times(field[i], radius / size) if size > 0 else radius


def gradient_and_slope(field: Array, data: BatchData, floor: float) -> Any:
    if (arguments := _arguments(field, data)) is None:
        return NotImplemented
    slope = data.buffers.ratio.get(field.shape, data.counts.dtype)
    return _gradient_and_slope(*arguments, float(floor), slope.ravel()), slope


@kernel(writes=["field", "slopes"], strided=["field"])
def _gradient_and_slope(
    field: Array, counts: Array, background: Any, skip: Any, floor: float, slopes: Array
) -> float:
    total = 0.0
    for number in range(_run_count(field)):
        values, start = _run(field, number)
        y, b, skipped = counts[start:], run_of(background, start), run_of(skip, start)
        out, run = slopes[start:], like(0, counts[0])
        for i in range(len(values)):
            cost, out[i] = poisson_term(
                _mean(values[i], entry(b, i), floor), y[i], entry(skipped, i)
            )
            run += cost
            values[i] = times(values[i], out[i])
        total += run
    return total
