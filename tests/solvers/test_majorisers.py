"""The mathematics under the solvers, against the paper's formulas in plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from reference import cost, gaussian_problem, noise
from scipy.special import xlogy

import pylops_pdmm as pp
from pylops_pdmm._core.pdmm import update_z
from pylops_pdmm._engine.kernels.batch_data import BatchData
from pylops_pdmm._engine.kernels.likelihood import poisson_prox
from pylops_pdmm._engine.machine.ranks import Ranks
from pylops_pdmm._problem.model.arguments import checked_problem
from pylops_pdmm._problem.priors.regularisers import checked_penalties
from pylops_pdmm._problem.steppers.quadratic_mm import improved_curvature, maximum_curvature
from pylops_pdmm._problem.steppers.variants import double_loop


def surrogate(A, x, anchor, y, b):
    """The cost with |A x|**2 replaced, inside the logarithm, by its tangent at ``anchor``."""
    d, u = A @ anchor, A @ x
    tangent = b - abs(d) ** 2 + 2 * (d.conj() * u).real
    if (tangent[y > 0] <= 0).any():
        return np.inf
    return np.sum(abs(u) ** 2 + b - y + xlogy(y, y) - xlogy(y, abs(tangent)))


@pytest.mark.parametrize("b", [0.1, 0.0])
def test_the_surrogate_touches_and_bounds_the_cost_and_a_step_minimises_it(b):
    A, y, anchor = gaussian_problem(40, 3, photons=5, background=b)

    def reported(x):
        return pp.pdmm(A, y, x, 0, background=b).cost[0]

    assert surrogate(A, anchor, anchor, y, b) == pytest.approx(reported(anchor))
    step = pp.pdmm(A, y, anchor, 1, background=b, accelerate=False, inner_tol=1e-12)
    lowest, rng = surrogate(A, step.x, anchor, y, b), np.random.default_rng(0)
    assert step.cost[1] < lowest < step.cost[0]
    for size in np.geomspace(1e-4, 0.1, 30):
        x = step.x + size * noise(rng, 3)
        assert max(reported(x), lowest) <= surrogate(A, x, anchor, y, b)


@pytest.mark.parametrize("b", [0.1, 0.0])
@pytest.mark.parametrize("weight", [0.0, 6.0])
def test_the_inner_loop_solves_the_dual_problem(b, weight):
    A, y, x = gaussian_problem(24, 3, photons=8, background=b, real=True)
    T, d, lit = np.diff(np.eye(3), axis=0), A @ x, y > 0
    inverse = np.linalg.inv(A.T @ A)

    def dual(variables):
        z, w = variables[:-2], variables[-2:]
        pull = A[lit].T @ (d[lit] * z) - weight / 2 * T.T @ w
        primal = inverse @ pull
        value = pull @ primal - y[lit] @ np.log(z) + z @ (b - d[lit] ** 2)
        slope = 2 * d[lit] * (A[lit] @ primal) - y[lit] / z + b - d[lit] ** 2
        return value, np.append(slope, -weight * T @ primal)

    bounds = [(1e-9, None)] * lit.sum() + [(-1, 1)] * 2
    tight = {"ftol": 1e-16, "gtol": 1e-11, "maxiter": 10000}
    start = np.append(np.ones(lit.sum()), [0, 0])
    best = scipy.optimize.minimize(dual, start, jac=True, bounds=bounds, options=tight).x
    problem = checked_problem(A, y, Ranks(), background=b)
    terms = checked_penalties(pp.L1(weight, T), problem.domain, False)[0]
    loop = double_loop(replace(problem, terms=terms), x, inner_tol=1e-12)
    with problem.likelihood.working():
        loop.advance(0.0)
    assert_allclose(loop.majoriser.z[lit], best[:-2], rtol=1e-4)
    assert not loop.majoriser.z[~lit].any()
    if weight:
        assert_allclose(loop.prox.duals[0].ravel() / (weight / 2), best[-2:], atol=1e-4)


def test_the_root_does_not_cancel_for_a_tiny_field():
    h = np.array([1e-24, 0.0])
    with np.errstate(all="ignore"):
        assert_allclose(update_z(np.ones(2), h, h, np.full(2, 3.0), 0.1), 30)


def test_the_gradient_matches_finite_differences():
    A, y, x = gaussian_problem()
    problem = checked_problem(A, y, Ranks(), background=0.1)
    step = 1e-6 * noise(np.random.default_rng(1), 12)
    change = cost(A, x + step, y, 0.1) - cost(A, x - step, y, 0.1)
    assert 4 * np.vdot(problem.evaluate(x)[1], step).real == pytest.approx(change, rel=1e-6)


@pytest.mark.parametrize("curvature", [improved_curvature, maximum_curvature])
@pytest.mark.parametrize("d", [0.0, 0.05, 0.7, 4.0])
def test_the_quadratic_majorisers_bound_the_likelihood(curvature, d):
    v, y, b = np.linspace(-9, 9, 2001), 5.0, 0.1
    W = curvature(np.array([d]), BatchData(np.array([y]), b, None), 0.0)
    slope = 2 * d * (1 - y / (d**2 + b))
    parabola = d**2 - y * np.log(d**2 + b) + slope * (v - d) + W / 2 * (v - d) ** 2
    assert (parabola >= v**2 - y * np.log(v**2 + b) - 1e-9).all()


@pytest.mark.parametrize("b", [0.0, 0.1, 5.0])
@pytest.mark.parametrize("rho", [0.1, 16.0])
def test_the_proximal_step_is_the_best_of_a_fine_grid(b, rho):
    rng = np.random.default_rng(0)
    target, y = np.append(2 * noise(rng, 30), 0), rng.poisson(2, 31).astype(float)

    def objective(v):
        return abs(v) ** 2 - xlogy(y, abs(v) ** 2 + b) + rho / 2 * abs(v - target) ** 2

    grid = np.linspace(1e-6, 8, 8000)[:, None] * np.exp(1j * np.angle(target))
    found = objective(poisson_prox(target, BatchData(y, b, None), rho))
    assert (found <= objective(grid).min(axis=0) + 1e-9).all()
