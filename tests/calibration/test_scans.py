"""``refine`` in blind_pdmm, against a known truth."""

import numpy as np
import pytest
import scipy.ndimage
from reference import error_of_middle, led_array
from simulators import FarField, beam, free_space

import pylops_pdmm as pp


@pytest.fixture(scope="module")
def perfect():
    """The error that a perfect instrument leaves."""
    scan = FarField()
    return scan.error(scan.solve(scan.mean()))


def descanned(scan, sign=1):
    """The walk has no part that a curved phase of the object could mimic."""
    centres = sign * (scan.positions - scan.positions.mean(axis=0)) @ [[0, 0.05], [-0.05, 0]]
    steps = (np.arange(24) - 12) / 24
    ramps = [np.exp(2j * np.pi * np.add.outer(a * steps, b * steps)) for a, b in centres]
    return centres, scan.mean(scan.probe * ramps)


def glitched(scan):
    mean = scan.mean()
    mean[[37, 62]] = 2 * mean[[5, 90], ::-1]
    return mean


@pytest.mark.parametrize("sign", [1, -1])
def test_descan_is_named_and_found(sign):
    scan = FarField()
    centres, mean = descanned(scan, sign)
    assert 'refine="centres"' in scan.solve(mean, niter=40).message
    result = scan.solve(mean, refine="centres")
    assert abs(result.refined["centres"] - centres).mean() < 0.1
    assert result.deviance < 1.1 * result.expected


def test_a_drifting_focus(perfect):
    scan = FarField()
    mean = scan.mean([beam(defocus) for defocus in np.linspace(12, 32, 100)])
    result = scan.solve(mean, refine="variation")
    assert scan.error(result) < 1.6 * perfect < scan.error(scan.solve(mean))
    assert abs(np.corrcoef(result.refined["variation"][1][:, 0], range(100))[0, 1]) > 0.95


def test_garbage_frames_are_named_and_left_out(perfect):
    scan = FarField()
    assert "Frames 37, 62 fit" in scan.solve(glitched(scan), niter=40).message
    result = scan.solve(glitched(scan), refine="outliers")
    assert np.flatnonzero(result.refined["outliers"]).tolist() == [37, 62]
    assert scan.error(result) < 1.3 * perfect


def test_auto_takes_nothing_from_a_good_scan():
    scan = FarField(seed=2)
    result = scan.solve(scan.mean(), refine="auto")
    assert not result.refined and result.probe.ndim == 2 and result.background == 0


@pytest.mark.parametrize("fault", ["brightness", "outliers"])
def test_auto_takes_what_is_wrong_and_says_so(fault, perfect):
    scan = FarField()
    with_frame_gains = scan.rng.uniform(0.85, 1.15, (100, 1, 1)) * scan.mean()
    result = scan.solve(
        with_frame_gains if fault == "brightness" else glitched(scan), refine="auto"
    )
    assert set(result.refined) == {fault} and f"took {fault}" in result.message
    assert scan.error(result) < 1.5 * perfect


def test_a_probe_that_starts_off_centre(perfect):
    scan = FarField()
    Op = pp.Ptychography(np.roll(beam(19), (7, -6), (0, 1)), scan.positions, (70, 70), True)
    assert scan.error(pp.blind_pdmm(Op, scan.rng.poisson(scan.mean()))) < 1.3 * perfect


def near_field(scan, distance):
    speckle = scipy.ndimage.gaussian_filter(scan.rng.normal(size=(24, 24)), 1.5, mode="wrap")
    probe = 60 * np.exp(4j * speckle)
    return probe, abs(free_space(probe * scan.windows(), distance)) ** 2


def test_the_distance_of_a_near_field():
    scan = FarField()
    probe, mean = near_field(scan, 6)
    Op = pp.Ptychography(probe, scan.positions, propagator=pp.Fresnel((24, 24), 6.6, 1, 1))
    result = pp.blind_pdmm(Op, scan.rng.poisson(mean), refine="distances")
    np.testing.assert_allclose(result.refined["distances"], 6 * np.eye(2), atol=0.1)


def test_fringes_that_are_finer_than_the_pixels():
    scan = FarField()
    scan.positions = 2 * np.round(scan.positions / 2)
    probe, mean = near_field(scan, 12)
    y = scan.rng.poisson(mean.reshape(100, 12, 2, 12, 2).sum(axis=(2, 4)))
    near = pp.Fresnel((12, 12), 12, 1, 2)
    Op = pp.Ptychography(probe[::2, ::2], scan.positions / 2, (35, 35), propagator=near)
    coarse, fine = (pp.blind_pdmm(Op, y, oversampling=factor) for factor in (1, 2))
    assert fine.x.shape == (70, 70) and fine.deviance < 1.5 < 3 < coarse.deviance
    fit = pp.goodness_of_fit(fine.Op, fine.x, y, detector=fine.detector, draws=0)
    assert fit.deviance == pytest.approx(fine.deviance, rel=1e-6)


