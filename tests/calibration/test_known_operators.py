"""``refine`` in pdmm, against a known truth."""

import numpy as np
import pytest
from reference import coded_problem, error_of_middle, never_rises, opaque
from simulators import cells, focal_stack, free_space, moved

import pylops_pdmm as pp

X, PRIOR = cells(), {"magnitude": 1, "reg": pp.TV("auto")}


def holograms(distances, moves=None):
    fields = [free_space(X, distance) for distance in distances]
    fields = fields if moves is None else list(map(moved, fields, moves))
    return np.random.default_rng(0).poisson(1e4 * np.abs(fields) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.85, 1.2])
def test_a_hologram_is_brought_into_focus(factor):
    Op = 100 * pp.Fresnel(X.shape, 30 * factor, 1, 1)
    result = pp.pdmm(Op, holograms([30]), refine=("distances",), **PRIOR)
    assert result.refined["distances"] == pytest.approx([30], rel=0.01)
    assert pp.nrmse(result.x, X) < 0.01 and never_rises(result)
    np.testing.assert_allclose(
        result.Op @ X, 100 * free_space(X, *result.refined["distances"])[None]
    )


@pytest.mark.slow
@pytest.mark.parametrize("flux", [0.9, 1.15])
def test_a_wrong_flux_is_named_and_found(flux):
    Op, y = 100 * flux**0.5 * pp.Fresnel(X.shape, 30, 1, 1), holograms([30])
    assert (
        'refine="brightness"'
        in pp.pdmm(Op, y, magnitude=1, reg=pp.TV(100.0), x0=X, niter=30).message
    )
    result = pp.pdmm(Op, y, refine="brightness", **PRIOR)
    assert result.refined["brightness"] == pytest.approx([1 / flux], rel=2e-3)
    assert pp.nrmse(result.x, X) < 0.01


@pytest.mark.slow
def test_drifts_between_distances():
    distances, moves = [12, 25, 40], np.array([(-1.2, 0.5), (0.4, -1.1), (0.8, 0.6)])
    Op = 100 * pp.Fresnel(X.shape, distances, 1, 1)
    result = pp.pdmm(Op, holograms(distances, moves), refine="positions", **PRIOR)
    np.testing.assert_allclose(result.refined["positions"], moves, atol=0.05)
    assert error_of_middle(result.x, X, 4) < 0.02


def test_a_value_of_the_users_own_operator():
    Op, x = focal_stack(5.0)
    guessed = pp.Parametrised(lambda step: focal_stack(step)[0], step=5.8)
    result = pp.pdmm(guessed, pp.simulate_counts(Op, x, rng=0), magnitude=abs(x), refine="step")
    assert result.refined["step"] == pytest.approx(5, abs=0.05)
    assert pp.nrmse(result.Op @ x, Op @ x) < 0.02


def test_any_operator_with_frames_has_brightness_and_outliers():
    Op, _, x, _ = coded_problem((12, 10), 12, photons=300)
    brightness = np.linspace(0.7, 1.3, 12)
    mean = brightness[:, None, None] * abs(Op @ x) ** 2
    mean[4] = mean[9, ::-1]
    y = np.random.default_rng(0).poisson(mean)
    result = pp.pdmm(Op, y, refine=("brightness", "outliers"))
    assert np.flatnonzero(result.refined["outliers"]).tolist() == [4]
    ratios = np.delete(result.refined["brightness"] / brightness, 4)
    assert ratios.std() < 0.01


def test_what_cannot_be_refined_is_refused_by_name():
    Op, y, _, _ = coded_problem()
    single = pp.Fresnel(X.shape, 30, 1, 1), holograms([30])
    for call, words in [
        (lambda: pp.pdmm(Op, y, refine="distances"), "distances.*not a Fresnel"),
        (lambda: pp.pdmm(Op, y, refine="centres"), "centres"),
        (lambda: pp.pdmm(*single, refine="brightness"), "brightness.*magnitude"),
        (lambda: pp.pdmm(opaque(np.eye(3)), [1, 2, 3], refine="outliers"), "outliers.*frames"),
        (lambda: pp.pdmm(Op, y, refine="brightness", accelerate=False), "refine"),
        (lambda: pp.admm(Op, y, refine="brightness"), "refine"),
        (lambda: pp.pdmm(pp.Parametrised(lambda a: Op, a=1.0), y, refine="a"), "'a'.*not at all"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
