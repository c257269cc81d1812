"""How far x can be trusted: the verdict on noise, early stopping, a twist, and the bootstrap."""

import re

import numpy as np
import pylops
import pytest
import scipy.sparse
from reference import coded_problem, gaussian_problem, noise, opaque

import pylops_pdmm as pp

PICTURE = pp.datasets.camera(24)


def graded(decades, photons=50):
    rng = np.random.default_rng(0)
    A = (
        noise(rng, 1200, 150)
        * np.logspace(0, -decades, 150)
        @ np.linalg.qr(noise(rng, 150, 150))[0]
    )
    x = noise(rng, 150)
    A *= np.sqrt(photons / np.mean(abs(A @ x) ** 2))
    return A, rng.poisson(abs(A @ x) ** 2), x


@pytest.mark.parametrize("form", [np.asarray, opaque])
@pytest.mark.parametrize(("decades", "photons"), [(0, 50), (1, 50), (3, 50), (0, 0.7)])
def test_the_message_says_when_noise_swamps_x(form, decades, photons):
    A, y, x = graded(decades, photons)
    result = pp.pdmm(form(A), y, x, 150)
    assert (
        ("reg=" in result.message) == (pp.nrmse(result.x, x) > 0.3) == (decades > 1 or photons < 1)
    )


def test_an_early_iterate_behind_a_blur_is_good():
    rng, errors = np.random.default_rng(0), []
    x = (0.6 + 0.4 * PICTURE) * np.exp(1j * PICTURE.T)
    bell = np.exp(-(np.subtract.outer(*2 * [np.arange(24)]) ** 2) / 4.5) / 3.76
    masks = 10 * pp.MaskedFFT(np.exp(2j * np.pi * rng.random((6, 24, 24))))
    Op = masks @ pylops.MatrixMult(np.kron(bell, bell) + 0j, dtype=complex)
    Op = pylops.LinearOperator(Op, dims=x.shape)
    y = pp.simulate_counts(Op, x, rng=0)
    pp.pdmm(Op, y, np.ones_like(x), 40, callback=lambda v: errors.append(pp.nrmse(v, x.ravel())))
    assert min(errors) < 0.15 < errors[-1] / 3


