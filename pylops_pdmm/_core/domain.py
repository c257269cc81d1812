"""What is known about x beforehand: its shape and type, its support and its sign."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._engine.machine import checks
from .arrays import Array, Shape, gaussian


class Magnitude(NamedTuple):
    """Bounds on ``abs(x)``, as flat arrays."""

    low: Array
    high: Array

    @property
    def is_convex(self) -> bool:
        """Whether the set has no hole."""
        return not self.low.any()

    def project(self, values: Array, part: slice = slice(None)) -> Array:
        """Move ``values``, which are that ``part`` of x, to the nearest allowed magnitudes."""
        size = np.abs(values)
        wanted = np.clip(size, self.low[part], self.high[part], dtype=size.dtype)
        if not size.all():  # Zero has no phase of its own.
            values[size == 0], size[size == 0] = 1, 1
        values *= np.divide(wanted, size, out=wanted)
        return values


@dataclass(frozen=True)
class Domain:
    """The set of allowed x, which are kept as flat vectors."""

    dims: Shape
    dtype: np.dtype[Any]
    support: Array | None = None
    #: The user's ``constraint``.
    constraint: str | None = None
    #: Whether the user gets flat vectors back.
    flat: bool = False
    #: The independent problems that lie side by side, along the last axes of x and of the data.
    columns: int = 1
    magnitude: Magnitude | None = None
    #: The values that are known, and zero elsewhere. They lie outside the ``support``.
    known: Array | None = None

    @property
    def nonnegative(self) -> bool:
        """Whether x is held at or above zero."""
        return self.constraint == "nonnegative"

    @property
    def is_bounded(self) -> bool:
        """Whether the allowed x are less than a subspace."""
        return self.nonnegative or self.magnitude is not None

    @property
    def is_convex(self) -> bool:
        """Whether the allowed x form a convex set."""
        return self.magnitude is None or self.nonnegative or self.magnitude.is_convex

    @property
    def has_a_scale(self) -> bool:
        """Whether the allowed x fix the factor that it could trade with the flux."""
        return self.known is not None or (
            self.magnitude is not None and bool(self.magnitude.low.any())
        )

    @property
    def has_a_place(self) -> bool:
        """Whether the allowed x keep it from moving sideways."""
        return self.support is not None

    @property
    def fixed(self) -> Array:
        """Which elements have a known magnitude that is not zero."""
        if self.magnitude is None:
            return np.broadcast_to(False, self.size)
        return (self.magnitude.low == self.magnitude.high) & (self.magnitude.low > 0)

    @property
    def real_unknowns(self) -> int:
        """The real numbers that make up x, less the global phases, which no count can tell."""
        known = 0 if self.magnitude is None else int(np.count_nonzero(self.fixed))
        phases = self.columns * (self.known is None)
        return (2 * self.count - phases if self.is_complex else self.count) - known

    def regridded(self, dims: Shape, carry: Callable[[Array], Array]) -> "Domain":
        """The same set on another grid, to which ``carry`` takes a flat array."""
        magnitude = None if self.magnitude is None else Magnitude(*map(carry, self.magnitude))
        support = None if self.support is None else carry(self.support)
        known = None if self.known is None else carry(self.known)
        return replace(self, dims=dims, support=support, magnitude=magnitude, known=known)

    def shaped(self, x: Array) -> Array:
        """``x`` as the user gets it."""
        return x if self.flat else x.reshape(self.dims)

    @property
    def size(self) -> int:
        """The length of x."""
        return math.prod(self.dims)

    @property
    def free(self) -> Array:
        """The indices of the elements that may be non-zero."""
        return np.arange(self.size) if self.support is None else np.flatnonzero(self.support)

    @property
    def count(self) -> int:
        """The number of elements that may be non-zero."""
        return self.size if self.support is None else int(np.count_nonzero(self.support))

    @property
    def is_complex(self) -> bool:
        """Whether x is complex."""
        return self.dtype.kind == "c"

    def by_column(self, values: Array) -> Array:
        """The sums of real ``values``, laid out like x or the data, over each column."""
        return values.reshape(-1, self.columns).sum(axis=0, dtype=np.float64)

    def restrict(self, vector: Array) -> Array:
        """Project on the changes that the type and the support allow; may work in place."""
        vector = np.ascontiguousarray(vector if self.is_complex else vector.real, self.dtype)
        if self.support is not None:
            vector *= self.support
        return vector

    def project(self, vector: Array) -> Array:
        """The nearest allowed x; may work in place."""
        vector = self.restrict(vector)
        vector = np.maximum(vector, 0, out=vector) if self.nonnegative else vector
        vector = vector if self.magnitude is None else self.magnitude.project(vector)
        return vector if self.known is None else np.add(vector, self.known, out=vector)

    def random(self, rng: np.random.Generator) -> Array:
        """Gaussian noise in the allowed subspace."""
        return self.restrict(gaussian(rng, self.size, self.dtype))

    def checked(self, x: Any, name: str) -> Array:
        """A projected copy of the user's ``x``."""
        flat = checks.model_shaped(checks.finite(x, name), name, self.dims)
        with np.errstate(over="ignore"):
            projected = self.project(flat.copy())
        if not np.isfinite(projected).all():
            raise ValueError(f"{name} is too large for {self.dtype}.")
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


#: A known value may miss the bounds in ``magnitude`` by this share, which is rounding.
_ROUNDING = 1e-6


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
