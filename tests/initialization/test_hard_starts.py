"""A default call finds x wherever back-propagation or hybrid input-output would."""

from pathlib import Path

import numpy as np
import pylops
import pytest
from reference import gaussian_problem, never_rises, noise, opaque, propagator

import pylops_pdmm as pp
from pylops_pdmm._solvers.start import reflections

FIBRE = Path(__file__).parents[3] / "shared" / "data" / "fibre.npy"


def error_up_to_conjugation(found, x):
    return min(pp.nrmse(found, x), pp.nrmse(found.conj(), x))


@pytest.mark.parametrize("distances", [[15], [10, 27], [8, 19, 33]])
@pytest.mark.parametrize(("reg", "gain"), [(None, 1), (None, 2.7), (pp.TV(20.0), 1)])
def test_a_hologram_is_as_good_as_from_a_plane_wave(distances, reg, gain, monkeypatch):
    monkeypatch.setattr(reflections, "_MOST_STEPS", 4000)  # With a gain, no start fits.
    x = np.exp((0.8j - 0.1) * (np.hypot(*np.mgrid[-14:26, -22:18]) < 6))
    Op = pylops.VStack([25 * propagator(40, z) for z in distances])
    y = gain * pp.simulate_counts(Op, x, rng=0)
    errors = [
        pp.nrmse(pp.pdmm(Op, y, x0, 100, reg=reg, tol=1e-4).x / gain**0.5, x)
        for x0 in (None, np.ones(x.shape))
    ]
    assert errors[0] < 1.2 * errors[1] < 0.35


def test_a_hologram_spends_few_passes_on_its_start():
    Op = pylops.VStack([30 * propagator(128, z) for z in (20, 45, 90)])
    y = pp.simulate_counts(Op, np.exp(1j * pp.datasets.camera(128)), rng=0)
    assert pp.pdmm(Op, y, niter=0).passes <= 60


@pytest.mark.parametrize(("margin", "beamstop"), [(0, 0), (3, 0), (0, 1.5)])
@pytest.mark.parametrize("seed", range(2))
def test_one_diffraction_pattern(margin, beamstop, seed):
    x = np.pad(0.2 + pp.datasets.camera(18).T, (0, 30))
    x *= 5e3 / np.linalg.norm(x)
    support = np.maximum(*np.mgrid[:48, :48]) < 18 + margin
    Op = pp.MaskedFFT(np.ones((1, 48, 48), bool), fftshift=True)
    known = {"support": support, "valid": np.hypot(*np.mgrid[-24:24, -24:24]) >= beamstop}
    found = pp.pdmm(Op, pp.simulate_counts(Op, x, rng=seed), constraint="nonnegative", **known).x
    twins = [
        np.roll(t, s, (0, 1))
        for t in (found, np.roll(found[::-1, ::-1], 18, (0, 1)))
        for s in np.argwhere(np.ones((7, 7))) - 3
    ]
    assert min(pp.nrmse(twin, x) for twin in twins) < 0.04


@pytest.mark.parametrize("form", [np.asarray, opaque])
def test_two_and_a_half_measurements_an_unknown(form):
    problems = [gaussian_problem(100, 40, 1e4, 0.0, seed=seed) for seed in range(8)]
    assert all(pp.nrmse(pp.pdmm(form(A), y).x, x) < 0.05 for A, y, x in problems)


def test_reflections_with_no_factorisation():
    A, y, x = gaussian_problem(60, 24, 1e4, 0.0, seed=3)
    assert pp.nrmse(pp.pdmm(A, y, gram="lsqr").x, x) < 0.05


@pytest.mark.slow
@pytest.mark.skipif(not FIBRE.exists(), reason="the measured fibre is not distributed")
def test_a_measured_fibre():
    """About one field in eight ends in a local minimum, and rounding decides which."""
    A, rng, solved = np.load(FIBRE).astype(complex), np.random.default_rng(7), 0
    for x in noise(rng, 3, 55):
        field = 500 * A @ x / np.linalg.norm(A @ x)
        result = pp.pdmm(A, rng.poisson(abs(field) ** 2))
        solved += (is_right := error_up_to_conjugation(A @ result.x, field) < 0.05)
        assert is_right or "above the noise" in result.message
    assert solved >= 2


def test_the_search_is_bounded_on_data_that_never_fit():
    A, y, x = gaussian_problem(photons=1000)
    rough = np.random.default_rng(0).poisson(y * (1 + 0.2 * np.sin(np.arange(240))))
    result = pp.pdmm(A, rough)
    assert result.deviance > 10
    assert pp.nrmse(result.x, x) < 0.05
    assert result.passes < 2000
    Op, y, _, _ = pp.datasets.masked_dft(64, 8, photons=100)
    assert pp.pdmm(Op, 3 * y).passes < 500


@pytest.mark.parametrize("solve", [pp.pdmm, pp.wirtinger_flow])
@pytest.mark.parametrize("call", [{"constraint": "complex"}, {"x0": np.ones(16, complex)}])
@pytest.mark.parametrize("entries", ["on-off", "gaussian"])
def test_a_complex_x_behind_a_real_matrix(solve, call, entries):
    for rng in np.random.default_rng(0).spawn(3):
        A, x = rng.normal(size=(300, 16)), 8 * noise(rng, 16)
        A = 1.0 * (A > 0) if entries == "on-off" else A
        result = solve(A, pp.simulate_counts(A, x, rng=rng), **call)
        assert never_rises(result)
        assert error_up_to_conjugation(result.x, x) < 0.05


def sparse_points(seed, count):
    rng, x = np.random.default_rng(seed), np.zeros(1024, complex)
    x[rng.choice(1024, count, replace=False)] = rng.uniform(60, 120, count) * 1j ** (
        4 * rng.random(count)
    )
    Op = propagator(32, 12)
    return pp.pdmm(Op, pp.simulate_counts(Op, x, 0.1, rng), background=0.1, reg=pp.L1(2.0)), x


@pytest.mark.parametrize("seed", range(3))
def test_sparse_points_in_one_fresnel_image(seed):
    result, x = sparse_points(seed, 8)
    assert pp.nrmse(result.x, x) < 0.1
    assert "failed" not in result.message


def test_too_many_points_are_reported_as_a_failure(monkeypatch):
    monkeypatch.setattr("pylops_pdmm._solvers.start.reflections._MOST_STEPS", 900)
    result, x = sparse_points(0, 400)
    assert pp.nrmse(result.x, x) > 0.5
    assert "sparse recovery has failed" in result.message


def test_the_log_and_the_bar_cover_the_start_and_the_weight(capsys):
    Op, y, _, b = pp.datasets.masked_dft(16, 8)
    pp.pdmm(Op, y, niter=1, background=b, reg=pp.TV("auto"), show=True, progress=True)
    log, bar = capsys.readouterr()
    assert log.index("Start from a constant") < log.index("Weight") < log.index("Itn")
    assert "find the start" in bar


@pytest.mark.slow
def test_reflections_that_stay_far_above_the_best_start_end_the_search():
    Op = 30 * pp.Fresnel((96, 96), [20, 45, 90], 1, 1)
    y = pp.simulate_counts(Op, np.exp(3j * pp.datasets.camera(96)), rng=0)
    assert pp.pdmm(Op, y, niter=0, reg=pp.TV(200.0)).passes < 4000
