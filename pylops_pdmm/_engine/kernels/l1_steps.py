"""The steps of the dual ascent for an l1 norm, and the sums that measure its progress."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.arrays import Array, total
from ..._core.penalty import DualStep, take_dual_step
from ..._core.priors import clip_lengths
from .engine import compilable
from .vectors import inner


def ascend_along(
    values: Array, dual: Array, lead: Array, step: DualStep, radius: float, isotropic: bool
) -> None:
    """A projected step of the dual variable from ``lead``. ``values`` is overwritten."""
    values *= step.size / step.length
    values += lead
    clip_lengths(values, radius, isotropic)
    take_dual_step(values, dual, lead, step.momentum)


@compilable
def l1_norm(values: Array) -> float:
    """The sum of the magnitudes."""
    return total(np.abs(values))


@compilable
def l1_ascend(values: Array, dual: Array, lead: Array, step: DualStep, radius: float) -> None:
    """A step of the dual variable from ``lead``, along ``values``. All are flat."""
    ascend_along(values.copy(), dual, lead, step, radius, False)


@compilable
def shifted(
    centre: Array, force: Array, inverse: Array, length: float, clip: bool, out: Array
) -> None:
    """``out = centre - length * inverse * force``, and not below zero if ``clip``."""
    np.subtract(centre, force * (inverse * length), out=out)
    if clip:
        np.maximum(out, 0, out=out)


@compilable
def proximal_sums(new: Array, old: Array, centre: Array, diagonal: Array) -> Array:
    """``|old - centre|**2 - |new - centre|**2`` and ``<centre - new, new>``, weighted."""
    gain = inner((old - new) * diagonal, (old - centre) + (new - centre))
    return np.array([gain, inner((centre - new) * diagonal, new)])


@compilable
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
) -> None:
    """For each of ``steps``: put ``x(lead)`` in ``x``, and ascend. ``matrices`` are T, T^H."""
    for step in steps:
        shifted(centre, matrices[1] @ lead, inverse, step.length, clip, x)
        l1_ascend(matrices[0] @ x, dual, lead, step, radius)
