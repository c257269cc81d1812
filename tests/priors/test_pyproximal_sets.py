import numpy as np
import pylops
import pyproximal as px
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from reference import coded_problem, cost, never_rises

import pylops_pdmm as pp

rng = np.random.default_rng(0)
A, x = rng.normal(size=(300, 10)), 3 * rng.random(10)
y = rng.poisson((A @ x) ** 2 + 1)
BOX = px.Box(0, 2)


def best(penalty=lambda v: 0, **limits):
    objective = lambda v: cost(A, v, y, 1.0) + penalty(v)  # noqa: E731
    return scipy.optimize.minimize(objective, x, method="SLSQP", tol=1e-11, **limits)


@pytest.mark.parametrize(
    ("reg", "penalty", "upper"),
    [
        (3.0 * BOX, lambda v: 0, [2] * 10),
        (px.VStack([BOX, 2.0 * BOX], nn=[4, 6]), lambda v: 0, [2] * 10),
        (px.Box(1, 5).precomposition(2.0, 1.0), lambda v: 0, [2] * 10),
        (BOX + np.full(10, 30.0), lambda v: 30 * v.sum(), [2] * 10),
        (px.VStack([BOX, px.L1(9.0)], nn=[4, 6]), lambda v: 9 * v[4:].sum(), [2] * 4 + [9] * 6),
        (
            px.VStack(
                [BOX, px.Box(0, 9)],
                restr=[pylops.Restriction(10, r) for r in np.arange(10).reshape(5, 2).T],
            ),
            lambda v: 0,
            [2, 9] * 5,
        ),
    ],
)
@pytest.mark.parametrize("accelerate", [True, False])
def test_combined_sets(reg, penalty, upper, accelerate):
    result = pp.pdmm(A, y, x, background=1, reg=reg, accelerate=accelerate)
    expected = best(penalty, bounds=[(0, top) for top in upper])
    assert never_rises(result)
    assert result.cost[-1] == pytest.approx(expected.fun, abs=0.02)
    assert_allclose(result.x, expected.x, atol=5e-3)


@pytest.mark.parametrize("size", np.linspace(0.8, 0.95, 5))
@pytest.mark.parametrize("shape", ["ball", "simplex", "simplex on a support"])
def test_rounding_does_not_make_a_projection_infeasible(size, shape):
    order, support = 2 if shape == "ball" else 1, (np.arange(10) != 3) | ("support" not in shape)
    radius = size * np.linalg.norm(x, order)
    reg = px.EuclideanBall(0, radius) if shape == "ball" else px.Simplex(10, radius)
    result = pp.pdmm(A, y, x, background=1, reg=reg, support=support)
    on_the_edge = {"type": "eq", "fun": lambda v: (v**order).sum() - radius**order}
    bounds = [(0 if order == 1 else -9, 9 * free) for free in support]
    assert np.linalg.norm(result.x, order) == pytest.approx(radius, rel=1e-5)
    assert_allclose(result.x, best(constraints=on_the_edge, bounds=bounds).x, atol=5e-3)


@pytest.mark.parametrize(
    "reg",
    [
        BOX,
        2.0 * BOX,
        px.VStack([px.L1(), BOX], nn=[9, 21]),
        px.Simplex(30, 1),
        px.HalfSpace(np.ones(30), 1),
    ],
)
def test_an_ordered_set_is_refused_for_a_complex_x(reg):
    with pytest.raises(ValueError, match=r'complex x.*constraint="real"'):
        pp.pdmm(*coded_problem()[:2], reg=reg)


def test_what_has_no_cost_or_no_solution_is_refused():
    for reg in (px.L1().H, px.L1().chain(BOX)):
        with pytest.raises(ValueError, match="no cost can be computed"):
            pp.pdmm(A, y, reg=reg)
    with pytest.raises(ValueError, match="No x lies in the set"):
        pp.pdmm(A, y, background=1, reg=px.Box(1, 2), support=np.arange(10) > 0)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda px: px.L2(Op=pylops.Identity(30)), "no b"),
        (lambda px: px.ETP(1.0, 1.0), "ETP.*complex"),
        (lambda px: px.Nuclear((6, 5)), "Nuclear.*complex"),
    ],
)
def test_a_penalty_that_is_not_what_it_seems_is_named(make, words):
    Op, y, _, _ = coded_problem()
    with pytest.raises(ValueError, match=words):
        pp.pdmm(Op, y, reg=make(px))
