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
accelerated form of these steps, in ``accelerated.py``.
"""

import numpy as np

from .._engine.data import whole_field
from .._engine.data.likelihood import Batch, BatchedLikelihood
from .._engine.data.response import BlockResponse
from .._engine.kernels.batch_data import BatchData
from .._engine.kernels.likelihood import expected_counts, poisson_cost
from .._engine.kernels.vectors import inner, norm
from .._problem.model.problem import Problem
from .arrays import Array, epsilon, real_type
from .prox import Prox
from .stepper import Stepper, Stop

#: The most inner steps, and the fewest after which a cost that has not fallen ends the run.
_MOST_INNER_STEPS, _LEAST_INNER_STEPS = 500, 10
#: z falls only slowly from a start this large, which y/m exceeds only beside the pole at m = 0.
_LARGEST_START = 1e4


def best_z(field: Array, data: BatchData, floor: float) -> Array:
    """(12): ``z = y / m``, at which the maximum over z is the cost itself."""
    return _hold_skipped(data.counts / expected_counts(field, data, floor), data)


def update_z(
    z: Array,
    d: Array,
    u: Array,
    data: BatchData,
    floor: float,
    response: BlockResponse | None = None,
) -> Array:
    """(44) and (61): the positive root of ``2 h z**2 + (b + c - h) z - y = 0``.

    ``d = A x_t`` is the field at the tangent, and ``u = A x(z, w)``. The paper's projector P is
    never formed, since ``P D z`` is u. With a penalty u holds w too, so that c here is the paper's
    ``c - g``. A detector's ``response`` acts on every intensity.
    """
    response = response or BlockResponse(None, ())
    y, b, h = data.counts, data.background + floor, response.intensity(d)
    c = 2 * response.apply((d.conj() * u).real) - 2 * h * z
    q = b + c - h
    root = np.sqrt(q * q + 8 * h * y)
    # The two forms are equal. Each is free of cancellation on its side, and the first covers h = 0.
    new = np.where(q > 0, 2 * y / (q + root), (root - q) / (4 * h))
    new[y == 0] = 0  # There is no logarithm to dualise.
    return _hold_skipped(new, data)


def update_w(prox: Prox, x: Array) -> None:
    """(66): a step of w along ``T x(z, w)``, projected on ``|w| <= 1``."""
    prox.ascend(x, 1.0, prox.duals)


def update_x(prox: Prox, unpenalised: Array) -> Array:
    """(53): the ``unpenalised`` x of (35), less ``lambda / 2 G^-1 T^H w``."""
    return prox.point(unpenalised, 1.0, prox.duals, unpenalised.copy())


def _hold_skipped(z: Array, data: BatchData) -> Array:
    """With ``z = 1`` a measurement that is not valid pulls on nothing, and G need not change."""
    if data.skip is not None:
        z[data.skip] = 1
    return z


def dual_variable(likelihood: BatchedLikelihood, x: Array) -> Array:
    """(12) for this process's counts, flat."""
    precision = real_type(x.dtype)
    parts = [np.empty(source.values.shape, precision) for source in likelihood.sources]

    def kernel(field: Array, batch: Batch) -> float:
        parts[batch.part][batch.place] = best_z(field, batch.read(), likelihood.floor)
        return 0.0

    likelihood.total(x, kernel)
    return np.concatenate(parts, axis=None)


class DoubleLoop(Stepper):
    """One `advance` is one outer step. ``inner_tol`` is the paper's ``eta_1``."""

    def __init__(self, problem: Problem, x: Array, inner_tol: float | None) -> None:
        self._problem, self._inner_tol = problem, inner_tol
        self._likelihood = likelihood = problem.likelihood
        self._gram = problem.gram.exact(damped=not problem.smooth)
        #: It holds w, which is carried from one outer step to the next.
        self.prox = Prox(problem.penalties, self._gram)
        self._d, self._u = whole_field.new_field(likelihood), whole_field.new_field(likelihood)
        self.z = np.zeros(likelihood.counts.values.shape, real_type(x.dtype))
        self._move_to(x, self._cost_at(x))

    def advance(self, tol: float) -> Stop | None:
        size, shift, previous = norm(self.x), None, self.x
        for count in range(_MOST_INNER_STEPS):
            change, pull = self._sweep_z(restart=count == 0)
            shift = self._gram.solve(pull, shift)  # (35), as a change of x_t.
            x = update_x(self.prox, self.x + shift)
            if count and self.prox.duals:
                update_w(self.prox, x)
                x = update_x(self.prox, self.x + shift)
            x = self.prox.feasible(x)
            cost = self._cost_at(x)
            if count == 0:
                continue
            is_near = norm(x - self.x) < tol * size
            is_solved = self._inner_tol is None or change < self._inner_tol
            is_stuck = norm(x - previous) <= 4 * epsilon(x.dtype) * size
            if cost < self.cost and (is_solved or is_stuck or count == _MOST_INNER_STEPS - 1):
                self._move_to(x, cost)
                return Stop.TOL if is_near else None
            is_level = abs(cost - self.cost) <= self._problem.roundoff(self.cost)
            has_nothing_left = cost >= self.cost and (is_near or is_stuck or is_level)
            if count >= _LEAST_INNER_STEPS and has_nothing_left:
                return Stop.TOL if is_near else Stop.PRECISION
            previous = x
        # w is carried over, so with a penalty the next outer step gets further.
        return None if self.prox.duals else Stop.STALLED

    def _move_to(self, x: Array, cost: float) -> None:
        """Take the tangent at ``x``, whose field is u."""
        self.x, self.cost, self._d, self._u = x, cost, self._u, self._d

    def _cost_at(self, x: Array) -> float:
        """(45). It keeps the field of ``x`` as u."""
        floor = self._likelihood.floor

        def kernel(field: Array, batch: Batch) -> float:
            self._u[batch.response.field_place] = field
            return poisson_cost(batch.response.effective(field), batch.read(), floor)

        return max(self._likelihood.total(x, kernel, raw=True), 0.0) + self.prox.value(x)

    def _sweep_z(self, restart: bool) -> tuple[float, Array]:
        """Update z in every block. Returns its relative change, and ``A^H (d (z - 1))``."""
        floor = self._likelihood.floor

        def kernel(field: Array, batch: Batch) -> Array:
            data, z, response = batch.read(), self.z[batch.place], batch.response
            d, u = self._d[response.field_place], self._u[response.field_place]
            if restart:
                new = np.minimum(best_z(response.effective(d), data, floor), _LARGEST_START)
            else:
                new = update_z(z, d, u, data, floor, response)
            np.multiply(d, response.spread(new - 1), out=field)
            sizes = np.zeros(2)
            if self._inner_tol is not None:
                old = z.astype(np.float64)
                sizes[:] = inner(new - old, new - old), inner(old, old)
            z[...] = new
            return sizes

        (change, size), pull = self._likelihood.sweep(None, kernel)
        return float(np.sqrt(change / size)) if size else 0.0, pull