@pytest.mark.parametrize("turns", [1, -1, 2])
def test_a_twist_round_a_ring_is_undone(turns):
    rng, rows = np.random.default_rng(0), np.repeat(np.arange(1600), 8)
    columns = (rows // 8 + np.tile(np.arange(8), 1600)) % 200
    A, x = 2.5 * scipy.sparse.csr_array((noise(rng, len(rows)), (rows, columns))), noise(rng, 200)
    twisted = x * np.exp(2j * np.pi * turns * np.arange(200) / 200)
    result = pp.pdmm(A, rng.poisson(abs(A @ x) ** 2 + 0.1), twisted, background=0.1)
    assert pp.nrmse(result.x, x) < 0.2 and (np.diff(result.cost) <= 0).all()


def test_a_slip_of_phase_in_a_ring_is_undone_or_named():
    rows = np.repeat(np.arange(3200), 8)
    columns = (rows // 8 + np.tile(np.arange(8), 3200)) % 400
    for rng in map(np.random.default_rng, (0, 67, 17897, 17911)):  # Three rare, hard ones.
        A = 2.5 * scipy.sparse.csr_array((noise(rng, len(rows)), (rows, columns)))
        x = noise(rng, 400)
        result = pp.pdmm(A, rng.poisson(abs(A @ x) ** 2 + 0.1), background=0.1)
        assert ("misfit" in result.message) == (pp.nrmse(result.x, x) > 0.35)


def test_a_bad_stretch_of_flat_counts_is_named():
    A, y, _ = gaussian_problem(4000, 20, photons=100)
    assert "misfit" not in pp.pdmm(A, y, background=0.1).message
    y[1030:1040] += 50
    assert re.search(
        r"gathers in measurements (976|992|1008|1024) to", pp.pdmm(A, y, background=0.1).message
    )


def test_without_a_penalty_the_bootstrap_gives_the_bound():
    A, y, x = gaussian_problem(photons=200)
    result = pp.pdmm(A, y, background=0.1)
    solve = lambda y: pp.pdmm(A, y, 1j * result.x, background=0.1)  # noqa: E731
    spread = pp.bootstrap(result, solve, draws=100, rng=0)
    assert spread.error**2 == pytest.approx(pp.cramer_rao(A, x, 0.1), rel=0.4)
    (low, high), wider = spread.interval(0.9), spread.interval(0.99)
    assert (wider[0].imag < low.imag).all() and (low.real < result.x.real).all()
    assert abs(high - result.x) == pytest.approx(1.66 * spread.error, rel=0.01)


def test_under_a_penalty_it_gives_the_true_error():
    Op = 4 * pp.MaskedFFT(1j ** np.random.default_rng(0).integers(0, 4, (8, 24, 24)))
    options = {"reg": pp.TV(10.0), "constraint": "nonnegative", "background": 0.1}
    result = pp.pdmm(Op, pp.simulate_counts(Op, PICTURE, 0.1, 0), **options)
    spread = pp.bootstrap(result, lambda y: pp.pdmm(Op, y, result.x, **options), draws=12, rng=0)
    low, high = spread.interval(0.9)
    assert 0.75 < np.linalg.norm(spread.error) / np.linalg.norm(result.x - PICTURE) < 1.3
    assert 0.8 < np.mean((low <= PICTURE) & (high >= PICTURE)) < 0.96


def test_the_bootstrap_names_what_is_wrong():
    A, y, _ = gaussian_problem()
    result = pp.pdmm(A, y)
    for arguments, words in [
        ((result.x, id), "whole Result"),
        ((result, result), "function from counts"),
        ((result, lambda y: pp.pdmm(A, y).x), "solve must return"),
    ]:
        with pytest.raises(TypeError, match=words):
            pp.bootstrap(*arguments)


def test_an_absorbing_sample_has_a_bound_a_test_and_a_bootstrap():
    rng = np.random.default_rng(0)
    Op, B, c = (
        coded_problem((8, 8), 6)[0],
        (0.3 + 0.1j) * rng.normal(size=(64, 5)),
        rng.normal(size=5),
    )
    y = pp.simulate_counts(Op, np.exp(1j * B @ c), rng=0)
    result = pp.pdmm(Op, y, phase=B)
    spread = pp.bootstrap(result, lambda y: pp.pdmm(Op, y, result, phase=B), draws=60, rng=0)
    assert spread.refined["phase"] ** 2 == pytest.approx(
        pp.cramer_rao(Op, result.x, phase=B), rel=0.5
    )
    for estimate in result.x, result.refined["phase"]:
        assert pp.goodness_of_fit(Op, estimate, y, phase=B, draws=8)
    assert not pp.goodness_of_fit(Op, 0.5 * c, y, phase=B, draws=8)
    for call in lambda: pp.goodness_of_fit(Op, result, y), lambda: pp.cramer_rao(Op, result):
        with pytest.raises(TypeError, match=r"pass result\.Op and result\.x"):
            call()


@pytest.mark.parametrize("engine", ["auto", "device"])
@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("scales", [(2, 0.5), (0, 1)])
def test_total_variation_with_scales(engine, isotropic, scales):
    Op, y, x, _ = coded_problem()
    with pp.use_engine(engine):
        result = pp.pdmm(Op, y, x, reg=pp.TV(2.0, isotropic, scales=scales), tol=1e-7)
    steps = [
        s * abs(np.diff(result.x, axis=a, append=result.x.take([-1], a)))
        for a, s in enumerate(scales)
    ]
    penalty = np.sum(np.hypot(*steps) if isotropic else steps)
    assert result.cost[-1] == pytest.approx(pp.pdmm(Op, y, result.x, 0).cost[0] + 2 * penalty)
    if not isotropic:
        T = pylops.Gradient(x.shape, [1 / (s or 1e-30) for s in scales], kind="forward")
        assert result.cost[-1] == pytest.approx(
            pp.pdmm(Op, y, x, reg=pp.L1(2.0, T), tol=1e-7).cost[-1]
        )
    with pytest.raises(ValueError, match="one factor for each axis"):
        pp.pdmm(Op, y, reg=pp.TV(1.0, scales=[1]))
