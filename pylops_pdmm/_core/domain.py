"""What is known about x beforehand: its shape and type, its support and its sign."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import checks
from .arrays import Array, Shape, gaussian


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

    @property
    def nonnegative(self) -> bool:
        """Whether x is held at or above zero."""
        return self.constraint == "nonnegative"

    @property
    def real_unknowns(self) -> int:
        """The real numbers that make up x, less the global phases, which no count can tell."""
        return 2 * self.count - self.columns if self.is_complex else self.count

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

    def restrict(self, vector: Array) -> Array:
        """Project on the subspace that the type and the support allow; may work in place."""
        vector = np.ascontiguousarray(vector if self.is_complex else vector.real, self.dtype)
        if self.support is not None:
            vector *= self.support
        return vector

    def project(self, vector: Array) -> Array:
        """The nearest allowed x; may work in place."""
        vector = self.restrict(vector)
        return np.maximum(vector, 0, out=vector) if self.nonnegative else vector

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
