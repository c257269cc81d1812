"""PDMM as published: the paper's algorithms 1 and 2."""

import numpy as np

from .._backend.arrays import Array, epsilon, real_type
from .._data import whole_field
from .._data.measurements import Site
from .._data.response import BlockResponse
from .._kernels.likelihood import expected_counts, poisson_cost
from .._kernels.readout import Readout
from .._kernels.vectors import inner, norm
from .._model.problem import Problem
from .._priors.dual_ascent import Prox
from .stepper import Stepper, Stop

_INNER_STEPS = 500
#: z falls only slowly from a start this large, which y/m exceeds only beside the pole at m = 0.
_LARGEST_START = 1e4


def update_z(
    z: Array,
    d: Array,
    u: Array,
    data: Readout,
    floor: float,
    response: BlockResponse | None = None,
) -> Array:
    """The positive root of ``2 h z**2 + q z - y = 0``, for ``d = A x_t`` and ``u = A x(z, w)``."""
    response = response or BlockResponse(None, ())
    y, h = data.counts, response.intensity(d)
    q = data.background + floor - h + 2 * response.apply((d.conj() * u).real) - 2 * h * z
    root = np.sqrt(q * q + 8 * h * y)
    # Each form is free of cancellation on its own side, and the first covers h = 0.
    new = np.where(q > 0, 2 * y / (q + root), (root - q) / (4 * h))
    new[y == 0] = 0  # There is no logarithm to dualise.
    return _hold_skipped(new, data)


def _hold_skipped(z: Array, data: Readout) -> Array:
    """With ``z = 1`` a measurement pulls on nothing, and G need not change."""
    if data.skip is not None:
        z[data.skip] = 1
    return z


class DoubleLoop(Stepper):
    """The inner loop solves the dual of the majoriser at ``x``; the outer moves to ``x(z, w)``.

    Unlike in the paper, z restarts from ``y/m`` in each outer step, and a step that would raise
    the cost is never taken.
    """

    def __init__(self, problem: Problem, x: Array, inner_tol: float | None) -> None:
        self._problem, self._inner_tol = problem, inner_tol
        self._measurements = measurements = problem.measurements
        self._metric = problem.gram.exact(damped=not problem.smooth)
        self.prox = Prox(problem.penalties, self._metric)
        self._field, self._trial = (
            whole_field.new_field(measurements),
            whole_field.new_field(measurements),
        )
        self.z = np.zeros(measurements.parts[0].counts.values.shape, real_type(x.dtype))
        self.x, self.cost = x, self._try(x)
        self._field, self._trial = self._trial, self._field

    def _try(self, x: Array) -> float:
        """The cost at ``x``, whose field is kept as ``u``."""

        def kernel(field: Array, site: Site) -> float:
            self._trial[site.response.field_place] = field
            return poisson_cost(site.response.effective(field), site.read(), floor)

        floor = self._measurements.floor
        return max(self._measurements.total(x, kernel, raw=True), 0.0) + self.prox.value(x)

    def _move_z(self, restart: bool) -> tuple[float, Array]:
        """Update z. Returns its relative change, and ``A^H (d R^T (z - 1))``."""
        floor = self._measurements.floor

        def kernel(field: Array, site: Site) -> Array:
            data, z, response = site.read(), self.z[site.place], site.response
            d, u = self._field[response.field_place], self._trial[response.field_place]
            if restart:
                ratio = data.counts / expected_counts(response.effective(d), data, floor)
                new = _hold_skipped(np.minimum(ratio, _LARGEST_START), data)
            else:
                new = update_z(z, d, u, data, floor, response)
            np.multiply(d, response.spread(new - 1), out=field)
            sizes = np.zeros(2)
            if self._inner_tol is not None:
                old = z.astype(np.float64)
                sizes[:] = inner(new - old, new - old), inner(old, old)
            z[...] = new
            return sizes

        (change, size), image = self._measurements.sweep(None, kernel)
        return float(np.sqrt(change / size)) if size else 0.0, image

    def advance(self, tol: float) -> Stop | None:
        x, prox, size = self.x, self.prox, norm(self.x)
        shift, previous = None, x
        for count in range(_INNER_STEPS):
            change, image = self._move_z(restart=count == 0)
            shift = self._metric.solve(image, shift)
            centre = x + shift
            candidate = prox.point(centre, 1.0, prox.duals, centre.copy())
            if count and prox.duals:
                prox.ascend(candidate, 1.0, prox.duals)
                prox.point(centre, 1.0, prox.duals, candidate)
            candidate = prox.feasible(candidate)
            cost = self._try(candidate)
            if count == 0:
                continue
            near = norm(candidate - x) < tol * size
            solved = self._inner_tol is None or change < self._inner_tol
            settled = norm(candidate - previous) <= 4 * epsilon(x.dtype) * size
            if cost < self.cost and (solved or settled or count == _INNER_STEPS - 1):
                self.x, self.cost = candidate, cost
                self._field, self._trial = self._trial, self._field
                return Stop.TOL if near else None
            level = abs(cost - self.cost) <= self._problem.resolution(self.cost)
            if count >= 10 and cost >= self.cost and (near or settled or level):
                return Stop.TOL if near else Stop.PRECISION
            previous = candidate
        # w is carried over, so with a penalty the next outer step gets further.
        return None if prox.duals else Stop.STALLED
