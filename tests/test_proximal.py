import numpy as np
import pylops
import pyproximal
import pytest
from numpy.testing import assert_allclose
from pyproximal.optimization.primal import LinearizedADMM, ProximalGradient
from reference import coded_problem, cost, dense, gaussian_problem, never_rises, noise

import pylops_pdmm as pp
from pylops_pdmm.proximal import PoissonIntensity


@pytest.mark.parametrize("route", ["diagonal", "cholesky", "lsqr"])
@pytest.mark.parametrize("accelerate", [True, False])
def test_a_pyproximal_operator_as_reg(route, accelerate):
    Op, y, x, _ = coded_problem((4, 3))
    options = {"x0": x, "background": 0.1, "gram": route, "accelerate": accelerate}
    result = pp.pdmm(Op, y, reg=pyproximal.L1(sigma=5.0), **options)
    assert never_rises(result)
    assert result.weight is None
    assert result.cost[-1] == pytest.approx(pp.pdmm(Op, y, reg=pp.L1(5.0), **options).cost[-1])


@pytest.mark.parametrize("given", [False, True])
def test_an_indicator_as_reg(given):
    Op, y, x, _ = coded_problem()
    box, options = pyproximal.Box(0.0, 6.0), {"background": 0.1, "constraint": "real"}
    result = pp.pdmm(Op, y, x if given else None, reg=box, **options)
    assert never_rises(result)
    assert result.converged
    assert result.x.max() == 6.0
    gradient = PoissonIntensity(y, Op=Op, **options).grad(result.x)
    assert_allclose(gradient[result.x < 6], 0, atol=1e-2)


def test_pyproximals_solvers_reach_pdmms_optimum():
    A, y, _ = gaussian_problem(photons=5, background=1.0)
    start = pp.initial_guess(A, y, 1.0)
    best = pp.pdmm(A, y, background=1.0, reg=pp.L1(9.0), tol=1e-8)
    whole, prior = PoissonIntensity(y, 1.0, Op=A), pyproximal.L1(sigma=9.0)
    x = ProximalGradient(whole, prior, start, tau=5e-4, niter=300)
    assert whole(x) + prior(x) == pytest.approx(best.cost[-1], abs=1e-6)
    mu = 0.05 / np.linalg.norm(A, 2) ** 2
    Op = pylops.MatrixMult(A, dtype=complex)
    x = LinearizedADMM(prior, PoissonIntensity(y, 1.0), Op, start, 0.05, mu, niter=600)[0]
    assert pp.nrmse(x, best.x) < 1e-4


@pytest.mark.parametrize("with_operator", [False, True])
def test_value_gradient_and_prox_agree(with_operator):
    Op, y, x, _ = coded_problem()
    valid = np.arange(5) > 0
    likelihood = PoissonIntensity(y, 0.1, Op=Op if with_operator else None, valid=valid)
    point = x + noise(np.random.default_rng(0), 6, 5)
    keep = np.broadcast_to(valid, y.shape).ravel()
    expected = cost(dense(Op)[keep], point, y.ravel()[keep], 0.1)
    point = point.ravel() if with_operator else Op @ point.ravel()
    assert likelihood(point) == pytest.approx(expected)
    moved = likelihood.prox(point, 0.3)
    assert_allclose(likelihood.grad(moved), (point - moved) / 0.3, atol=1e-4)
