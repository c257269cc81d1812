"""What is known about x beforehand: its shape and type, its support and its sign."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array, Shape, gaussian
from .vectors import Vectors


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
    vectors: Vectors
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

    def unconstrained(self, dims: Shape) -> "Domain":
        """All vectors of this type, in another shape."""
        return Domain(dims, self.dtype, self.vectors)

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
        vector = self.vectors.cast(vector if self.is_complex else vector.real, self.dtype)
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
