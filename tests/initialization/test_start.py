import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reference import gaussian_problem, never_rises, noise, opaque

import pylops_pdmm as pp


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("columns", [2, 30])
def test_spectral_init_is_the_papers(real, columns):
    A, y, _ = gaussian_problem(300, columns, photons=2, background=1.5, real=real)
    v = np.linalg.eigh(A.conj().T * (y - 1.5) @ A)[1][:, -1]
    h = abs(A @ v) ** 2
    assert pp.nrmse(pp.spectral_init(A, y, 1.5), v * np.sqrt((y - 1.5) @ h / (h @ h))) < 1e-6


def test_the_default_start_is_initial_guess_and_repeats():
    A, y, _ = gaussian_problem()
    options = {"background": 0.1, "reg": pp.L1(1.0), "rng": 4}
    assert_array_equal(pp.pdmm(A, y, niter=0, **options).x, pp.initial_guess(A, y, **options))
    assert_array_equal(pp.pdmm(A, y).x, pp.pdmm(A, y).x)


@pytest.mark.parametrize("real", [False, True])
def test_three_measurements_an_unknown_are_enough(real):
    problems = [gaussian_problem(192, 64, 1e4, 0.0, real, seed) for seed in range(20)]
    assert sum(pp.nrmse(pp.pdmm(A, y).x, x) < 0.05 for A, y, x in problems) >= 19


@pytest.mark.parametrize("seed", range(3))
def test_the_camera_from_four_masks(seed):
    rng, x = np.random.default_rng(seed), pp.datasets.camera(64)
    Op = pp.MaskedFFT(1j ** rng.integers(0, 4, (4, 64, 64))) * np.sqrt(100 / np.mean(x**2))
    assert pp.nrmse(pp.pdmm(Op, pp.simulate_counts(Op, x, rng=rng)).x, x) < 0.08


@pytest.mark.parametrize("binary", [False, True])
def test_an_object_with_no_constant_part(binary):
    rng = np.random.default_rng(0)
    masks = rng.random((12, 24, 24)) < 0.5 if binary else 1j ** rng.integers(0, 4, (6, 24, 24))
    Op, x = pp.MaskedFFT(masks, 47 if binary else None), 20 * noise(rng, 24, 24)
    assert pp.nrmse(pp.pdmm(Op, pp.simulate_counts(Op, x, rng=rng)).x, x) < 0.05


@pytest.mark.parametrize(("form", "trials"), [(np.asarray, 10), (opaque, 1)])
def test_a_sparse_signal_from_fewer_measurements_than_unknowns(form, trials):
    errors = []
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        A, x = noise(rng, 400, 600), np.zeros(600, complex)
        x[rng.choice(600, 6, replace=False)] = noise(rng, 6)
        x *= np.sqrt(20) / np.linalg.norm(x)
        y = pp.simulate_counts(A, x, 0.1, rng)
        errors.append(pp.nrmse(pp.pdmm(form(A), y, background=0.1, reg=pp.L1(60.0)).x, x))
    assert np.mean(np.array(errors) < 0.1) >= 0.9


def test_more_starts_escape_a_bad_one():
    A, y, x = gaussian_problem(80, 10, 1e3, 0.0, real=True)
    one, several = (pp.pdmm(A, y, np.ones(10), nstarts=n) for n in (1, 5))
    assert several.cost[-1] < one.cost[-1] / 10
    assert never_rises(several)
    assert pp.nrmse(several.x, x) < 0.02


def test_the_unmasked_dft_gives_the_autocorrelation():
    Op, y, x, b = pp.datasets.masked_dft(12, 1, photons=1000)
    result = pp.pdmm(Op, y, background=b, constraint="nonnegative")
    assert never_rises(result)
    assert pp.autocorrelation_error(result.x, x) < 0.01


def test_the_papers_cameraman():
    Op, y, x, b = pp.datasets.masked_dft(rng=1)
    assert np.mean(abs(Op @ x) ** 2) == pytest.approx(1)
    result = pp.pdmm(Op, y, background=b, reg=pp.TV(8.0))
    assert result.converged
    assert never_rises(result)
    assert result.passes <= 120
    assert pp.nrmse(result.x, x) <= 0.066
    automatic = pp.pdmm(Op, y, background=b, reg=pp.TV("auto"))
    assert pp.nrmse(automatic.x, x) <= 0.056
    assert automatic.passes <= 8 * result.passes


def test_a_constant_in_the_null_space_is_no_candidate():
    for seed in range(5):
        A, _, x = gaussian_problem(seed=seed)
        A -= A.mean(axis=1, keepdims=True)
        found = pp.pdmm(A, 3 * pp.simulate_counts(A, x, rng=seed)).x
        assert np.linalg.norm(found) < 10 * np.linalg.norm(x)


def test_a_small_problem_that_fits_a_little_worse_by_chance_needs_no_search():
    passes = []
    for rng in map(np.random.default_rng, range(40)):
        A, x = noise(rng, 256, 32) / 2, noise(rng, 32)
        x *= np.sqrt(10 / np.mean(abs(A @ x) ** 2))
        passes.append((result := pp.pdmm(A, rng.poisson(abs(A @ x) ** 2))).passes)
        assert pp.nrmse(result.x, x) < 0.2
    assert np.median(passes) < 60 and max(passes) < 300  # A search takes about 1,000.
