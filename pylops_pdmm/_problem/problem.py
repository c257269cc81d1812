"""Where input enters: from a solver's arguments to a problem that the rest can trust."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import Array, complex_type, epsilon
from .._core.team import Team
from .._operators.intake import Intake
from .counts import checked_counts
from .distributed import local_operators, local_shares
from .domain import Domain, checked_support
from .gram import Gram
from .likelihood import poisson_cost, poisson_gradient, tempered_gradient
from .measurements import Block, Measurements, Part
from .penalties import Norm, Penalty, ProxPenalty
from .regularisers import checked_penalty


@dataclass(frozen=True)
class Problem:
    """Minimise the Poisson cost of ``measurements``, plus ``penalty``."""

    measurements: Measurements
    gram: Gram
    penalty: Penalty | None = None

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
        return replace(self, penalty=self.penalty.weighted(weight))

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
        return 4 * (rounding + epsilon(np.float64) * abs(cost))

    def admit(self, x: Array) -> Array:
        """``x``, moved into the set on which the penalty is finite if it lies outside."""
        if isinstance(self.penalty, ProxPenalty) and math.isinf(self.penalty.value(x)):
            x = self.domain.project(self.penalty.prox(x, 1 / self.gram.mean))
            if math.isinf(self.penalty.value(x)):
                raise ValueError(
                    "reg is infinite even at its own proximal point, once constrained."
                )
        return x


def checked_measurements(
    Op: Any,
    y: Any,
    team: Team,
    *,
    x: Any = None,
    background: Any = 0.0,
    valid: Any = None,
    constraint: str | None = None,
    support: Any = None,
) -> Measurements:
    """Check the operator and the data against each other. ``x`` only helps to choose its type."""
    checks.choice(constraint, "constraint", (None, "real", "nonnegative"))
    operators = local_operators(Op, team)
    intakes = [Intake(part) for part in operators]
    mine = [
        (intake.dims, getattr(part, "origin", None), intake.precision, intake.is_real)
        for intake, part in zip(intakes, operators, strict=True)
    ]
    everyone = [facts for rank in team.gather(mine, "operators") for facts in rank]
    shapes, origins, precisions, realness = (set(column) for column in zip(*everyone, strict=True))
    dims = max(sorted(shapes), key=len)
    if not all(checks.same_order(shape, dims) for shape in shapes) or len(origins - {None}) > 1:
        raise ValueError(
            f"The operators describe different models, of shapes {sorted(shapes)}. Give every "
            "Ptychography the same dims, with positions counted from the same corner."
        )
    if len(precisions) > 1:
        raise ValueError("The operators differ in precision. Give them all the same dtype.")
    precision = precisions.pop()
    real = constraint is not None or (all(realness) and not np.iscomplexobj(x))
    dtype = precision if real else complex_type(precision)
    domain = Domain(dims, dtype, checked_support(support, dims), constraint == "nonnegative")

    layout = [intake.dimsd for intake in intakes]
    given = {"y": y, "background": background, "valid": valid}
    shares = [local_shares(value, name, layout, team) for name, value in given.items()]
    parts = []
    for intake, counts, level, mask in zip(intakes, *shares, strict=True):
        if counts is not None and not isinstance(counts, np.ndarray):
            counts = checks.numeric(counts, "y", real=True)
        blocks = intake.blocks(not real, None if counts is None else np.atleast_1d(counts).shape)
        parts.append(Part(blocks, checked_counts(counts, level, mask, blocks.dimsd, precision)))
    measurements = Measurements(parts, domain, team)
    measurements.spend(max(team.gather(max(intake.passes for intake in intakes), "passes")))
    if measurements.summary.used == 0:
        raise ValueError(
            "No measurement is valid: valid=, or the mask of y, leaves all of them out. valid is "
            "True where a measurement is to be used."
        )
    return measurements


def checked_problem(
    Op: Any, y: Any, team: Team, *, reg: Any = None, gram: str = "auto", **data: Any
) -> tuple[Problem, bool]:
    """The problem, and whether the weight of its penalty is still to be chosen."""
    if y is None:
        raise TypeError("y must hold the photon counts, got None.")
    with team.together():
        measurements = checked_measurements(Op, y, team, **data)
    with measurements.working():
        penalty, automatic = checked_penalty(reg, measurements.domain)
        problem = Problem(measurements, Gram(measurements, gram), penalty)
        _require_light(measurements)
    if (saturated := int(measurements.summary.saturated)) and team.rank == 0:
        checks.warn(
            f"{saturated} counts are at the largest value of their integer type, so the detector "
            "may have saturated or flagged them. Leave them out with valid=."
        )
    return problem, automatic


def _require_light(measurements: Measurements) -> None:
    """Raise if counts fell where no x can put light and there is no background."""

    def dark(field: Array, block: Block) -> int:
        if field.all():
            return 0
        counts, background, _ = block.read()
        return int(np.count_nonzero((field == 0) & (counts > 0) & (background == 0)))

    if not measurements.summary.bare:
        return
    rng = np.random.default_rng(0)
    for _ in range(2):  # Once can be a chance cancellation.
        if not (rows := measurements.total(measurements.domain.random(rng), dark)):
            return
    raise ValueError(
        f"y has counts in {int(rows)} measurements that Op cannot light: those rows are zero, on "
        "the support if there is one, and so is their background. No x explains such counts. "
        "Give a positive background=, or leave them out with valid=."
    )


def checked_start(x0: Any, problem: Problem) -> Array:
    """The user's ``x0``, flat, and projected on the constraints if it does not meet them."""
    x = problem.domain.checked(x0, "x0")
    if not x.any() and problem.measurements.summary.photons > 0:
        raise ValueError(
            "x0 is zero, at least once the constraints are applied. The gradient vanishes there, "
            "so no solver can leave it. Pass x0=None for a start that is made from the data."
        )
    return problem.admit(x)
