"""The problem that every algorithm is given: measurements, their Gram solve and penalties."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._core.arrays import Array
from ..._core.domain import Domain
from ..._core.metric import Diagonal, Diagonalised, Metric
from ..._core.penalty import Penalty, nearest_feasible
from ..._core.priors import Norm
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.kernels.vectors import inner
from ..preconditioners.choice import gram_for
from ..preconditioners.circulant import TEST_VECTORS, circulant_estimate
from ..preconditioners.fourier_metrics import Contrast
from ..preconditioners.routes import Gram
from ..priors.quadratic import Quadratic, Tikhonov
from ..priors.regularisers import Weighted

#: An x is large with more than so many unknowns, and well determined with so many counts for each.
_MANY, _REDUNDANT = 2**12, 3
#: With fewer photons for each unknown, the poles of single counts shape the cost.
_FEW_PHOTONS = 30


@dataclass(frozen=True)
class Problem:
    """Minimise the Poisson cost of ``likelihood``, plus the penalties."""

    likelihood: BatchedLikelihood
    #: Gives the Gram solve. A survey costs passes, so it waits until the solve is wanted.
    estimate_gram: Callable[[], Gram]
    #: The user's ``gram``.
    route: str = "auto"
    #: All penalties, and which of them has an automatic weight.
    terms: tuple[Penalty | Quadratic, ...] = ()
    automatic: int | None = None

    @property
    def gram(self) -> Gram:
        """The Gram solve."""
        return self.estimate_gram()

    @functools.cached_property
    def penalties(self) -> tuple[Penalty, ...]:
        """The terms that have a proximal step."""
        return tuple(term for term in self.terms if isinstance(term, Penalty))

    @functools.cached_property
    def quadratics(self) -> tuple[Quadratic, ...]:
        """The terms that are smooth."""
        return tuple(term for term in self.terms if isinstance(term, Quadratic))

    @property
    def domain(self) -> Domain:
        """The allowed x. With ``phase=``, x stands for c here and in every algorithm."""
        return self.likelihood.domain

    @property
    def wave_domain(self) -> Domain:
        """What is known of the operator's own input, also with ``phase=``."""
        return self.likelihood.of_the_wave.domain

    @property
    def smooth(self) -> bool:
        """Whether steps need no proximal part, for a penalty or a bound."""
        return not (self.penalties or self.domain.is_bounded)

    @property
    def has_a_prior(self) -> bool:
        """Whether anything keeps x from fitting the noise."""
        return bool(self.quadratics) or not self.smooth

    @property
    def converges_steadily(self) -> bool:
        """Whether one short step shows that little is left to gain.

        So it is if every measurement sees all of a large x, which they determine many times over.
        """
        unknowns, model = self.domain.real_unknowns, self.likelihood
        return _MANY < unknowns < model.summary.used / _REDUNDANT and model.is_global

    @property
    def is_rough(self) -> bool:
        """Whether a large x, with nothing to smooth it, is fitted to few photons."""
        unknowns, photons = self.domain.real_unknowns, self.likelihood.summary.signal
        return not self.has_a_prior and unknowns > max(_MANY, photons / _FEW_PHOTONS)

    @property
    def real_unknowns(self) -> int:
        """The real numbers in x that any measurement sees."""
        return max(self.domain.real_unknowns - (1 + self.domain.is_complex) * self.gram.unseen, 0)

    def weighted(self, weight: float) -> Self:
        """The same problem with this for its automatic weight."""
        terms = [
            term.weighted(weight) if i == self.automatic and isinstance(term, Weighted) else term
            for i, term in enumerate(self.terms)
        ]
        return replace(self, terms=tuple(terms))

    def unpenalised(self) -> Self:
        """The same problem without its penalties."""
        return replace(self, terms=(), automatic=None)

    def with_model(self, likelihood: BatchedLikelihood) -> Self:
        """The same problem on other measurements. A new operator gets a new Gram solve."""
        pairs = zip(likelihood.operators, self.likelihood.operators, strict=True)
        if likelihood.domain is self.domain and all(a is b for a, b in pairs):
            return replace(self, likelihood=likelihood)
        estimate_gram = functools.cache(functools.partial(gram_for, likelihood, self.route))
        return replace(self, likelihood=likelihood, estimate_gram=estimate_gram)

    def within(self, domain: Domain) -> Self:
        """The same problem on another support."""
        terms = tuple(t.with_domain(domain) if isinstance(t, Penalty) else t for t in self.terms)
        return replace(self.with_model(replace(self.likelihood, domain=domain)), terms=terms)

    @property
    def contrast(self) -> Contrast | None:
        """The metric for holograms, if it suits this problem."""
        return self.gram.contrast if self.smooth and not self._tikhonovs else None

    @property
    def _tikhonovs(self) -> list[Tikhonov]:
        return [term for term in self.terms if isinstance(term, Tikhonov)]

    @functools.cached_property
    def smooth_metric(self) -> Metric:
        """The metric for quasi-Newton steps: about G, plus the curvature of any `Tikhonov`."""
        gram, terms = self.gram, self._tikhonovs
        if not terms or gram.route == "cholesky":
            return gram.approximate(damped=bool(terms))
        stiffness = sum(term.weight / 2 * term.gain() ** 2 for term in terms)
        diagonal, rng = Diagonal(gram.diagonal + stiffness, self.domain), np.random.default_rng(1)
        draws = (own + sum(term.draw(rng) for term in terms) for own in gram.draws(TEST_VECTORS))
        return circulant_estimate(diagonal, draws) or diagonal

    def step_metric(self, x: Array | None = None) -> Metric:
        """The metric for accelerated steps from ``x``. A set with a hole needs a diagonal one."""
        if x is not None and self.contrast is not None:
            return self.contrast.about(x)
        if not self.domain.is_convex:
            return self.gram.diagonal_metric
        if self.route == "lsqr":
            return self.gram.exact(damped=not self.smooth)
        return self.smooth_metric if self.smooth else self.gram.approximate(damped=True)

    def newton_metric(self, x: Array, is_slow: bool = False) -> Diagonalised | None:
        """The metric for proximal quasi-Newton steps from ``x``, if those are called for."""
        is_convex = self.domain.is_convex and all(isinstance(p, Norm) for p in self.penalties)
        if self.smooth or not is_convex or self.gram.forced or self.likelihood.operator.gram_floor:
            return None
        return self.gram.curvature(x, is_slow)

    def penalty_value(self, x: Array) -> float:
        """The penalties at ``x``, but for the quadratic ones."""
        return sum(penalty.value(x) for penalty in self.penalties)

    def evaluate(self, x: Array, tempered: bool = False) -> tuple[float, Array]:
        """The smooth part of the cost, and half its gradient or a tempered stand-in for that."""
        loss, gradient = self.likelihood.evaluate(x, tempered)
        return loss + self.add_quadratics(x, gradient), gradient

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
        return self.likelihood.cost(x) + self.prior_value(x)

    def prior_value(self, x: Array) -> float:
        """All penalties at ``x``."""
        return self.penalty_value(x) + sum(inner(x, term.product(x)) for term in self.quadratics)

    def roundoff(self, cost: float) -> float:
        """The least change of ``cost`` that rounding does not hide."""
        return self.likelihood.roundoff(cost)

    @property
    def flat_x(self) -> Array:
        """The allowed x that is nearest to an empty sample, or to the mean of the known values."""
        domain = self.domain
        level: complex = 1 if self.likelihood.transmission is None else 0
        if domain.known is not None:
            level = domain.known.sum() / (domain.size - domain.count)
        return self.project_feasible(domain.project(np.full(domain.size, level, domain.dtype)))

    def project_feasible(self, x: Array) -> Array:
        """``x``, moved into the bounds and the penalties' sets if it lies outside."""
        return nearest_feasible(x, self.penalties, self.domain)
