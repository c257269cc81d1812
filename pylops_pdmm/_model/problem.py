"""The problem that every solver is given: measurements, their Gram solve and a penalty."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend.arrays import Array, epsilon
from .._backend.domain import Domain
from .._data.measurements import Measurements
from .._gram.columns import gram_for
from .._gram.preconditioners import Metric
from .._gram.routes import Gram
from .._kernels.likelihood import poisson_cost, poisson_gradient, tempered_gradient
from .._kernels.vectors import inner
from .._priors.dual_form import Penalty, admitted
from .._priors.learnt import Denoiser, NonLocal, strength_of
from .._priors.norms import Norm
from .._priors.quadratic import Quadratic
from .phase import PhaseModel
from .shrink_wrap import Wrapping
from .unknowns import Stage, Unknown

#: The estimate of the cost's rounding is a standard deviation; this many of them cover it.
_ROUNDING_MARGIN = 4


def loss_of(measurements: Measurements, x: Array) -> float:
    """The cost without a penalty."""
    floor = measurements.floor
    return max(measurements.total(x, lambda f, site: poisson_cost(f, site.read(), floor)), 0.0)


@dataclass(frozen=True)
class Problem:
    """Minimise the Poisson cost of ``measurements``, plus the ``penalties``."""

    measurements: Measurements
    gram: Gram
    penalties: tuple[Penalty, ...] = ()
    #: Which penalty has its weight chosen from the data, if any.
    automatic: int | None = None
    #: ``"auto"`` or ``"pattern"``, if the background is to be found.
    background: str | None = None
    #: What is estimated beside x. The present values are those in ``measurements``.
    unknowns: tuple[Unknown, ...] = ()
    #: When each further unknown joins them, and how far the run has come in that schedule.
    schedule: tuple[Stage, ...] = ()
    clock: int = 0
    #: What ``refine="auto"`` has taken: each name, and the deviance without it and with it.
    taken: tuple[tuple[str, float, float], ...] = ()
    #: The penalties that are smooth, and need no proximal step.
    quadratics: tuple[Quadratic, ...] = ()
    #: A prior that takes its form from the image. Once prepared, it holds its weight.
    learnt: NonLocal | Denoiser | None = None
    #: If x is ``magnitude * exp(1j * B @ c)``: that map, at the present c.
    phase: PhaseModel | None = None
    #: If the support is to be found: what the search starts from, and what it has shown.
    wrapping: Wrapping | None = None

    @property
    def domain(self) -> Domain:
        """The allowed x."""
        return self.measurements.domain

    @property
    def smooth(self) -> bool:
        """Whether steps need no proximal part, for a penalty or a bound."""
        return not (self.penalties or self.domain.is_bounded) or self.phase is not None

    @property
    def has_a_prior(self) -> bool:
        """Whether anything keeps x from fitting the noise."""
        return bool(self.quadratics or self.learnt) or not self.smooth

    @property
    def real_unknowns(self) -> int:
        """The real numbers in x that any measurement sees."""
        if self.phase is not None:
            return self.phase.coefficients.size
        return max(self.domain.real_unknowns - (1 + self.domain.is_complex) * self.gram.unseen, 0)

    @property
    def weight(self) -> float | None:
        """The weight that was chosen, or else the only one there is."""
        if self.learnt is not None and self.automatic is None:
            return strength_of(self.learnt)
        penalties = self.penalties if self.automatic is None else [self.penalties[self.automatic]]
        weights = [penalty.weight for penalty in penalties if isinstance(penalty, Norm)]
        return weights[0] if len(weights) == 1 else None if penalties else 0.0

    def weighted(self, weight: float) -> "Problem":
        """The same problem with this for its automatic weight."""
        penalties = [
            penalty.weighted(weight)
            if i == self.automatic and isinstance(penalty, Norm)
            else penalty
            for i, penalty in enumerate(self.penalties)
        ]
        return replace(self, penalties=tuple(penalties))

    def joined(self, unknown: Unknown) -> "Problem":
        """The same problem with ``unknown`` among its unknowns, in place of any of its name."""
        others = [other for other in self.unknowns if other.name != unknown.name]
        measurements = unknown.installed(self.measurements)
        return replace(self, measurements=measurements, unknowns=(*others, unknown))

    def refined(self, model: Measurements) -> dict[str, Any]:
        """The value in ``model`` of each unknown that has joined the run, or is yet to."""
        unknowns = {u.name: u for u in (*(s.unknown for s in self.schedule), *self.unknowns)}
        values = {name: unknowns[name].value(model) for name in sorted(unknowns)}
        values["phase"] = values.get("phase", self.phase and self.phase.coefficients.copy())
        if self.wrapping is not None and self.domain.support is not None:
            values["support"] = self.domain.support.reshape(self.domain.dims).copy()
        return {name: value for name, value in values.items() if value is not None}

    def unpenalised(self) -> "Problem":
        """The same problem without its penalties."""
        return replace(self, penalties=(), automatic=None, quadratics=(), learnt=None)

    def with_model(self, measurements: Measurements) -> "Problem":
        """The same problem at other values of its further unknowns."""
        if measurements is self.measurements:
            return self
        pairs = zip(measurements.parts, self.measurements.parts, strict=True)
        same_operator = all(new.blocks is old.blocks for new, old in pairs)
        gram = self.gram if same_operator else gram_for(measurements, "auto")
        return replace(self, measurements=measurements, gram=gram)

    def step_metric(self, x: Array | None = None) -> Metric:
        """The metric for accelerated steps from ``x``. A set with a hole needs a diagonal one."""
        if x is not None and self.smooth and self.gram.contrast is not None:
            return self.gram.contrast.about(x)
        if not self.domain.is_convex:
            return self.gram.diagonal_metric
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
        return max(loss, 0.0) + self.add_quadratics(x, self.measurements, gradient), gradient

    def add_quadratics(self, x: Array, model: Measurements, gradient: Array) -> float:
        """Add half their gradient to ``gradient``, and return their value."""
        value = 0.0
        for quadratic in self.quadratics:
            product = quadratic.product(x, model)
            value += inner(x, product)
            gradient += self.domain.restrict(product)
        return value

    def cost(self, x: Array) -> float:
        """The cost with the penalty."""
        smooth = sum(inner(x, term.product(x, self.measurements)) for term in self.quadratics)
        return loss_of(self.measurements, x) + smooth + self.penalty_value(x)

    def resolution(self, cost: float) -> float:
        """The least change of ``cost`` that rounding does not hide."""
        summary, unit = self.measurements.summary, epsilon(self.domain.dtype)
        rounding = unit * math.sqrt((summary.mean + 1) * abs(cost)) + unit**2 * summary.photons
        return _ROUNDING_MARGIN * (rounding + epsilon(np.float64) * abs(cost))

    @property
    def flat_x(self) -> Array:
        """The allowed x that is nearest to one everywhere, or to the mean of the known values."""
        domain = self.domain
        level = 1 if domain.held is None else domain.held.sum() / (domain.size - domain.count)
        return self.admit(domain.project(np.full(domain.size, level, domain.dtype)))

    def admit(self, x: Array) -> Array:
        """``x``, moved into the bounds and the penalties' sets if it lies outside."""
        return admitted(x, self.penalties, self.domain)

    def within(self, domain: Domain) -> "Problem":
        """The same problem on another support."""
        measurements = replace(self.measurements, domain=domain)
        penalties = tuple(penalty.with_domain(domain) for penalty in self.penalties)
        gram = gram_for(measurements, "auto")
        return replace(self, measurements=measurements, gram=gram, penalties=penalties)
