import numpy as np
import pytest
import pywt
from reference import coded_problem, cost, noise

import pylops_pdmm as pp


def penalty_at(x, reg):
    Op = pp.MaskedFFT(np.ones((1, *x.shape)))
    y = np.ones(Op.dimsd)
    return pp.pdmm(Op, y, x, 0, background=1.0, reg=reg).cost[0] - cost(Op, x, y, 1.0)


@pytest.mark.parametrize("dims", [(9,), (5, 7), (1, 6), (3, 4, 5), (300, 400), (50, 40, 60)])
@pytest.mark.parametrize("isotropic", [False, True])
def test_total_variation(dims, isotropic):
    x = noise(np.random.default_rng(0), *dims)
    steps = abs(np.array([np.diff(x, axis=a, append=x.take([-1], a)) for a in range(x.ndim)]))
    expected = np.sqrt((steps**2).sum(axis=0)).sum() if isotropic else steps.sum()
    assert penalty_at(x, pp.TV(2.0, isotropic)) == pytest.approx(2 * expected)


@pytest.mark.parametrize("dims", [(300, 400), (50, 40, 60)])
def test_total_variation_has_no_seams_between_the_threads_parts(dims):
    _, y, x, masks = coded_problem(dims, 3)
    options = {"niter": 4, "background": 0.1, "reg": pp.TV(3.0, isotropic=True)}
    result = pp.pdmm(pp.MaskedFFT(masks), y, x, **options)
    turned = pp.pdmm(
        pp.MaskedFFT(masks.swapaxes(1, 2)), y.swapaxes(1, 2), x.swapaxes(0, 1), **options
    )
    assert pp.nrmse(turned.x.swapaxes(0, 1), result.x) < 1e-4


@pytest.mark.parametrize(
    ("dims", "padded"), [((13,), (16,)), ((12, 7), (16, 8)), ((8, 8, 5), (8, 8, 8))]
)
def test_wavelet_coefficients(dims, padded):
    x = noise(np.random.default_rng(0), *dims)
    image = np.pad(x, [(0, big - small) for big, small in zip(padded, dims, strict=True)])
    levels = pywt.wavedecn(image, "haar", "periodization", level=2)
    expected = abs(pywt.coeffs_to_array(levels)[0]).sum()
    assert penalty_at(x, pp.Wavelet(1.0, level=2)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("build", "word"),
    [
        (lambda: pp.TV(-1.0), "weight"),
        (lambda: pp.L1(np.nan), "weight"),
        (lambda: pp.L1("best"), "weight"),
        (lambda: pp.L1(np.ones(3)), "weight"),
        (lambda: pp.Wavelet(1.0, "bior2.2"), "orthogonal"),
        (lambda: pp.Wavelet(1.0, level=0), "level"),
        (lambda: pp.Wavelet(1.0, level=9), "level"),
        (lambda: pp.L1(1.0, np.eye(3)), r"reg\.Op"),
        (lambda: pp.TV(1.0, dims=(5, 6)), r"reg\.dims"),
    ],
)
def test_bad_regularisers_are_named(build, word):
    Op, y, _, _ = coded_problem()
    with pytest.raises((ValueError, TypeError), match=word):
        pp.pdmm(Op, y, reg=build())


def test_a_long_wavelet_on_a_small_image():
    Op, y, x, _ = coded_problem()
    result = pp.pdmm(Op, y, background=0.1, reg=pp.Wavelet(1.0, "db4"))
    assert result.converged
    assert pp.nrmse(result.x, x) < 0.1


@pytest.mark.parametrize("reg", [pp.TV(100.0), pp.Wavelet(100.0)])
@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
@pytest.mark.parametrize("constraint", [None, "nonnegative"])
def test_without_tol_a_run_ends_when_rounding_is_all_that_is_left(reg, dtype, constraint):
    Op, y, x, _ = coded_problem(photons=1e5, dtype=dtype)
    result = pp.pdmm(Op, y, x, 100, reg=reg, constraint=constraint, tol=0)
    assert "precision" in result.message


def test_extreme_weights():
    Op, y, _, _ = coded_problem()
    assert pp.pdmm(Op, y, reg=pp.TV(0)).cost[-1] == pp.pdmm(Op, y).cost[-1]
    flat = pp.pdmm(Op, y, background=0.1, reg=pp.TV(1e4))
    assert flat.converged
    assert np.ptp(abs(flat.x)) < 1e-3 * abs(flat.x).max()
