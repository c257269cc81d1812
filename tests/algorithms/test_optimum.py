"""Both forms of PDMM end where an independent solver does, on every route."""

import functools

import numpy as np
import pylops
import pytest
from reference import coded_problem, dense, differences, never_rises, noise, opaque, optimum

import pylops_pdmm as pp

DIMS = (4, 3)
STEPS = differences(DIMS)
FRAME = noise(np.random.default_rng(1), 15, 12)
HAAR = dense(pylops.signalprocessing.DWT2D(DIMS, level=2))
PENALTIES = {
    "none": (None, None),
    "l1": (pp.L1(2.0), np.eye(12)[None]),
    "frame": (pp.L1(2.0, FRAME), FRAME[None]),
    "tv": (pp.TV(2.0, dims=DIMS), STEPS.reshape(1, -1, 12)),
    "isotropic": (pp.TV(2.0, True, dims=DIMS), STEPS),
    "wavelet": (pp.Wavelet(2.0, dims=DIMS), HAAR[None]),
}
SUPPORT = np.arange(12) % 5 != 1


@functools.cache
def solved(diagonal, background, name, constraint=None, supported=False):
    Op, _, x, _ = coded_problem(DIMS, 12)
    A = dense(Op)
    if not diagonal:
        A = A + 0.2 + 0.2 * noise(np.random.default_rng(2), *A.shape)
    x = x.ravel() * SUPPORT if constraint or supported else x.ravel()
    y = np.random.default_rng(3).poisson(abs(A @ x) ** 2 + background)
    free, T = SUPPORT if supported else np.ones(12, bool), PENALTIES[name][1]
    start = x if constraint else x + 0j
    bounds = [(0, None)] * free.sum() if constraint == "nonnegative" else None
    weight, T = (0.0, None) if T is None else (2.0, T[..., free])
    best = optimum(A[:, free], y, start[free], background, weight, T, bounds)[1]
    return (Op if diagonal else A), y, start, best


def check(route, accelerate, background, name, constraint=None, supported=False):
    Op, y, start, best = solved(route == "diagonal", background, name, constraint, supported)
    result = pp.pdmm(
        opaque(Op) if route == "lsqr" else Op,
        y,
        start,
        background=background,
        reg=PENALTIES[name][0],
        constraint=constraint,
        support=SUPPORT if supported else None,
        accelerate=accelerate,
        gram=route,
    )
    assert result.gram == route
    assert result.converged
    assert never_rises(result)
    assert result.cost[-1] == pytest.approx(best, abs=2e-3)
    return result.x


routes = pytest.mark.parametrize("route", ["diagonal", "cholesky", "lsqr"])
forms = pytest.mark.parametrize("accelerate", [True, False])


@routes
@forms
@pytest.mark.parametrize("background", [0.1, 0.0])
@pytest.mark.parametrize("name", PENALTIES)
def test_every_penalty(route, accelerate, background, name):
    check(route, accelerate, background, name)


@routes
@forms
@pytest.mark.parametrize("name", ["none", "l1", "tv", "wavelet"])
@pytest.mark.parametrize(
    ("constraint", "supported"),
    [("real", False), ("nonnegative", False), (None, True), ("nonnegative", True)],
)
def test_every_constraint(route, accelerate, name, constraint, supported):
    x = check(route, accelerate, 0.1, name, constraint, supported)
    assert np.isrealobj(x) == bool(constraint)
    assert constraint != "nonnegative" or x.min() >= 0
    assert not supported or not x[~SUPPORT].any()


@pytest.mark.parametrize("inner_tol", [1e-1, 1e-4])
@pytest.mark.parametrize("name", ["none", "tv"])
@pytest.mark.parametrize("background", [0.1, 0.0])
def test_a_fixed_inner_threshold(inner_tol, name, background):
    A, y, start, best = solved(False, background, name)
    options = {"background": background, "reg": PENALTIES[name][0], "inner_tol": inner_tol}
    result = pp.pdmm(A, y, start, accelerate=False, **options)
    assert never_rises(result)
    assert result.cost[-1] == pytest.approx(best, abs=2e-3)
    with pytest.warns(UserWarning, match="accelerate=False"):
        pp.pdmm(A, y, start, 1, **options)


@forms
@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
@pytest.mark.parametrize("reg", [None, pp.TV(0.5)])
def test_a_start_on_the_wall(accelerate, dtype, reg):
    """An open mask turns a constant into exact zeros, where the cost at b = 0 is infinite."""
    _, _, x, masks = coded_problem((8, 8))
    masks[0] = 1
    Op = pp.MaskedFFT(masks, dtype=dtype)
    y = pp.simulate_counts(Op, x, rng=0)
    result = pp.pdmm(Op, y, np.full(x.shape, 5.0), reg=reg, accelerate=accelerate)
    assert never_rises(result)
    assert result.converged
    assert result.cost[-1] == pytest.approx(pp.pdmm(Op, y, reg=reg).cost[-1], abs=1.0)
