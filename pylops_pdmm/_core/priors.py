"""The l1 norm of x and of its differences, in their plain form."""

import copy
from typing import Any, Self

import numpy as np

from .arrays import Array, Shape, abs2, total
from .domain import Domain
from .metric import Diagonal, Metric
from .penalty import Penalty


def lengths_of(values: Array, isotropic: bool) -> Array:
    """The magnitudes of ``values`` or, if ``isotropic``, the length of each of its columns."""
    if isotropic:
        return np.sqrt(abs2(values).sum(axis=0, keepdims=True))
    return np.abs(values)


def clip_lengths(values: Array, radius: float, isotropic: bool) -> None:
    """Shorten, in place, whatever is longer than ``radius``."""
    factor = lengths_of(values, isotropic)
    factor.clip(radius, np.inf, out=factor)
    values *= np.divide(radius, factor, out=factor)


class Norm(Penalty):
    """``weight * sum(|T x|)``, with ``T`` the identity unless a subclass says otherwise."""

    weight = 1.0
    #: Whether it sums the length of each position's components, and not their magnitudes.
    isotropic = False

    def weighted(self, weight: float) -> Self:
        """The same penalty with another weight."""
        other = copy.copy(self)
        other.weight = weight
        return other

    def signature(self, x: Array) -> Array:
        return self.magnitude(self.transform(x, self.whole))

    def magnitude(self, values: Array) -> Array:
        """The lengths that the penalty sums."""
        return lengths_of(values, self.isotropic)

    def project(self, dual: Array, step: Any) -> None:
        clip_lengths(dual, self.weight / 2, self.isotropic)

    def gain(self) -> float:
        """The root mean square of the norms of the columns of ``T``."""
        noise = self.domain.random(np.random.default_rng(0))
        return self._vectors.norm(self.transform(noise, self.whole)) / self._vectors.norm(noise)

    def value(self, x: Array) -> float:
        return self.weight * total(self.signature(x))


class PlainVariation(Norm):
    """Total variation: forward differences along each axis, with zero past the last element."""

    is_identity = False

    def __init__(self, domain: Domain, dims: Shape, isotropic: bool) -> None:
        super().__init__(domain)
        self._dims, self.isotropic, self.shape = dims, isotropic, (len(dims), domain.size)

    def transform(self, x: Array, part: slice) -> Array:
        image = x.reshape(self._dims)
        steps = [
            np.diff(image, axis=a, append=image.take([image.shape[a] - 1], a))
            for a in range(image.ndim)
        ]
        return np.stack(steps).reshape(self.shape)

    def adjoint(self, dual: Array, part: slice) -> Array:
        # Like the differences, a dual variable is zero at the last element along its axis.
        lines = enumerate(dual.reshape(-1, *self._dims))
        return np.ravel(sum(np.roll(line, 1, axis) - line for axis, line in lines))

    def dual_step(self, metric: Metric) -> float:
        if not isinstance(metric, Diagonal):
            return self._eigenvalue_step(metric)
        return float(metric.values.min()) / (4 * len(self._dims))  # |T|**2 is below 4 an axis.
