"""PyProximal operators as penalties.

Only the value and ``prox`` are used: the dual step follows from ``prox`` by Moreau's identity.
Every iterate is a point that ``prox`` has returned, and so counts as feasible, although the
operator's own test may find it a rounding error outside the set.
"""

import math
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.domain import Domain
from ..._core.metric import Metric
from ..._core.penalty import NO_PROGRESS, PROJECTIONS_MET, Penalty
from ..._engine.kernels.vectors import inner, norm
from ..._engine.machine import checks
from ..._engine.machine.local_warnings import raising_warnings
from .pyproximal_values import Term, drops_its_operator, finite_value, orders_its_input, terms_of

#: A proximal step this short, relative to the square of x, only projects on the operator's sets.
_NEGLIGIBLE_STEP = 1e-12
#: A proximal step is tested on noise of these sizes, at a length that moves it by about this share.
#: One that is found by iteration may miss its minimum by the last share.
_SCALES, _PULL, _INEXACT = (0.1, 1.0, 10.0), 0.3, 0.01


class ProxPenalty(Penalty):
    """A PyProximal operator, or anything else with a value and a ``prox``."""

    def __init__(self, domain: Domain, operator: Any) -> None:
        super().__init__(domain)
        self._operator = operator
        #: The latest proximal point, and the dual variable that goes with it.
        self._last: tuple[Array, Array] | None = None
        sample = domain.random(np.random.default_rng(0))
        terms = list(terms_of(operator, sample))
        if any(drops_its_operator(term.operator) for term in terms):
            raise ValueError(
                "reg holds a pyproximal.L2 with an Op and no b, and PyProximal then ignores that "
                "Op. Use L2(weight, Op) of this package."
            )
        if domain.is_complex:
            self._require_complex_support(terms, sample)
        values = [term.operator(term.x.copy()) for term in terms]
        self.is_constraint = any(isinstance(v, bool | np.bool_) or v == math.inf for v in values)
        if not self.is_constraint:
            self._require_its_own_step(sample)

    def _require_its_own_step(self, sample: Array) -> None:
        """Steps that do not lower the value would be refused, and the run would end at once."""
        name = type(self._operator).__name__
        if self._minimises(sample):
            return
        if self.domain.is_complex and self._minimises(sample.real.copy()):
            raise ValueError(
                f"The proximal step of {name} in reg does not minimise its value for a complex x. "
                'Pass constraint="real" if x is real.'
            )
        checks.warn(f"The proximal step of {name} does not minimise its value, so x may stall.")

    def _minimises(self, sample: Array) -> bool:
        """Whether no point that is at hand beats the proximal point at its own problem."""
        for x in (scale * sample for scale in _SCALES):
            tau = _PULL * inner(x, x) / (abs(self.value(x)) or 1.0)
            point = np.ravel(self._operator.prox(x.copy(), tau)).astype(x.dtype)
            own, *rivals = (
                self.value(v) + inner(v - x, v - x) / (2 * tau)
                for v in (point, x, (x + point) / 2, point + (point - x) / 2)
            )
            if not own - min(rivals) <= _INEXACT * abs(min(rivals)):
                return False
        return True

    def _require_complex_support(self, terms: list[Term], sample: Array) -> None:
        remedy = 'Pass constraint="real" if x is real, or bound abs(x) with magnitude=.'
        for term in terms:
            if orders_its_input(term.operator):
                raise ValueError(
                    f"reg holds a {type(term.operator).__name__.strip('_')}, which compares "
                    f"numbers and means nothing for a complex x. {remedy}"
                )
        try:
            with raising_warnings(np.exceptions.ComplexWarning):
                self._prox(sample, 1.0)
        except (np.exceptions.ComplexWarning, TypeError) as error:
            raise ValueError(f"reg cannot take a complex x ({error}). {remedy}") from error

    def value(self, x: Array) -> float:
        return finite_value(self._operator, x)[0]

    def _prox(self, x: Array, tau: float) -> Array:
        """The operator's proximal point, in the type of x."""
        point = np.asarray(self._operator.prox(x.copy(), tau)).ravel()
        if point.size != x.size or not np.isfinite(point).all():
            raise ValueError(f"reg.prox must return {x.size} finite values, like its input.")
        return np.array(point if self.domain.is_complex else point.real, self.dtype)

    def project(self, dual: Array, step: Any) -> None:
        point = self._prox(dual[0] / step, 0.5 / step)
        dual -= step * point
        self._last = point, dual[0].copy()

    def conjugate(self) -> float:
        assert self._last is not None
        point, dual = self._last
        return 2 * inner(dual, point) - self.value(point)

    def project_feasible(self, x: Array) -> Array:
        return x if finite_value(self._operator, x)[1] else self._allowed(self._projected(x))

    def settle(self, x: Array) -> Array:
        return x if self._last is None else self._allowed(self._last[0])

    def _projected(self, x: Array) -> Array:
        return self._prox(x, _NEGLIGIBLE_STEP * (inner(x, x) / x.size or 1.0))

    def _allowed(self, point: Array) -> Array:
        """A point of the sets near ``point`` that meets the support and the constraint too."""
        before = math.inf
        while True:
            x = self.domain.project(point.copy())
            distance = norm(x - point)
            if distance <= PROJECTIONS_MET * norm(point) or finite_value(self._operator, x)[1]:
                return x
            if distance > NO_PROGRESS * before:
                raise ValueError("No x lies in the set of reg and meets the other constraints too.")
            point, before = self._projected(x), distance

    def signature(self, x: Array) -> Array:
        # The bounds of a set show only in points that lie beyond them.
        points = [self._prox(x * scale, scale) for scale in (1e-6, 1.0, 1e12)]
        sizes = [norm(point) or 1.0 for point in points]
        directions = [point / size for point, size in zip(points, sizes, strict=True)]
        return np.column_stack([*directions, np.resize(np.log(sizes), x.size) / x.size**0.5])

    def dual_step(self, metric: Metric) -> float:
        return float(np.min(super().dual_step(metric)))
