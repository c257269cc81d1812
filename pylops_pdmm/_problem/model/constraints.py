"""From the user's ``support``, ``magnitude`` and ``known`` to a domain."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.arrays import Array, Shape
from ..._core.domain import Domain, Magnitude
from ..._engine.machine import checks

#: A known value may miss the bounds in ``magnitude`` by this share, which is rounding.
_ROUNDING = 1e-6


def checked_in(domain: Domain, x: Any, name: str) -> Array:
    """A projected copy of the user's ``x``, flat."""
    flat = checks.model_shaped(checks.finite(x, name), name, domain.dims)
    with np.errstate(over="ignore"):
        projected = domain.project(flat.copy())
    if not np.isfinite(projected).all():
        raise ValueError(f"{name} is too large for {domain.dtype}.")
    return projected


def checked_support(support: Any, dims: Shape, columns: int = 1) -> Array | None:
    """The ``support`` argument as flat booleans. That of one column serves them all."""
    if support is None:
        return None
    if columns > 1 and np.shape(support) in (dims[:1], (dims[0], 1)):
        support = np.repeat(support, columns)
    mask = checks.model_shaped(checks.flags(support, "support"), "support", dims) != 0
    if not mask.any():
        raise ValueError("support is False everywhere, so there is nothing to recover.")
    return mask


def checked_magnitude(
    magnitude: Any, support: Array | None, dims: Shape
) -> tuple[Magnitude | None, Array | None]:
    """The bounds that ``magnitude`` sets, and the support without the elements that they zero."""
    if isinstance(magnitude, tuple) and len(magnitude) != 2:
        raise ValueError(
            f"magnitude, as a tuple, must be (low, high); got {len(magnitude)} entries."
        )
    given = magnitude if isinstance(magnitude, tuple) else (magnitude, magnitude)
    if given[0] is None and given[1] is None:
        return None, support
    low, high = (
        _bound(value, default, dims) for value, default in zip(given, (0, np.inf), strict=True)
    )
    if not (low.min() >= 0 and np.isfinite(low.max()) and (low <= high).all()):
        raise ValueError("magnitude must be finite and not negative, and low must not exceed high.")
    if support is not None:
        if np.ndim(given[0]) and low[~support].any():
            raise ValueError("magnitude is above zero outside the support, where x must be zero.")
        low = low * support
    if not high.all():
        support = (high > 0) if support is None else support & (high > 0)
        if not support.any():
            raise ValueError("magnitude is zero everywhere, so there is nothing to recover.")
    return Magnitude(low, high), support


def _bound(value: Any, default: float, dims: Shape) -> Array:
    bound = checks.numeric(default if value is None else value, "magnitude", real=True)
    if bound.ndim == 0:
        return np.broadcast_to(bound.astype(float), math.prod(dims))
    return checks.model_shaped(bound, "magnitude", dims).astype(float)


def with_known(domain: Domain, known: Any) -> Domain:
    """``domain`` with the values of ``known`` held, wherever they are neither NaN nor masked."""
    values = checks.model_shaped(checks.numeric(known, "known"), "known", domain.dims)
    free = np.isnan(values) | np.ma.getmaskarray(known).ravel()
    values = np.where(free, 0, values)
    support = free if domain.support is None else free & domain.support
    magnitude, sizes = domain.magnitude, np.abs(values)
    faults = {
        "holds infinity. NaN marks the unknown values": np.isinf(values).any(),
        "leaves nothing to recover. NaN marks the unknown values": not support.any(),
        'is complex, but x is real. Pass constraint="complex"': not domain.is_complex
        and values.imag.any(),
        "is negative, against the constraint": domain.nonnegative and (values.real < 0).any(),
        "is not zero outside the support": domain.support is not None
        and values[~domain.support].any(),
        "lies outside the bounds in magnitude": magnitude is not None
        and (
            (sizes > magnitude.high * (1 + _ROUNDING)) | (sizes < magnitude.low * (1 - _ROUNDING))
        )[~free].any(),
    }
    for fault, is_so in faults.items():
        if is_so:
            raise ValueError(f"known {fault}.")
    if free.all():
        return domain
    values = (values if domain.is_complex else values.real).astype(domain.dtype)
    bounds = magnitude and Magnitude(magnitude.low * support, magnitude.high)
    return replace(
        domain, support=support, magnitude=bounds, known=values if values.any() else None
    )
