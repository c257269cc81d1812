"""``phase=B``, whose unknown is the sample c, and Tikhonov's penalty."""

import numpy as np
import pylops
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from reference import coded_problem, cost, dense, differences, noise, opaque

import pylops_pdmm as pp

MATERIAL = -1 + 0.02j


def error(c, truth):
    return np.linalg.norm(c - truth) / np.linalg.norm(truth)


def ball(size, peak):
    squares = np.sum((np.indices((size, size)) - size // 2) ** 2, axis=0)
    return peak * np.sqrt(np.maximum(1 - squares / (size / 4) ** 2, 0))


def holograms(delay, seed=0):
    Op = 50 * pp.Fresnel(delay.shape, [12, 19, 30], 1, 1)
    return Op, pp.simulate_counts(Op, np.exp(1j * MATERIAL * delay), rng=seed)


def forms_of_b():
    rng = np.random.default_rng(0)
    matrix = 0.2 * (rng.normal(size=(30, 7)) + 0.2j * rng.normal(size=(30, 7)))
    one = pylops.Identity(30, dtype="complex128")
    return {
        "one": (1, np.eye(30)),
        "a material": (MATERIAL, MATERIAL * np.eye(30)),
        "a real matrix": (matrix.real, matrix.real),
        "a sparse matrix": (scipy.sparse.csr_array(matrix), matrix),
        "two functions": (opaque(matrix), matrix),
        "a multiple": (MATERIAL * opaque(matrix.real), MATERIAL * matrix.real),
        "phase and attenuation": (pylops.HStack([one, 1j * one]), np.kron([1, 1j], np.eye(30))),
    }


@pytest.mark.parametrize("name", forms_of_b())
def test_the_cost_and_its_gradient_in_c(name):
    (B, matrix), (Op, y, magnitude, _) = forms_of_b()[name], coded_problem()
    solver, A, rng = pp.PDMM(Op), dense(Op), np.random.default_rng(1)
    solver.setup(y, magnitude + 0j, phase=B, magnitude=magnitude, background=0.1)
    problem = solver._stages.run.problem(solver._stages.state)
    c, step = rng.normal(size=(2, matrix.shape[1])) * [[0.3], [1e-6]]

    def own_cost(c):
        return cost(A, magnitude.ravel() * np.exp(1j * matrix @ c), y, 0.1)

    value, half_gradient = problem.evaluate(c)
    assert value == pytest.approx(own_cost(c))
    change = (own_cost(c + step) - own_cost(c - step)) / 2
    assert 2 * half_gradient @ step == pytest.approx(change, rel=1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_five_radians_are_unwrapped(seed):
    delay = ball(48, 5)
    Op, y = holograms(delay, seed)
    result = pp.pdmm(Op, y, phase=MATERIAL, constraint="nonnegative", reg=pp.TV("auto"))
    c = result.refined["phase"]
    assert error(c, delay) < 0.05 and c.min() >= 0
    assert_allclose(result.x, np.exp(1j * MATERIAL * c))


def test_a_slice_is_fitted_to_the_counts_of_its_projections():
    angles, (down, across) = np.pi * np.arange(24) / 24, np.indices((24, 24)).reshape(2, -1) - 11.5
    places = np.outer(np.sin(angles), down) + np.outer(np.cos(angles), across) + 23.5
    rays = np.maximum(1 - abs(places[:, None] - np.arange(48)[:, None]), 0).reshape(-1, 576)
    c = 0.1 * (np.hypot(down, across) < 9) + 0.15 * (np.hypot(down - 3, across) < 3)
    B = pylops.LinearOperator(
        pylops.MatrixMult(scipy.sparse.csr_array(MATERIAL * rays), dtype="complex128"),
        dims=(24, 24),
        dimsd=(24, 1, 48),
    )
    Op = 50 * pp.Fresnel((24, 1, 48), 15, 1, 1)
    y = pp.simulate_counts(Op, np.exp(1j * (B @ c.reshape(24, 24))), rng=0)
    result = pp.pdmm(Op, y, niter=80, phase=B, constraint="nonnegative", reg=pp.TV("auto"))
    assert error(result.refined["phase"], c.reshape(24, 24)) < 0.05


def test_known_values_are_those_of_c_and_the_run_goes_on_from_a_file(tmp_path):
    delay = ball(32, 1)
    (Op, y), known = holograms(delay), np.where(delay > 0, np.nan, 0)
    options = {"phase": MATERIAL, "known": known, "reg": pp.TV(5.0), "tol": 0}
    first = pp.pdmm(Op, y, niter=3, checkpoint=tmp_path / "run.h5", **options)
    assert_array_equal(pp.load(tmp_path / "run.h5").refined["phase"], first.refined["phase"])
    later = pp.pdmm(Op, y, niter=40, checkpoint=tmp_path / "run.h5", **options)
    assert_array_equal(later.cost[:4], first.cost)
    assert later.cost[-1] < first.cost[-1] and error(later.refined["phase"], delay) < 0.03
    assert not later.refined["phase"][delay == 0].any()
    assert pp.pdmm(Op, y, later, 1, **options).cost[0] == pytest.approx(later.cost[-1])
    with pytest.raises(ValueError, match="phase"):
        pp.pdmm(Op, y, checkpoint=tmp_path / "run.h5", **options | {"phase": 1})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"phase": pylops.Identity((5, 7))}, "shaped like x"),
        ({"phase": 0}, "other than 0"),
        ({"phase": np.zeros((30, 2))}, "no count depends on c"),
        ({"phase": 1, "constraint": "complex"}, "c, which is real"),
        ({"phase": 1, "constraint": "nonnegative", "known": -np.ones((6, 5))}, "known"),
        ({"phase": np.ones((30, 2)), "known": np.ones((6, 5))}, "known"),
    ],
)
def test_what_cannot_be_met_is_refused_by_name(options, cause):
    Op, y, _, _ = coded_problem()
    with pytest.raises(ValueError, match=cause):
        pp.pdmm(Op, y, **options)


