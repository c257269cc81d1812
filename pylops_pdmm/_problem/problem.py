"""The problem that every solver is given: measurements, their Gram solve and a penalty."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._core.arrays import Array, epsilon
from .._core.domain import Domain
from .._data.measurements import Measurements
from .._gram.columns import gram_for
from .._gram.routes import Gram
from .._kernels.likelihood import poisson_cost, poisson_gradient, tempered_gradient
from .._priors.dual_form import Penalty
from .._priors.norms import Norm
from .unknowns import Unknown

#: The estimate of the cost's rounding is a standard deviation; this many of them cover it.
_ROUNDING_MARGIN = 4


@dataclass(frozen=True)
class Problem:
    """Minimise the Poisson cost of ``measurements``, plus ``penalty``."""

    measurements: Measurements
    gram: Gram
    penalty: Penalty | None = None
    #: Whether the weight of the penalty is still to be chosen.
    automatic: bool = False
    #: What is estimated beside x. The present values are those in ``measurements``.
    unknowns: tuple[Unknown, ...] = ()

    @property
    def domain(self) -> Domain:
        """The allowed x."""
        return self.measurements.domain

    @property
    def smooth(self) -> bool:
        """Whether there is neither a penalty nor a bound."""
        return self.penalty is None and not self.domain.nonnegative

    @property
    def weight(self) -> float | None:
        """The penalty's weight; None if it is a PyProximal operator's own affair."""
        if self.penalty is None:
            return 0.0
        return self.penalty.weight if isinstance(self.penalty, Norm) else None

    def weighted(self, weight: float) -> "Problem":
        """The same problem with another weight."""
        assert isinstance(self.penalty, Norm)
        return replace(self, penalty=self.penalty.weighted(weight), automatic=False)

    def with_model(self, measurements: Measurements | None) -> "Problem":
        """The same problem at other values of its further unknowns."""
        if measurements is None or measurements is self.measurements:
            return self
        pairs = zip(measurements.parts, self.measurements.parts, strict=True)
        same_operator = all(new.blocks is old.blocks for new, old in pairs)
        gram = self.gram if same_operator else gram_for(measurements, "auto")
        return replace(self, measurements=measurements, gram=gram)

    def penalty_value(self, x: Array) -> float:
        """The penalty at ``x``."""
        return 0.0 if self.penalty is None else self.penalty.value(x)

    def evaluate(self, x: Array, tempered: bool = False) -> tuple[float, Array]:
        """The cost without the penalty, and half its gradient or a tempered stand-in for that."""
        floor, kernel = self.measurements.floor, tempered_gradient if tempered else poisson_gradient
        loss, gradient = self.measurements.sweep(
            x, lambda field, block: kernel(field, block.read(), floor)
        )
        return max(loss, 0.0), gradient

    def cost(self, x: Array) -> float:
        """The cost with the penalty."""
        floor = self.measurements.floor
        loss = self.measurements.total(x, lambda f, block: poisson_cost(f, block.read(), floor))
        return max(loss, 0.0) + self.penalty_value(x)

    def resolution(self, cost: float) -> float:
        """The least change of ``cost`` that rounding does not hide."""
        summary, unit = self.measurements.summary, epsilon(self.domain.dtype)
        rounding = unit * math.sqrt((summary.mean + 1) * abs(cost)) + unit**2 * summary.photons
        return _ROUNDING_MARGIN * (rounding + epsilon(np.float64) * abs(cost))

    def admit(self, x: Array) -> Array:
        """``x``, moved into the set on which the penalty is finite if it lies outside."""
        return x if self.penalty is None else self.penalty.admit(x)