def leds(shifts, radius):
    pupil = 1.0 * (np.hypot(*np.mgrid[-16:16, -16:16]) <= radius)
    return pp.FourierPtychography(pupil, shifts, (80, 80))


@pytest.mark.slow
@pytest.mark.parametrize(("turn", "radius"), [(-0.06, 10), (0, 8.8)])
def test_an_led_board_and_an_aperture(turn, radius):
    picture = scipy.ndimage.gaussian_filter(pp.datasets.camera(80), 0.7)
    x, believed = 30 * (0.6 + 0.4 * picture.T) * np.exp(1j * picture), 5.5 * np.mgrid[-3:4, -3:4]
    true = ((believed[0] + 1j * believed[1]) * np.exp(1j * turn) + 30 * turn * (1 - 1j)).ravel()
    true, believed = np.c_[true.real, true.imag], believed.reshape(2, -1).T
    y = pp.simulate_counts(leds(true, radius), x, rng=0)
    result = pp.blind_pdmm(leds(believed, 10), y, refine="positions" if turn else "aperture")
    told = pp.blind_pdmm(leds(true, radius), y)
    assert error_of_middle(result.x, x, 8) < 2 * error_of_middle(told.x, x, 8)
    assert abs(result.positions - true).mean() < 0.25
    assert result.refined.get("aperture", 10) == pytest.approx(radius, abs=0.3)


@pytest.mark.slow
def test_the_dark_field_mends_a_turn_and_a_scale_that_the_bright_field_has_missed(monkeypatch):
    monkeypatch.setattr(
        "pylops_pdmm._instruments.ptychography.fourier.board._fitted_board", lambda _: None
    )
    picture = scipy.ndimage.gaussian_filter(pp.datasets.camera(96), 0.7)
    x, believed = 30 * (0.6 + 0.4 * picture) * np.exp(1j * picture.T), 6 * np.mgrid[-4:5, -4:5]
    true = ((believed[0] + 1j * believed[1]) * (1.04 + 0.04j)).ravel()
    true, believed = np.c_[true.real, true.imag], believed.reshape(2, -1).T
    pupil = 1.0 * (np.hypot(*np.mgrid[-16:16, -16:16]) <= 10)
    y = pp.simulate_counts(pp.FourierPtychography(pupil, true, x.shape), x, rng=0)
    result = pp.blind_pdmm(pp.FourierPtychography(pupil, believed, x.shape), y, refine="positions")
    assert error_of_middle(result.x, x, 8) < 0.05 and abs(result.positions - true).mean() < 0.2


@pytest.mark.parametrize("name", ["aperture", "distances", "focus"])
def test_a_name_that_the_scan_lacks_is_refused(name):
    scan = FarField()
    with pytest.raises(ValueError, match=name):
        scan.solve(scan.mean(), refine=name)


def test_auto_names_a_flipped_axis_and_explains_it_by_nothing_else():
    scan = FarField()
    mean, scan.positions = scan.mean(), scan.positions * (1, -1) + (0, 46)
    result = scan.solve(mean, refine="auto", niter=40)
    assert "flipped or swapped" in result.message
    assert not result.refined and result.probe.ndim == 2 and result.background == 0


def test_auto_takes_nothing_from_a_dim_scan_beside_a_background_pattern():
    scan = FarField(seed=3)
    result = scan.solve(scan.mean() / 100 + 0.05, refine="auto", background="pattern", niter=70)
    assert "took" not in result.message and not result.refined


@pytest.mark.parametrize("seed", range(2))
def test_good_frames_under_a_strong_scatterer_are_kept(seed):
    scan = FarField(seed)
    scan.x[30:38, 30:38] *= np.exp(2j * np.pi * scan.rng.random((8, 8)))
    assert not scan.solve(scan.mean(), refine="outliers", niter=100).refined["outliers"].any()


@pytest.mark.parametrize("fault", ["descan", "defocus"])
def test_auto_does_not_take_another_fault_for_a_flipped_axis(fault):
    scan = FarField()
    mean = descanned(scan, 2)[1] if fault == "descan" else scan.mean(beam(-22))
    assert "flipped" not in scan.solve(mean, refine="auto", niter=12).message


@pytest.mark.slow
def test_auto_takes_nothing_from_a_good_led_array():
    pupil, shifts, x = led_array()
    Op = pp.FourierPtychography(pupil, shifts, x.shape)
    result = pp.blind_pdmm(Op, pp.simulate_counts(Op, x, rng=0), refine="auto", niter=50, modes=1)
    assert not result.refined


@pytest.mark.slow
def test_positions_that_cannot_be_found_are_named_and_nothing_is_taken_in_their_place():
    scan = FarField()
    mean, scan.positions = (
        scan.mean(),
        (scan.positions + 3 * scan.rng.normal(size=(100, 2))).clip(0, 46),
    )
    result = scan.solve(mean, refine="auto", niter=90)
    assert list(result.refined) == ["positions"] and result.probe.shape == (24, 24)
    assert "too far off" in result.message
