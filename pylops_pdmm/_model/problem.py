"""The problem that every algorithm is given: measurements, their Gram solve and penalties."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._backend.arrays import Array, epsilon
from .._backend.domain import Domain
from .._data.measurements import Measurements
from .._gram.choice import gram_for
from .._gram.preconditioners import Metric
from .._gram.routes import Gram
from .._kernels.likelihood import poisson_cost, poisson_gradient, tempered_gradient
from .._kernels.vectors import inner
from .._priors.dual_form import Penalty, admitted
from .._priors.norms import Norm
from .._priors.quadratic import Quadratic
from .parameters import Parameter

#: The estimate of the cost's rounding is a standard deviation; this many of them cover it.
_ROUNDING_MARGIN = 4


def loss_of(measurements: Measurements, x: Array) -> float:
    """The cost without a penalty."""
    floor = measurements.floor
    return max(measurements.total(x, lambda f, site: poisson_cost(f, site.read(), floor)), 0.0)


@dataclass(frozen=True)
class Problem:
    """Minimise the Poisson cost of ``measurements``, plus the penalties."""

    measurements: Measurements
    #: Gives the Gram solve. A survey costs passes, so it waits until the solve is wanted.
    survey: Callable[[], Gram]
    #: The user's ``gram``.
    route: str = "auto"
    #: The penalties that have a proximal step, and which of them has an automatic weight.
    penalties: tuple[Penalty, ...] = ()
    automatic: int | None = None
    #: The penalties that are smooth.
    quadratics: tuple[Quadratic, ...] = ()
    #: What descent moves beside x. The present values are those in ``measurements``.
    parameters: tuple[Parameter, ...] = ()

    @property
    def gram(self) -> Gram:
        """The Gram solve."""
        return self.survey()

    @property
    def domain(self) -> Domain:
        """The allowed x. With ``phase=``, x stands for c here and in every algorithm."""
        return self.measurements.domain

    @property
    def wave_domain(self) -> Domain:
        """What is known of the operator's own input, also with ``phase=``."""
        return self.measurements.of_the_wave.domain

    @property
    def smooth(self) -> bool:
        """Whether steps need no proximal part, for a penalty or a bound."""
        return not (self.penalties or self.domain.is_bounded)

    @property
    def has_a_prior(self) -> bool:
        """Whether anything keeps x from fitting the noise."""
        return bool(self.quadratics) or not self.smooth

    @property
    def real_unknowns(self) -> int:
        """The real numbers in x that any measurement sees."""
        return max(self.domain.real_unknowns - (1 + self.domain.is_complex) * self.gram.unseen, 0)

    def weighted(self, weight: float) -> Self:
        """The same problem with this for its automatic weight."""
        penalties = [
            penalty.weighted(weight)
            if i == self.automatic and isinstance(penalty, Norm)
            else penalty
            for i, penalty in enumerate(self.penalties)
        ]
        return replace(self, penalties=tuple(penalties))

    def unpenalised(self) -> Self:
        """The same problem without its penalties."""
        return replace(self, penalties=(), automatic=None, quadratics=())

    def with_model(self, measurements: Measurements) -> Self:
        """The same problem on other measurements. A new operator gets a new Gram solve."""
        pairs = zip(measurements.parts, self.measurements.parts, strict=True)
        if measurements.domain is self.domain and all(a.blocks is b.blocks for a, b in pairs):
            return replace(self, measurements=measurements)
        survey = functools.cache(functools.partial(gram_for, measurements, self.route))
        return replace(self, measurements=measurements, survey=survey)

    def within(self, domain: Domain) -> Self:
        """The same problem on another support."""
        penalties = tuple(penalty.with_domain(domain) for penalty in self.penalties)
        return replace(
            self.with_model(replace(self.measurements, domain=domain)), penalties=penalties
        )

    def step_metric(self, x: Array | None = None) -> Metric:
        """The metric for accelerated steps from ``x``. A set with a hole needs a diagonal one."""
        if x is not None and self.smooth and self.gram.contrast is not None:
            return self.gram.contrast.about(x)
        if not self.domain.is_convex:
            return self.gram.diagonal_metric
        if self.smooth and self.route == "lsqr":
            return self.gram.exact()
        return self.gram.approximate(damped=not self.smooth)

    def penalty_value(self, x: Array) -> float:
        """The penalties at ``x``, but for the quadratic ones."""
        return sum(penalty.value(x) for penalty in self.penalties)

    def evaluate(self, x: Array, tempered: bool = False) -> tuple[float, Array]:
        """The smooth part of the cost, and half its gradient or a tempered stand-in for that."""
        floor, kernel = self.measurements.floor, tempered_gradient if tempered else poisson_gradient
        loss, gradient = self.measurements.sweep(
            x, lambda field, site: kernel(field, site.read(), floor)
        )
        return max(loss, 0.0) + self.add_quadratics(x, gradient), gradient

    def add_quadratics(self, x: Array, gradient: Array) -> float:
        """Add half their gradient to ``gradient``, and return their value."""
        value = 0.0
        for quadratic in self.quadratics:
            product = quadratic.product(x)
            value += inner(x, product)
            gradient += self.domain.restrict(product)
        return value

    def cost(self, x: Array) -> float:
        """The cost with the penalties."""
        smooth = sum(inner(x, quadratic.product(x)) for quadratic in self.quadratics)
        return loss_of(self.measurements, x) + smooth + self.penalty_value(x)

    def resolution(self, cost: float) -> float:
        """The least change of ``cost`` that rounding does not hide."""
        summary, unit = self.measurements.summary, epsilon(self.domain.dtype)
        rounding = unit * math.sqrt((summary.mean + 1) * abs(cost)) + unit**2 * summary.photons
        return _ROUNDING_MARGIN * (rounding + epsilon(np.float64) * abs(cost))

    @property
    def flat_x(self) -> Array:
        """The allowed x that is nearest to an empty sample, or to the mean of the known values."""
        domain = self.domain
        level: complex = 1 if self.measurements.transmission is None else 0
        if domain.held is not None:
            level = domain.held.sum() / (domain.size - domain.count)
        return self.admit(domain.project(np.full(domain.size, level, domain.dtype)))

    def admit(self, x: Array) -> Array:
        """``x``, moved into the bounds and the penalties' sets if it lies outside."""
        return admitted(x, self.penalties, self.domain)
