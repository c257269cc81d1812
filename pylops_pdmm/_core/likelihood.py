"""The cost of the counts: ``sum(m - y + y log(y / m))``, with the means ``m = |A x|**2 + b``.

It is the Poisson negative log-likelihood, up to a constant that makes it zero for a perfect fit.
The steps see it only as a `Likelihood`. `PlainLikelihood` is all that this has to be, for a PyLops
operator. An engine may supply the same sums faster.
"""

import math
from typing import Any, Protocol

import numpy as np

from .arrays import Array, abs2, epsilon, total
from .domain import Domain

#: Added to ``y/m`` before its logarithm is taken, so that a count of zero contributes zero.
LEAST_RATIO = 1e-30
#: The estimate of the cost's rounding is a standard deviation; this many of them cover it.
_ROUNDING_MARGIN = 4


class Likelihood(Protocol):
    """The cost of the counts, for an x in ``domain``."""

    @property
    def domain(self) -> Domain:
        """The allowed x."""

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """The cost, and half its gradient: ``A^H (A x (1 - y/m))``."""

    def roundoff(self, cost: float) -> float:
        """The least change of ``cost`` that rounding does not hide."""


def least_mean(mean_count: float, dtype: Any) -> float:
    """What is added to each mean. Far below rounding, it keeps ``y / m`` finite where ``m = 0``."""
    return (mean_count or 1.0) * epsilon(dtype) ** 3


def roundoff_of(cost: float, mean_count: float, photons: float, dtype: Any) -> float:
    """The least change of ``cost`` that shows, for a field of this type."""
    unit = epsilon(dtype)
    rounding = unit * math.sqrt((mean_count + 1) * abs(cost)) + unit**2 * photons
    return _ROUNDING_MARGIN * (rounding + epsilon(np.float64) * abs(cost))


class PlainLikelihood:
    """The `Likelihood` of flat ``counts`` behind ``Op``."""

    def __init__(self, Op: Any, counts: Array, background: Any, domain: Domain) -> None:
        self.Op, self.counts, self.domain = Op, counts, domain
        self._photons = total(counts)
        self.background = background + least_mean(self._photons / counts.size, domain.dtype)

    def cost_and_ratio(self, field: Array) -> tuple[float, Array]:
        """The cost of a field ``A x``, and ``y / m``."""
        mean = abs2(field) + self.background
        ratio = self.counts / mean
        return total(self.counts * np.log(ratio + LEAST_RATIO) + mean * (1 - ratio)), ratio

    def adjoint(self, field: Array) -> Array:
        """``A^H field``, in the allowed subspace."""
        return self.domain.restrict(self.Op.rmatvec(field))

    def evaluate(self, x: Array) -> tuple[float, Array]:
        field = self.Op.matvec(x)
        cost, ratio = self.cost_and_ratio(field)
        return max(cost, 0.0), self.adjoint(field * (1 - ratio))

    def roundoff(self, cost: float) -> float:
        return roundoff_of(cost, self._photons / self.counts.size, self._photons, self.domain.dtype)
