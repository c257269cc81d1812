"""What a result says about itself."""

import numpy as np
import pytest
import scipy.ndimage
from reference import coded_problem, cost, gaussian_problem, noise

import pylops_pdmm as pp


@pytest.mark.parametrize("solve", [pp.pdmm, pp.admm, pp.wirtinger_flow])
@pytest.mark.parametrize("photons", [0.3, 100.0])
def test_a_good_fit_leaves_about_the_expected_deviance(solve, photons):
    Op, y, x, _ = coded_problem((64, 64), 20, photons)
    result = solve(Op, y, x, 30, background=0.1, valid=np.arange(64) > 0)
    keep = np.s_[..., 1:]
    field = (Op @ result.x)[keep].reshape(-1, 1)
    assert result.deviance == pytest.approx(2 * cost(field, [1], y[keep], 0.1) / y[keep].size)
    assert result.deviance == pytest.approx(result.expected, rel=0.06)
    assert "misfit" not in result.message


def test_the_deviance_leaves_the_penalty_out_and_costs_one_pass():
    Op, y, x, _ = coded_problem()
    solver = pp.PDMM(Op)
    solver.run(solver.setup(y, x, background=0.1, reg=pp.TV(1.0)))
    passes, result = solver.passes, solver.finalize()
    assert result.passes == passes + 1
    assert result.deviance == pytest.approx(2 * cost(Op, result.x, y, 0.1) / y.size)


def test_a_local_minimum_has_converged_and_says_that_it_is_poor():
    A, y, _ = gaussian_problem(80, 10, 1e3, 0.0, real=True)
    result = pp.pdmm(A, y, np.ones(10))
    assert result.converged
    assert result.deviance > 10 * result.expected
    assert "far above the noise" in result.message
    assert "nstarts=" in result.message


def test_too_few_measurements_are_named_unless_there_is_a_prior():
    A, y, x = gaussian_problem(30, 20)
    result = pp.pdmm(A, y, x)
    assert "cannot determine x" in result.message
    assert "cannot determine x" in pp.goodness_of_fit(A, result.x, y).message
    for known in ({"reg": pp.L1(0.1)}, {"constraint": "real"}, {"support": np.arange(20) < 9}):
        assert "cannot determine" not in pp.pdmm(A, y, x, **known).message


def test_advice_fits_the_call(capsys):
    Op, y, _, _ = pp.datasets.ptychography(40, 16, photons=1000)
    blind = pp.blind_pdmm(Op, y[::-1], niter=12, show=True)
    assert "far above" in blind.message
    assert "nstarts" not in blind.message + capsys.readouterr().out
    rng = np.random.default_rng(0)
    A = rng.normal(size=(300, 8))
    y = pp.simulate_counts(A, 9 * noise(rng, 8), rng=rng)
    result = pp.pdmm(A, y)
    assert "x that is complex" in result.message
    assert "x that is complex" in pp.goodness_of_fit(A, result.x, y).message
    assert 'constraint="real"' not in pp.pdmm(A, y, constraint="real").message


@pytest.mark.parametrize("draws", [0, 4])
def test_a_poor_fit_has_no_hot_pixel_unless_one_stands_out(draws):
    for seed in range(8):
        Op, y, x, _ = coded_problem((16, 16), 8, 300, seed=seed)
        for counts in (y[::-1], 4 * y):
            found = pp.pdmm(Op, counts, x if counts.max() == y.max() else 2 * x, 40).x
            fit = pp.goodness_of_fit(Op, found, counts, draws=draws)
            assert not fit
            assert fit.hot_pixel is None
    y[2, 5, 7] += 2000
    assert pp.goodness_of_fit(Op, 2 * x, 4 * y, draws=draws).hot_pixel == (2, 5, 7)


@pytest.mark.parametrize(
    ("kind", "flag"), [("u4", 2**32 - 2), ("f4", 2**32 - 1), ("i4", 65535), ("f8", 999999)]
)
@pytest.mark.parametrize("frames", [slice(None), slice(1)])
@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_flag_values_are_named(kind, flag, frames, dtype):
    Op, y, _, _ = coded_problem((20, 20), 6, dtype=dtype)
    y = y.astype(kind)
    y[frames, 3, 5] = flag
    with pytest.warns(UserWarning, match=r"\(0, 3, 5\).*valid="):
        pp.pdmm(Op, y, niter=40)
    pp.pdmm(Op, y, niter=40, valid=y < 60000)


@pytest.mark.parametrize("photons", [1.0, 60.0, 1e5])
def test_a_bright_peak_that_the_model_explains_draws_no_warning(photons):
    Op, y, _, b = pp.datasets.masked_dft(24, 6, photons=photons)
    assert y.max() > 300 * y.mean()
    assert pp.pdmm(Op, y, background=b).converged


@pytest.mark.parametrize("fault", ["gaps", "blur", "neither"])
def test_gaps_of_zeros_and_a_blur_are_named(fault):
    rng = np.random.default_rng(0)
    x = np.pad(30 * np.exp(1j * rng.random((8, 8))), 12)
    Op = pp.MaskedFFT(np.exp(2j * np.pi * rng.random((4, 32, 32))), fftshift=True)
    mean = 4 * abs(Op @ x) ** 2
    faulty = {
        "gaps": mean * (np.arange(32) // 2 != 7),
        "blur": scipy.ndimage.gaussian_filter(mean, (0, 0.8, 0.8), mode="wrap"),
        "neither": mean * rng.uniform(0.5, 1.5, mean.shape),
    }
    message = pp.pdmm(Op, rng.poisson(faulty[fault]), 2 * x, support=x != 0).message
    assert ("hold zeros" in message, "blurred" in message) == (fault == "gaps", fault == "blur")
