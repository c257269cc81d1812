"""The twins of ``l1_steps``.

Squared magnitudes stay in range, because the operator's scale is held well inside its precision's.
"""

from typing import Any

import numpy as np

from ..._backend.arrays import Array
from ..l1_steps import DualStep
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
