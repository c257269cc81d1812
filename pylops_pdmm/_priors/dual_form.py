"""Penalties in their dual form, ``R(x) = max_w 2 Re <w, T x> - conjugate(w)``.

For ``R = weight |T x|_1`` the conjugate is zero on ``|w| <= weight / 2``, so ``w`` is the paper's
dual variable times half the weight.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._core.arrays import Array, Shape, inner
from .._core.domain import Domain
from .._gram.eigenvector import leading_eigenpair
from .._gram.preconditioners import Diagonal, Metric

#: The largest eigenvalue of ``T M^-1 T^H`` is estimated roughly, and from below, so the step that
#: follows from it keeps a margin.
_EIGEN_TOL, _EIGEN_STEPS, _EIGEN_MARGIN = 0.01, 25, 1.1


class Penalty(ABC):
    """A penalty on an x in ``domain``.

    ``T x`` and ``w`` have two axes, the components and the positions. The methods that take a
    ``part`` work on that slice of the positions, which must be one of `parts` or `whole`.
    """

    #: Whether T is the identity, so that in a diagonal metric one dual step is exact.
    is_identity = True
    #: Whether T is linear over the complex numbers, and not only over the reals.
    clinear = True

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.whole = slice(0, domain.size)
        #: Slices that threads may work on side by side.
        self.parts = [self.whole]
        self.shape: Shape = (1, domain.size)
        self.dtype = domain.dtype

    def transform(self, x: Array, part: slice) -> Array:
        """``T x``, which the caller may overwrite. It holds until the next call."""
        return x[None, part].copy()

    def adjoint(self, dual: Array, part: slice) -> Array:
        """``T^H dual``, which the caller may overwrite. It holds until the next call."""
        return dual[0, part].copy()

    def positions(self, part: slice) -> slice:
        """Where ``part`` lies in the dual variable."""
        return part

    @abstractmethod
    def value(self, x: Array) -> float:
        """``R(x)``."""

    @abstractmethod
    def project(self, dual: Array, step: Any) -> None:
        """The proximal step of the conjugate, in place."""

    def conjugate(self) -> float:
        """The conjugate at the dual variable that `project` last made."""
        return 0.0

    def admit(self, x: Array) -> Array:
        """``x`` if the penalty is finite there, or else the nearest point where it is."""
        return x

    def fingerprint(self) -> Any:
        """What two ranks compare to know that they hold the same penalty."""
        return self.value(self.domain.random(np.random.default_rng(0)))

    def settle(self, x: Array) -> Array:
        """``x = x(w)`` if the penalty is finite everywhere, or a point near it where it is."""
        return x

    def dual_step(self, metric: Metric) -> Any:
        """A step for ``w``: a number, or one for each position, at most ``(T M^-1 T^H)^-1``."""
        if isinstance(metric, Diagonal):
            return metric.values
        return self._eigenvalue_step(metric)

    def _eigenvalue_step(self, metric: Metric) -> float:
        start = metric.domain.random(np.random.default_rng(0))

        def normal(x: Array) -> Array:
            return self.adjoint(self.transform(x, self.whole), self.whole).copy()

        unit = inner(start, normal(start)) / inner(start, metric.apply(start))
        if unit == 0:
            return 1.0
        value = leading_eigenpair(
            lambda x: normal(x) / unit,
            metric,
            start,
            _EIGEN_TOL,
            _EIGEN_STEPS,
            clinear=self.clinear,
        )[0]
        return 1 / (_EIGEN_MARGIN * value * unit)


class Nonnegative(Penalty):
    """The constraint ``x >= 0``, for a metric in which clipping is not the projection."""

    def value(self, x: Array) -> float:
        return 0.0

    def project(self, dual: Array, step: Any) -> None:
        np.minimum(dual, 0, out=dual)
