import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from reference import coded_problem, cost, gaussian_problem
from scipy.special import xlogy

import pylops_pdmm as pp
from pylops_pdmm._engine.kernels.deviance import deviance_moments

doses = pytest.mark.parametrize("photons", [0.1, 1.0, 100.0])


@pytest.mark.parametrize("mean", [1e-4, 0.1, 1.0, 30.0, 500.0])
def test_the_moments_of_the_deviance(mean):
    k = np.arange(2000)
    chance, deviance = scipy.stats.poisson.pmf(k, mean), 2 * (mean - k + xlogy(k, k / mean))
    first = chance @ deviance
    expected = first, chance @ (deviance - first) ** 2
    assert_allclose(np.ravel(deviance_moments(np.array([mean]))), expected, rtol=1e-4)


@doses
def test_about_the_stated_share_of_correct_fits_passes(photons):
    passed = 0
    for seed in range(40):
        A, y, x = gaussian_problem(600, 6, photons, photons / 10, seed=seed)
        estimate = pp.pdmm(A, y, x, background=photons / 10).x
        passed += pp.goodness_of_fit(A, estimate, y, photons / 10, level=0.7, draws=8).passed
    assert 23 <= passed <= 37


@doses
def test_a_missing_fftshift_and_a_hot_pixel_are_flagged(photons):
    Op, y, x, b = pp.datasets.masked_dft(16, 12, photons=photons, background=photons / 10)

    def verdict(counts, **options):
        estimate = pp.pdmm(Op, counts, niter=50, background=b, **options).x
        return pp.goodness_of_fit(Op, estimate, counts, b, draws=6, **options)

    assert verdict(y)
    centred = np.fft.fftshift(y, (1, 2))
    assert not pp.goodness_of_fit(Op, x, centred, b, draws=6)
    with pytest.warns(UserWarning, match="fftshift"):
        shifted = verdict(centred)
    assert not shifted
    assert "fftshift" in shifted.message
    y[3, 14, 9] += 30 + int(3 * photons)
    hot = verdict(y)
    assert (hot.passed, hot.hot_pixel) == (False, (3, 14, 9))
    assert "hot pixel" in str(hot)
    assert verdict(y, valid=np.arange(31) != 9)


@doses
def test_a_local_minimum_is_flagged(photons):
    """Two halves of x, which few measurements link, are stuck with opposite signs."""
    A, x = np.random.default_rng(0).normal(size=(9000, 6)), np.full(6, np.sqrt(photons / 3))
    A[:4000, :3] = A[4000:8000, 3:] = 0
    y = pp.simulate_counts(A, x, photons / 10, rng=0)
    stuck = pp.pdmm(A, y, x * [1, 1, 1, -1, -1, -1], background=photons / 10)
    assert stuck.converged
    assert pp.nrmse(stuck.x, x) > 0.3
    assert not pp.goodness_of_fit(A, stuck.x, y, photons / 10, draws=6)


def test_a_bad_frame_stands_out():
    Op, y, x, _ = coded_problem((16, 16), 20, photons=2)
    y[7] = y[7].T
    fit = pp.goodness_of_fit(Op, pp.pdmm(Op, y, x, background=0.1).x, y, 0.1)
    assert fit.frame_scores.argmax() == 7
    assert fit.bad_frames.tolist() == [7]


def test_the_truth_and_a_regularised_fit_pass_but_not_a_flattened_one():
    Op, y, x, b = pp.datasets.masked_dft(24, 12)
    good, flat = (pp.pdmm(Op, y, background=b, reg=pp.TV(w), tol=1e-4).x for w in (10.0, 300.0))
    fits = [pp.goodness_of_fit(Op, v, y, b, draws=8) for v in (x, good, flat)]
    assert [fit.passed for fit in fits] == [True, True, False]
    assert fits[1].deviance == pytest.approx(2 * cost(Op, good, y, b) / y.size)
    assert "weight is too large" in fits[2].message


def test_a_gain_is_flagged_either_way():
    A, y, x = gaussian_problem(2000, 6)
    assert "poor" in pp.goodness_of_fit(A, 2**0.5 * x, 2 * y, 0.2, draws=6).message
    assert "too good" in pp.goodness_of_fit(A, 0.5**0.5 * x, y / 2, 0.05, draws=6).message


@pytest.mark.parametrize("options", [{"level": 99}, {"draws": 1}])
def test_bad_options_are_named(options):
    A, y, x = gaussian_problem()
    with pytest.raises(ValueError, match=next(iter(options))):
        pp.goodness_of_fit(A, x, y, **options)