@pytest.mark.parametrize("has_a_transform", [False, True])
def test_tikhonovs_optimum_is_where_the_gradient_vanishes(has_a_transform):
    Op, y, _, _ = coded_problem()
    A, T = dense(Op), differences((6, 5)).reshape(60, 30) if has_a_transform else np.eye(30)
    reg = pp.L2(3.0, T if has_a_transform else None)
    result = pp.pdmm(Op, y, background=0.1, reg=reg, tol=1e-10)
    x = result.x.ravel()
    assert result.cost[-1] == pytest.approx(cost(A, x, y, 0.1) + 1.5 * np.sum(abs(T @ x) ** 2))
    field = A @ x
    pull = 2 * A.conj().T @ (field * (1 - y.ravel() / (abs(field) ** 2 + 0.1)))
    assert_allclose(pull, -3 * T.T @ T @ x, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_tikhonovs_weight_is_chosen_well(seed):
    x = pp.datasets.camera(24)
    Op = 3 * pp.MaskedFFT(noise(np.random.default_rng(seed), 8, 24, 24))
    y, bends = pp.simulate_counts(Op, x, 0.1, seed), pylops.Laplacian((24, 24))
    chosen = pp.pdmm(Op, y, background=0.1, reg=pp.L2("auto", bends))
    others = (pp.L2(factor * chosen.weight, bends) for factor in (1 / 16, 16))
    errors = [pp.nrmse(pp.pdmm(Op, y, background=0.1, reg=reg).x, x) for reg in others]
    assert pp.nrmse(chosen.x, x) < min(errors)


@pytest.mark.parametrize("reg", [pp.TV(20.0, isotropic=True), [pp.L1(5.0), pp.Wavelet(5.0)]])
def test_a_sample_keeps_known_values_and_bounds(reg):
    delay = ball(32, 1)
    (Op, y), known = holograms(delay), np.where(np.eye(32), delay, np.nan)
    options = {"phase": MATERIAL * pylops.Identity((32, 32)), "constraint": "nonnegative"}
    c = pp.pdmm(Op, y, known=known, reg=reg, **options).refined["phase"]
    assert_array_equal(c.diagonal(), delay.diagonal())
    assert c.min() >= 0 and error(c, delay) < 0.15
