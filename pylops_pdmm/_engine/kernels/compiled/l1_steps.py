"""The compiled forms of ``l1_steps``.

Squared magnitudes stay in range, because the operator's scale is held well inside its precision's.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...._core.arrays import Array
from ...._core.penalty import DualStep
from .compiler import helper, kernel
from .elements import at_least_zero, entry, is_plain, like, real_product, squared, times


def are_alike(first: Array, *others: Array) -> bool:
    """Whether the arrays are contiguous and of one type."""
    return is_plain(first, *others) and all(other.dtype == first.dtype for other in others)


def step_sizes(step: DualStep, values: Array) -> Any:
    """The size of the step, in the precision of ``values``."""
    real = values.real.dtype
    if isinstance(step.size, np.ndarray):
        return np.ascontiguousarray(step.size, real)
    return real.type(step.size)


@helper
def advance(new: Any, square: Any, radius: float, momentum: float, old: Any) -> Any:
    """The projected dual variable, and the point that leads it."""
    bound = like(radius, new)
    new = times(new, bound / max(np.sqrt(square), bound))
    return new, new + times(new - old, momentum)


def l1_norm(values: Array) -> Any:
    return _l1_norm(values.ravel()) if is_plain(values) else NotImplemented


@kernel()
def _l1_norm(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += np.sqrt(real_product(values[i], values[i]))
    return total


def l1_ascend(values: Array, dual: Array, lead: Array, step: DualStep, radius: float) -> Any:
    if not are_alike(values, dual, lead):
        return NotImplemented
    numbers = 1 / step.length, float(radius), float(step.momentum)
    return _l1_ascend(values, dual, lead, step_sizes(step, values), *numbers)


@kernel(writes=["dual", "lead"])
def _l1_ascend(
    values: Array, dual: Array, lead: Array, sizes: Any, rate: float, radius: float, momentum: float
) -> None:
    for i in range(len(values)):
        new = lead[i] + times(values[i], entry(sizes, i) * like(rate, values[i]))
        dual[i], lead[i] = advance(new, squared(new), radius, momentum, dual[i])


def shifted(
    centre: Array, force: Array, inverse: Array, length: float, clip: bool, out: Array
) -> Any:
    if not (are_alike(centre, force, out) and is_plain(inverse)):
        return NotImplemented
    return _shifted(centre, force, inverse, float(length), clip, out)


@kernel(writes=["out"])
def _shifted(
    centre: Array, force: Array, inverse: Array, length: float, clip: bool, out: Array
) -> None:
    for i in range(len(out)):
        value = centre[i] - times(force[i], inverse[i] * like(length, inverse[i]))
        out[i] = at_least_zero(value) if clip else value


def proximal_sums(new: Array, old: Array, centre: Array, diagonal: Array) -> Any:
    if not (are_alike(new, old, centre) and is_plain(diagonal)):
        return NotImplemented
    return np.array(_proximal_sums(new, old, centre, diagonal))


@helper
def _proximal_terms(new: Any, old: Any, centre: Any) -> tuple[float, float]:
    return real_product(old - new, (old - centre) + (new - centre)), real_product(centre - new, new)


@kernel()
def _proximal_sums(new: Array, old: Array, centre: Array, diagonal: Array) -> tuple[float, float]:
    gain = pairing = 0.0
    for i in range(len(new)):
        first, second = _proximal_terms(new[i], old[i], centre[i])
        gain += diagonal[i] * first
        pairing += diagonal[i] * second
    return gain, pairing


def sparse_iterate(
    matrices: tuple[Any, Any],
    centre: Array,
    inverse: Array,
    clip: bool,
    x: Array,
    dual: Array,
    lead: Array,
    steps: Sequence[DualStep],
    radius: float,
) -> Any:
    if not (are_alike(centre, x, dual, lead) and is_plain(inverse)):
        return NotImplemented
    rows, columns = ((m.indptr, m.indices, m.data) for m in matrices)
    momenta = np.array([step.momentum for step in steps], float)
    numbers = float(steps[0].length), float(radius), clip
    sizes = step_sizes(steps[0], x)
    return _sparse_iterate(*rows, *columns, centre, inverse, x, dual, lead, sizes, momenta, numbers)


@helper
def _row_product(starts: Array, indices: Array, entries: Array, vector: Array, row: int) -> Any:
    total = times(vector[0], 0.0)
    for k in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
        total += times(vector[np.uintp(indices[k])], entries[k])
    return total


@kernel(writes=["x", "dual", "lead"])
def _sparse_iterate(
    row_starts: Array,
    row_indices: Array,
    row_entries: Array,
    column_starts: Array,
    column_indices: Array,
    column_entries: Array,
    centre: Array,
    inverse: Array,
    x: Array,
    dual: Array,
    lead: Array,
    sizes: Any,
    momenta: Array,
    numbers: Any,
) -> None:
    (length, radius, clip), values = numbers, np.empty_like(dual)
    for momentum in momenta:
        for i in range(len(x)):
            force = _row_product(column_starts, column_indices, column_entries, lead, i)
            value = centre[i] - times(force, inverse[i] * like(length, inverse[i]))
            x[i] = at_least_zero(value) if clip else value
        for i in range(len(dual)):
            values[i] = _row_product(row_starts, row_indices, row_entries, x, i)
        for i in range(len(dual)):
            new = lead[i] + times(values[i], entry(sizes, i) * like(1 / length, values[i]))
            dual[i], lead[i] = advance(new, squared(new), radius, momentum, dual[i])
