"""The compiled form of ``dense``, four rows at a time."""

from typing import Any

import numpy as np

from ...._core.arrays import Array
from ..batch_data import BatchData
from ..dense import SMOOTHED, TEMPERED, WEIGHTED
from ..likelihood import TEMPERING
from .compiler import helper, kernel
from .elements import like
from .four_rows import add_back, form_field
from .lanes import REGISTER_BYTES
from .likelihood import poisson_term


def sweep_rows(
    rows: Array, factors: Array, data: BatchData, floor: float, form: int, sums: Array, copy: Array
) -> Any:
    """The ``data`` are flat arrays, also the background and what is skipped."""
    if not (rows.flags.aligned and rows.dtype.isnative):
        return NotImplemented
    return _sweep(rows, factors, data.counts, data.background, data.skip, floor, form, sums, copy)


@kernel(writes=["sums", "copy"])
def _sweep(
    rows: Array, factors: Array, counts: Array, background: Array, skip: Array, floor: float,
    form: int, sums: Array, copy: Array,
) -> float:  # fmt: skip
    field, total = np.empty((4, 2), rows.dtype), 0.0
    for first in range(0, len(rows), 4):
        four = rows[first : first + 4]
        _forward(four, factors, field)
        for j in range(len(four)):
            power = field[j, 0] * field[j, 0] + field[j, 1] * field[j, 1]
            mean = power + (background[first + j] + like(floor, power))
            cost, slope = _weight(mean, counts[first + j], skip[first + j], floor, form)
            total += cost
            field[j, 0], field[j, 1] = slope * field[j, 0], slope * field[j, 1]
        _backward(four, field, sums)
        if len(sums) > 2:
            _survey(four, sums[2], copy[first:])
    return total


@helper
def _address(array: Array) -> Any:
    return np.intp(array.ctypes.data)


@helper
def _in_registers(four: Array) -> int:
    """The columns that the vector instructions see to: none in a last group that is not full."""
    lanes = REGISTER_BYTES // four.itemsize
    return four.shape[1] // lanes * lanes if len(four) == 4 else 0


@helper
def _forward(four: Array, factors: Array, field: Array) -> None:
    zero, done = like(0, four[0, 0]), _in_registers(four)
    if done:
        form_field(_address(four), four.strides[0], _address(factors), _address(field), zero)
    for j in range(len(four)):
        u, v = (field[j, 0], field[j, 1]) if done else (zero, zero)
        for k in range(done, four.shape[1]):
            u, v = u + four[j, k] * factors[0, k], v + four[j, k] * factors[1, k]
        field[j, 0], field[j, 1] = u, v


@helper
def _backward(four: Array, field: Array, sums: Array) -> None:
    done = _in_registers(four)
    if done:
        add_back(_address(four), four.strides[0], _address(field), _address(sums), four[0, 0])
    for k in range(done, four.shape[1]):
        u, v = sums[0, k], sums[1, k]
        for j in range(len(four)):
            u, v = u + field[j, 0] * four[j, k], v + field[j, 1] * four[j, k]
        sums[0, k], sums[1, k] = u, v


@helper
def _survey(four: Array, squares: Array, copy: Array) -> None:
    for j in range(len(four)):
        row = four[j]
        for k in range(len(row)):
            squares[k] += row[k] * row[k]
        if copy.size:
            target = copy[j]
            for k in range(len(row)):
                target[k] = row[k]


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
