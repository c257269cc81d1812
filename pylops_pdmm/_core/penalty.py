"""Penalties in their dual form, ``R(x) = max_w 2 Re <w, T x> - conjugate(w)``.

For ``R = weight |T x|_1`` the conjugate is zero on ``|w| <= weight / 2``, so ``w`` is the paper's
dual variable times half the weight.
"""

import copy
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .arrays import Array, Shape, complex_type
from .domain import Domain
from .metric import Diagonal, Metric

#: The largest eigenvalue of ``T M^-1 T^H`` is estimated roughly, and from below, so the step that
#: follows from it keeps a margin.
_EIGEN_MARGIN = 1.1
#: Alternating projections have met once they move x by less than this share of itself.
PROJECTIONS_MET = 1e-6
#: They will never meet if a round leaves this share of the distance between them.
NO_PROGRESS = 0.9999


class DualStep(NamedTuple):
    """The numbers in one step of the dual variable."""

    #: The step is ``size / length``. ``size`` is a number, or one for each position.
    size: Any
    length: float
    momentum: float

    def on(self, part: slice) -> "DualStep":
        """The step for some of the positions."""
        return self._replace(size=self.size[part]) if np.ndim(self.size) else self


def take_dual_step(new: Array, dual: Array, lead: Array, momentum: float) -> None:
    """Make ``new`` the dual variable, and put ``lead`` ahead of it. They may be one array."""
    if momentum:
        change = np.subtract(new, dual, out=lead)
        change *= momentum
        change += new
    else:
        lead[...] = new
    dual[...] = new


class Penalty(ABC):
    """A penalty on an x in ``domain``.

    ``T x`` and ``w`` have two axes, the components and the positions. The methods that take a
    ``part`` work on that slice of the positions, which must be one of `parts` or `whole`.
    """

    #: Whether T is the identity, so that in a diagonal metric one dual step is exact.
    is_identity = True
    #: Whether T is linear over the complex numbers, and not only over the reals.
    clinear = True
    #: Whether it is infinite anywhere.
    is_constraint = False

    def __init__(self, domain: Domain) -> None:
        self.domain, self._vectors = domain, domain.vectors
        self.whole = slice(0, domain.size)
        #: Slices that may be worked on side by side.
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

    def add_adjoint(self, dual: Array, out: Array) -> None:
        """Add ``T^H dual`` to ``out``."""

        def add(part: slice) -> None:
            out[part] += self.adjoint(dual, part)

        self._vectors.map(add, self.parts)

    @abstractmethod
    def value(self, x: Array) -> float:
        """``R(x)``."""

    @abstractmethod
    def project(self, dual: Array, step: Any) -> None:
        """The proximal step of the conjugate, in place."""

    def ascend(self, x: Array, dual: Array, lead: Array, step: DualStep, part: slice) -> None:
        """One projected step of ``dual`` from ``lead``, along ``T x``."""
        new, here = self.transform(x, part), np.s_[:, self.positions(part)]
        new *= step.size / step.length
        new += lead[here]
        self.project(new, step.size / step.length)
        take_dual_step(new, dual[here], lead[here], step.momentum)

    def primal(
        self, centre: Array, dual: Array, metric: Diagonal, length: float, out: Array, part: slice
    ) -> None:
        """Write ``x(w)``, in a diagonal metric, to ``out``."""
        force, clip = self.adjoint(dual, part), self.domain.nonnegative
        self._vectors.shifted(centre[part], force, metric.inverse[part], length, clip, out[part])

    def iterate(
        self,
        centre: Array,
        metric: Diagonal,
        x: Array,
        dual: Array,
        lead: Array,
        steps: Sequence[DualStep],
    ) -> None:
        """For each of ``steps``: put ``x(lead)`` in ``x``, and ascend from there."""
        for step in steps:
            self._vectors.map(
                functools.partial(self.primal, centre, lead, metric, step.length, x), self.parts
            )
            self.ascend_everywhere(x, dual, lead, step)

    def ascend_everywhere(self, x: Array, dual: Array, lead: Array, step: DualStep) -> None:
        """`ascend` in every part."""
        self._vectors.map(lambda part: self.ascend(x, dual, lead, step.on(part), part), self.parts)

    def with_domain(self, domain: Domain) -> Self:
        """The same penalty in another precision, or on another support."""
        other = copy.copy(self)
        other.domain = domain
        other.dtype = complex_type(domain.dtype) if self.dtype.kind == "c" else domain.dtype
        return other

    def conjugate(self) -> float:
        """The conjugate at the dual variable that `project` last made."""
        return 0.0

    def project_feasible(self, x: Array) -> Array:
        """``x`` if the penalty is finite there, or else the nearest point where it is."""
        return x

    def signature(self, x: Array) -> Array:
        """What it makes of ``x``, whatever its weight, which tells it from another penalty."""
        return self.transform(x, self.whole)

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

        unit = self._vectors.inner(start, normal(start)) / self._vectors.inner(
            start, metric.apply(start)
        )
        if unit == 0:
            return 1.0
        value = self._vectors.largest_eigenvalue(
            lambda x: normal(x) / unit, metric, start, self.clinear
        )
        return 1 / (_EIGEN_MARGIN * value * unit)


class Bounds(Penalty):
    """The domain's convex bounds, for a metric in which clipping is not the projection."""

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain)
        self._support_function = 0.0

    def value(self, x: Array) -> float:
        return 0.0

    def project(self, dual: Array, step: Any) -> None:
        if self.domain.magnitude is None and self.domain.support is None:
            np.minimum(dual, 0, out=dual)
            return
        point = self.domain.project(dual[0] / step)  # Moreau's identity.
        dual -= step * point
        self._support_function = 2 * self._vectors.inner(dual[0], point)

    def conjugate(self) -> float:
        return self._support_function


def nearest_feasible(x: Array, penalties: Sequence[Penalty], domain: Domain) -> Array:
    """A point near ``x`` that the domain allows, and at which every penalty is finite."""
    x = domain.project(x.copy()) if domain.is_bounded or domain.support is not None else x
    sets = [penalty for penalty in penalties if penalty.is_constraint]
    before, norm = math.inf, domain.vectors.norm
    while True:  # Alternating projections.
        moves = []
        for penalty in sets:
            x, previous = penalty.project_feasible(x), x
            moves.append(norm(x - previous))
        if (distance := sum(moves[1:])) <= PROJECTIONS_MET * norm(x):
            return x
        if distance > NO_PROGRESS * before:
            raise ValueError("The sets in reg have no point in common.")
        before = distance
