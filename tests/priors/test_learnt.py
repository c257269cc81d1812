"""NonLocal and Denoiser."""

import numpy as np
import pytest
import scipy.ndimage
from reference import coded_problem, dense, never_rises, noise
from simulators import FarField

import pylops_pdmm as pp
from pylops_pdmm._problem.priors import patch_groups

OP, Y, X, B = pp.datasets.masked_dft(64, 8, photons=2.6)


def blur(image, sigma):
    return scipy.ndimage.gaussian_filter(image, 12 * sigma)


def groups(dims, rng):
    pilot = scipy.ndimage.gaussian_filter(noise(rng, *dims), 1).ravel()
    return patch_groups.PatchGroups(
        dims, pilot, pilot + 0.1 * noise(rng, pilot.size), np.full(pilot.size, 50.0), 1.0
    )


@pytest.mark.parametrize("dims", [(9, 9), (2, 13, 90)])
def test_the_penalty_is_a_convex_quadratic(dims):
    rng = np.random.default_rng(0)
    penalty, (a, b) = groups(dims, rng), noise(rng, 2, np.prod(dims))
    left, right = np.vdot(a, penalty.product(b)), np.vdot(penalty.product(a), b)
    assert left.real == pytest.approx(right.real)
    assert np.vdot(a, penalty.product(a)).real > 0


def test_weights_that_are_not_kept_are_the_same(monkeypatch):
    x, kept = noise(np.random.default_rng(1), 80 * 75), groups((80, 75), np.random.default_rng(0))
    monkeypatch.setattr(patch_groups, "_KEPT_WEIGHTS", 0)
    afresh = groups((80, 75), np.random.default_rng(0))
    np.testing.assert_allclose(afresh.product(x), kept.product(x))


@pytest.mark.parametrize("constraint", [None, "nonnegative"])
def test_similar_patches_beat_total_variation(constraint):
    options = {"background": B, "constraint": constraint}
    smooth, similar = (pp.pdmm(OP, Y, reg=reg, **options) for reg in (pp.TV("auto"), pp.NonLocal()))
    assert pp.nrmse(similar.x, X) < 0.98 * pp.nrmse(smooth.x, X)
    assert never_rises(similar) and similar.converged and similar.weight == similar.search.weight


def test_similar_patches_in_a_faint_scan():
    scan = FarField()
    y = scan.rng.poisson(scan.mean() / 30)
    plain, similar = (
        pp.blind_pdmm(scan.operator(), y, niter=60, reg=r) for r in (None, pp.NonLocal())
    )
    assert never_rises(similar) and scan.error(similar) < 0.85 * scan.error(plain)


def test_a_flat_operator_takes_the_images_shape():
    Op, y, x, _ = coded_problem((10, 10), photons=3)
    with pytest.raises(ValueError, match="dims"):
        pp.pdmm(dense(Op), y.ravel(), reg=pp.NonLocal())
    result = pp.pdmm(dense(Op), y.ravel(), reg=pp.NonLocal(1.0, dims=(10, 10)))
    assert pp.nrmse(result.x, x.ravel()) < pp.nrmse(pp.pdmm(Op, y).x, x)


def test_a_denoiser_helps_and_promises_nothing(tmp_path):
    first = pp.pdmm(OP, Y, niter=2, background=B, reg=pp.Denoiser(blur), checkpoint=tmp_path / "a")
    result = pp.pdmm(OP, Y, background=B, reg=pp.Denoiser(blur), checkpoint=tmp_path / "a")
    assert pp.nrmse(result.x, X) < 0.7 * pp.nrmse(pp.pdmm(OP, Y, background=B).x, X)
    assert "no cost is guaranteed" in result.message and result.iiter < 100
    assert result.weight == first.weight == first.search.weight


def test_what_cannot_take_them_says_so():
    scan, denoiser = FarField(), pp.Denoiser(blur, 1.0)
    for call, words in [
        (lambda: pp.admm(OP, Y, reg=pp.NonLocal()), "NonLocal"),
        (lambda: pp.gerchberg_saxton(OP, Y, reg=denoiser), "reg|Denoiser"),
        (lambda: pp.pdmm(OP, Y, reg=denoiser, accelerate=False), "Denoiser"),
        (lambda: pp.pdmm(OP, Y, reg=denoiser, refine="brightness"), "Denoiser"),
        (lambda: pp.pdmm(OP, Y, reg=[pp.NonLocal(), pp.L1("auto")]), "auto"),
        (lambda: pp.blind_pdmm(scan.operator(), scan.mean(), reg=denoiser), "Denoiser"),
        (lambda: pp.pdmm(OP, Y, reg=pp.Denoiser(lambda image, _: image[1:], 1)), "shape"),
        (lambda: pp.pdmm(OP, Y, reg=pp.Denoiser(lambda image, _: np.nan * image, 1)), "finite"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
