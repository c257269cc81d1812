"""PyProximal operators as penalties."""

import math
from typing import Any

import numpy as np

from .._core.arrays import Array, inner
from .._core.domain import Domain
from .._gram.preconditioners import Metric
from .dual_form import Penalty


class ProxPenalty(Penalty):
    """A PyProximal operator. Only its value and ``prox`` are used, through Moreau's identity."""

    def __init__(self, domain: Domain, operator: Any) -> None:
        super().__init__(domain)
        self._operator = operator
        self._last: tuple[Array, Array] | None = None

    def value(self, x: Array) -> float:
        value = self._operator(x.copy())
        if isinstance(value, bool | np.bool_):
            return 0.0 if value else math.inf
        return float(np.real(value))

    def prox(self, x: Array, tau: float) -> Array:
        """The operator's proximal point, in the type of x."""
        point = np.asarray(self._operator.prox(x.copy(), tau)).ravel()
        if point.size != x.size or not np.isfinite(point).all():
            raise ValueError(f"reg.prox must return {x.size} finite values, like its input.")
        return np.array(point if self.domain.is_complex else point.real, self.dtype)

    def project(self, dual: Array, step: Any) -> None:
        point = self.prox(dual[0] / step, 0.5 / step)
        dual -= step * point
        self._last = point, dual[0].copy()

    def conjugate(self) -> float:
        assert self._last is not None
        point, dual = self._last
        value = self.value(point)
        return 2 * inner(dual, point) - (value if math.isfinite(value) else 0.0)

    def settle(self, x: Array) -> Array:
        return x if self._last is None else self.domain.project(self._last[0].copy())

    def dual_step(self, metric: Metric) -> float:
        return float(np.min(super().dual_step(metric)))
