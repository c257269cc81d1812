import functools

import numpy as np
import pyproximal
import pytest
from numpy.testing import assert_allclose
from reference import coded_problem, cost, gaussian_problem, opaque

import pylops_pdmm as pp

POISSON = {
    "flow": pp.wirtinger_flow,
    "admm": pp.admm,
    "mm": pp.quadratic_mm,
    "mm direct": functools.partial(pp.quadratic_mm, update="direct"),
    "mm maximum": functools.partial(pp.quadratic_mm, curvature="maximum"),
    "mm maximum direct": functools.partial(pp.quadratic_mm, curvature="maximum", update="direct"),
}


@pytest.mark.parametrize("name", POISSON)
@pytest.mark.parametrize("form", [np.asarray, opaque])
@pytest.mark.parametrize("known", [{}, {"constraint": "real", "support": np.arange(6) > 0}])
def test_the_same_optimum_as_pdmm(name, form, known):
    A, y, x = gaussian_problem(120, 6, photons=3)
    if known:
        x = 2 * x.real * known["support"]
        y = pp.simulate_counts(A, x, 0.1, rng=0)
    options = {"background": 0.1, "valid": np.arange(120) > 9, **known}
    result, best = POISSON[name](form(A), y, x, 3000, **options), pp.pdmm(A, y, x, **options)
    assert result.converged
    assert result.cost[0] == pytest.approx(best.cost[0])
    assert result.cost[-1] == pytest.approx(best.cost[-1], abs=1e-5)


@pytest.mark.parametrize("solve", [pp.wirtinger_flow, pp.admm])
@pytest.mark.parametrize("entries", ["uniform", "gaussian"])
def test_the_same_optimum_without_background(solve, entries):
    Op, y, x, _ = pp.datasets.random_matrix(300, 8, entries=entries, photons=5, background=0)
    assert solve(Op, y, x, 3000).cost[-1] == pytest.approx(pp.pdmm(Op, y, x).cost[-1], abs=1e-4)


@pytest.mark.parametrize("name", ["flow", "admm", "mm", "mm direct"])
@pytest.mark.parametrize("reg", [pp.TV(2.0), pp.TV(2.0, isotropic=True), pp.L1(2.0)])
def test_the_same_optimum_with_a_penalty(name, reg):
    Op, y, x, _ = coded_problem(photons=5)
    options = {"background": 0.1, "reg": reg}
    own = {"corner": 2e-3} if name == "flow" else {}
    result = POISSON[name](Op, y, x, 1000, **own, **options)
    best = pp.pdmm(Op, y, x, **options).cost[-1]
    assert result.cost[-1] == pytest.approx(best, abs=0.05 if own else 2e-3)


def test_the_first_steps_follow_the_formulas():
    A, y, x = gaussian_problem()
    d, options = A @ x, {"x0": x, "niter": 1, "background": 0.1}
    h = abs(d) ** 2
    gradient = 2 * A.conj().T @ (d * (1 - y / (h + 0.1)))
    step = np.linalg.norm(gradient) ** 2 / np.sum(4 * h / (h + 0.1) * abs(A @ gradient) ** 2)
    assert_allclose(pp.wirtinger_flow(A, y, **options).x, x - step * gradient)
    s = (0.1 + np.sqrt(0.01 + 0.1 * h)) / abs(d)
    W = 2 + 2 * y * (s**2 - 0.1) / (s**2 + 0.1) ** 2
    expected = x - np.linalg.solve(A.conj().T * W @ A, gradient)
    assert_allclose(pp.quadratic_mm(A, y, update="direct", **options).x, expected)
    expected = np.linalg.pinv(A) @ (np.sqrt(np.maximum(y - 0.1, 0)) * d / abs(d))
    assert_allclose(pp.gerchberg_saxton(A, y, **options).x, expected)


def test_the_gaussian_flow_minimises_least_squares_and_reports_the_poisson_cost():
    A, y, x = gaussian_problem()
    result = pp.wirtinger_flow(A, y, x, background=0.1, likelihood="gaussian", tol=1e-9)
    d = A @ result.x
    assert np.linalg.norm(A.conj().T @ (d * (abs(d) ** 2 + 0.1 - y))) < 1e-2
    assert result.cost[-1] == pytest.approx(cost(A, result.x, y, 0.1))


@pytest.mark.parametrize(
    ("solve", "options", "words"),
    [
        (pp.quadratic_mm, {"background": 0.0}, "Use pdmm"),
        (pp.quadratic_mm, {"curvature": "best"}, "curvature"),
        (pp.gerchberg_saxton, {"reg": pp.TV(1.0)}, "reg"),
        (pp.admm, {"constraint": "nonnegative"}, "nonnegative"),
        (pp.admm, {"accelerate": False}, "accelerate"),
        (pp.admm, {"reg": pyproximal.L1()}, "PyProximal"),
        (pp.admm, {"rho": 0}, "rho"),
        (pp.wirtinger_flow, {"gram": "lsqr"}, "gram"),
        (pp.wirtinger_flow, {"corner": 0.1}, "corner"),
        (pp.wirtinger_flow, {"likelihood": "normal"}, "likelihood"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_an_error(solve, options, words):
    A, y, _ = gaussian_problem()
    with pytest.raises((ValueError, TypeError), match=words):
        solve(A, y, **{"background": 0.1, **options})
