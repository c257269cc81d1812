"""The coarse level, the probed metric and single precision, by the passes that they save."""

import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.sparse
from numpy.testing import assert_allclose
from reference import cost, error_of_middle, gaussian_problem, noise
from simulators import beam

import pylops_pdmm as pp
from pylops_pdmm._problem.model import precision
from pylops_pdmm._problem.preconditioners import routes
from pylops_pdmm._problem.steppers import accelerated


def hidden(Op):
    functions = pylops.FunctionOperator(Op.matvec, Op.rmatvec, *Op.shape, dtype="complex128")
    return pylops.LinearOperator(functions, dims=Op.dims, dimsd=Op.dimsd)


def blurred(seed):
    bell = np.exp(-(np.arange(-4, 5) ** 2) / 4) + 0j
    kernel = np.outer(bell, bell) / bell.sum() ** 2
    blur = pylops.signalprocessing.Convolve2D((24, 24), kernel, offset=(4, 4), dtype="complex128")
    Op = hidden(10 * pp.MaskedFFT(noise(np.random.default_rng(seed), 6, 24, 24)) @ blur)
    x = (0.5 + pp.datasets.camera(24)) + 0j
    return Op, x, pp.simulate_counts(Op, x, 0.1, seed)


@pytest.mark.parametrize("seed", range(2))
def test_a_probed_metric_takes_a_third_of_the_steps_behind_a_blur(seed, monkeypatch):
    Op, x, y = blurred(seed)
    probed = pp.pdmm(Op, y, x, 50, background=0.1, tol=0)
    monkeypatch.setattr(routes, "circulant_estimate", lambda *_: None)
    assert probed.cost[-1] < pp.pdmm(Op, y, x, 150, background=0.1, tol=0).cost[-1]
    assert probed.passes < 2.6 * 50 + 30


def test_counts_that_do_not_determine_x_ask_for_a_prior():
    Op, x, y = blurred(0)
    assert "reg=" in pp.pdmm(Op, y, niter=60, background=0.1).message
    result = pp.pdmm(Op, y, niter=60, background=0.1, reg=pp.L2("auto", pylops.Laplacian((24, 24))))
    assert "reg=" not in result.message and pp.nrmse(result.x, x) < 0.15


@pytest.mark.parametrize("seed", range(2))
def test_a_coarse_level_speeds_up_an_operator_that_acts_locally(seed, monkeypatch):
    Op, x = hidden(30 * pp.Fresnel((64, 64), [4, 9, 20], 1, 1)), np.exp(1j * pp.datasets.camera(64))
    y, flat = pp.simulate_counts(Op, x, rng=seed), np.ones((64, 64), complex)
    two_levels = pp.pdmm(Op, y, flat, 50, tol=0)
    monkeypatch.setattr(accelerated, "coarse_level", lambda *_: None)
    assert two_levels.cost[-1] < pp.pdmm(Op, y, flat, 75, tol=0).cost[-1]


@pytest.mark.parametrize("seed", range(2))
def test_a_smooth_thick_body_under_a_wide_scan(seed):
    rng, picture = np.random.default_rng(seed), pp.datasets.camera(128)
    body = np.maximum(1 - np.sum((np.indices((128, 128)) - 64) ** 2, axis=0) / 45**2, 0) ** 1.5
    x = np.exp(1j * (scipy.ndimage.gaussian_filter(picture, 0.7) - 12 * body))
    positions = np.mgrid[2:102:5, 2:102:5].reshape(2, -1).T + rng.integers(-2, 3, (400, 2))
    true, rough = (pp.Ptychography(beam(d), positions, x.shape, fftshift=True) for d in (22, 19))
    result = pp.blind_pdmm(rough, pp.simulate_counts(true, x, rng=rng), niter=40)
    assert error_of_middle(result.x, x, 22) < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_a_spectrogram_of_noise_reaches_the_optimum(seed):
    rng, samples = np.random.default_rng(seed), np.add.outer(np.arange(-24, 256, 8), np.arange(32))
    rows = np.flatnonzero((samples >= 0) & (samples < 256))
    entries = np.hanning(34)[1:-1][rows % 32] + 0j, (rows, samples.ravel()[rows])
    cuts = pylops.MatrixMult(scipy.sparse.csr_array(entries, (samples.size, 256)), dtype=complex)
    Op = 10 * pylops.signalprocessing.FFT(samples.shape, axis=1, dtype="complex128") @ cuts
    x = noise(rng, 256)
    y = pp.simulate_counts(Op, x, 0.1, rng)
    found, best = (pp.pdmm(Op, y, start, background=0.1).cost[-1] for start in (None, x))
    assert found < best + 10


@pytest.mark.parametrize("photons", [3, 1e5, 1e9])
def test_single_precision_steps_end_at_the_double_precision_optimum(photons, monkeypatch):
    A, y, x = gaussian_problem(600, 150, photons)
    plain = pp.pdmm(A, y, x, background=0.1, tol=1e-11)
    monkeypatch.setattr(precision, "_LEAST_ENTRIES", 0)
    mixed = pp.pdmm(A, y, x, background=0.1, tol=1e-11)
    assert mixed.x.dtype == np.complex128 and pp.nrmse(mixed.x, plain.x) < 1e-6
    assert mixed.cost[-1] == pytest.approx(cost(A, mixed.x, y, 0.1), rel=1e-5)
    assert np.array_equal(mixed.cost, plain.cost) == (photons > 1e6)  # Those stay in double.


def test_second_differences_as_a_stencil_give_the_optimum_of_the_operator():
    Op = 4 * pp.MaskedFFT(noise(np.random.default_rng(0), 6, 10, 9))
    y = pp.simulate_counts(Op, 1 + np.outer(np.hanning(10), np.hanning(9)), 0.1, 0)
    bends = pylops.VStack([pylops.SecondDerivative((10, 9), axis=axis) for axis in (0, 1)])
    turned = pylops.MatrixMult(1j * bends.todense(), dtype="complex128")  # The same norm.
    costs = [
        pp.pdmm(Op, y, background=0.1, reg=pp.L1(2.0, T), tol=1e-8).cost for T in (bends, turned)
    ]
    assert_allclose(costs[0][-1], costs[1][-1], rtol=1e-6)
