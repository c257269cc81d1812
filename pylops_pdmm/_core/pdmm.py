"""PDMM as published: the paper's algorithms 1 and 2. Numbers in brackets are its equations.

The cost (7) has a term ``-y log(m)`` for each mean count ``m = |A x|**2 + b``. The paper writes
that logarithm as a maximum over a dual variable z (8), and the l1 norm as a maximum over ``|w| <=
1`` (47). What is concave in x is then replaced by its tangent at the iterate (25). That gives a
majoriser (26): it lies above the cost and touches it there, so whatever lowers it lowers the cost.

For given z and w, the majoriser is least at an x that one Gram solve gives: `update_x`. So the
*inner loop* need only find the duals, by turns: `update_z` and `update_w`. The *outer loop* then
moves to their x, and takes a new tangent.

Two things differ from the paper. z restarts from its best value (12) in each outer step, and a step
that would raise the cost is never taken. ``docs/method.rst`` says why. The default of `pdmm` is the
accelerated form of these steps, in ``lbfgs.py`` and ``forward_backward.py``.
"""

import math
from typing import Any, Protocol

import numpy as np

from .arrays import Array, abs2, epsilon, share_of
from .likelihood import Likelihood, PlainLikelihood
from .prox import Prox
from .stepper import Step, Stepper

#: The most inner steps, and the fewest after which a cost that has not fallen ends the run.
_MOST_INNER_STEPS, _LEAST_INNER_STEPS = 500, 10
#: z falls only slowly from a start this large, which y/m exceeds only beside the pole at m = 0.
_LARGEST_START = 1e4


def best_z(y: Array, m: Array) -> Array:
    """(12): the z at which the maximum over z is the cost itself. The inner loop begins here."""
    return np.minimum(y / m, _LARGEST_START)


def update_z(z: Array, h: Array, cross: Array, y: Array, b: Any) -> Array:
    """(44) and (61): the positive root of ``2 h z**2 + (b + c - h) z - y = 0``.

    With the field ``d = A x_t`` at the tangent and ``u = A x(z, w)``, ``h = |d|**2`` and ``cross =
    Re(conj(d) u)``. The paper's projector P is never formed, since ``P D z`` is u. With a penalty u
    holds w too, so that c here is the paper's ``c - g``.
    """
    c = 2 * cross - 2 * h * z
    q = b + c - h
    root = np.sqrt(q * q + 8 * h * y)
    # The two forms are equal. Each is free of cancellation on its side, and the first covers h = 0.
    with np.errstate(divide="ignore", invalid="ignore"):
        new = np.where(q > 0, 2 * y / (q + root), (root - q) / (4 * h))
    return np.where(y == 0, 0, new)  # Without a count there is no logarithm to dualise.


def update_w(prox: Prox, x: Array) -> None:
    """(66): a step of w along ``T x(z, w)``, projected on ``|w| <= 1``."""
    prox.ascend(x, 1.0, prox.duals)


def update_x(prox: Prox, unpenalised: Array) -> Array:
    """(53): the ``unpenalised`` x of (35), less ``lambda / 2 G^-1 T^H w``."""
    return prox.point(unpenalised, 1.0, prox.duals, unpenalised.copy())


class Majoriser(Protocol):
    """What the double loop keeps for each count: z, and the fields d and u."""

    def cost_at(self, x: Array) -> float:
        """(45), without the penalty. The field of ``x`` becomes u."""

    def take_tangent(self) -> None:
        """(25): make u the field d, at which the majoriser touches the cost."""

    def step_z(self, restart: bool) -> tuple[float, Array]:
        """`update_z`, or `best_z`. Returns z's relative change, and ``A^H (d (z - 1))``."""


class PlainMajoriser:
    """The `Majoriser` of a `PlainLikelihood`."""

    def __init__(self, likelihood: PlainLikelihood) -> None:
        self._likelihood, self.z = likelihood, np.ones_like(likelihood.counts)

    def cost_at(self, x: Array) -> float:
        self._u = self._likelihood.Op.matvec(x)
        return max(self._likelihood.cost_and_ratio(self._u)[0], 0.0)

    def take_tangent(self) -> None:
        self._d = self._u

    def step_z(self, restart: bool) -> tuple[float, Array]:
        y, b, norm = self._likelihood.counts, self._likelihood.background, np.linalg.norm
        before, h, cross = self.z, abs2(self._d), (self._d.conj() * self._u).real
        self.z = best_z(y, h + b) if restart else update_z(before, h, cross, y, b)
        change = share_of(float(norm(self.z - before)), float(norm(before)))
        return change, self._likelihood.adjoint(self._d * (self.z - 1))


class DoubleLoop(Stepper):
    """One `advance` is one outer step. ``inner_tol`` is the paper's ``eta_1``.

    The metric of ``prox`` is the Gram matrix, or any that lies above it. ``prox`` also holds w,
    which is carried from one outer step to the next.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        majoriser: Majoriser,
        x: Array,
        prox: Prox,
        inner_tol: float | None,
    ) -> None:
        self._likelihood, self.majoriser = likelihood, majoriser
        self.prox, self._inner_tol = prox, inner_tol
        self._move_to(x, majoriser.cost_at(x) + prox.value(x))

    def advance(self, tol: float) -> Step:
        prox, norm = self.prox, self._likelihood.domain.vectors.norm
        size, shift, previous = norm(self.x), None, self.x
        for count in range(_MOST_INNER_STEPS):
            change, pull = self.majoriser.step_z(restart=count == 0)
            shift = prox.metric.solve(pull, shift)  # (35), as a change of x_t.
            x = update_x(prox, self.x + shift)
            if count and prox.duals:
                update_w(prox, x)
                x = update_x(prox, self.x + shift)
            x = prox.feasible(x)
            cost = self.majoriser.cost_at(x) + prox.value(x)
            if count == 0:
                continue
            step = Step(prox.metric.relative_move(x, self.x))
            is_solved = self._inner_tol is None or change < self._inner_tol
            is_stuck = norm(x - previous) <= 4 * epsilon(x.dtype) * size
            if cost < self.cost and (is_solved or is_stuck or count == _MOST_INNER_STEPS - 1):
                self._move_to(x, cost)
                return step
            is_level = abs(cost - self.cost) <= self._likelihood.roundoff(self.cost)
            has_nothing_left = cost >= self.cost and (step.is_within(tol) or is_stuck or is_level)
            if count >= _LEAST_INNER_STEPS and has_nothing_left:
                return step._replace(left=0.0)
            previous = x
        # w is carried over, so with a penalty the next outer step gets further.
        return Step(left=None if prox.duals else math.inf)

    def _move_to(self, x: Array, cost: float) -> None:
        self.x, self.cost = x, cost
        self.majoriser.take_tangent()
