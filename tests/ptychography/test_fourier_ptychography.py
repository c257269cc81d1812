import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from reference import led_array, never_rises, noise

import pylops_pdmm as pp


@pytest.mark.parametrize(
    ("dims", "frame"), [((24, 24), (8, 8)), ((25, 30), (9, 12)), ((32, 21), (16, 7))]
)
@pytest.mark.parametrize(("dtype", "tolerance"), [("complex128", 1e-10), ("complex64", 2e-4)])
def test_it_matches_its_formula(dims, frame, dtype, tolerance):
    rng, shifts = np.random.default_rng(0), [(0, 0), (3, -2), (-7, 6)]
    pupil, x = noise(rng, *frame), noise(rng, *dims)
    Op = 2 * pp.FourierPtychography(pupil, shifts, dims, dtype)
    window = tuple(
        slice(n // 2 - m // 2, n // 2 - m // 2 + m) for n, m in zip(dims, frame, strict=True)
    )
    for shift, found in zip(shifts, Op @ x, strict=True):
        wave = np.exp(2j * np.pi * np.tensordot(np.divide(shift, dims), np.indices(dims), 1))
        X = np.fft.fftshift(np.fft.fft2(x * wave, norm="ortho"))
        expected = 2 * np.fft.ifft2(np.fft.ifftshift(pupil * X[window]), norm="ortho")
        assert_allclose(found, expected, atol=tolerance)
    assert pylops.utils.dottest(Op, complexflag=3, rtol=100 * tolerance)


def test_a_fractional_shift_is_a_tilt_away_from_the_edges():
    v, u = np.mgrid[-24:24, -24:24]
    x, pupil = np.exp(-(u * u + v * v) / 20), np.exp(-(np.hypot(u, v)[8:40, 8:40] ** 2) / 30)
    x, shift = np.fft.ifftshift(x), np.array([2.4, -1.3])
    tilted = x * np.fft.ifftshift(np.exp(2j * np.pi * (shift[0] * v + shift[1] * u) / 48))
    found, straight = (pp.FourierPtychography(pupil, [s], (48, 48)) for s in (shift, (0, 0)))
    assert pp.nrmse(abs(found @ x), abs(straight @ tilted)) < 0.01


def test_shifts_that_leave_the_spectrum_give_the_size_needed():
    with pytest.raises(ValueError, match=r"need dims=\(26, 14\)"):
        pp.FourierPtychography(np.ones((8, 8)), [(9, 0), (0, -2.5)], (24, 24))
    pp.FourierPtychography(np.ones((8, 8)), [(9, 0), (0, -2.5)], (26, 14))


@pytest.mark.parametrize(
    "solve", [pp.pdmm, pp.wirtinger_flow, pp.quadratic_mm, pp.admm, pp.gerchberg_saxton]
)
@pytest.mark.parametrize("fractional", [False, True])
def test_every_solver_and_a_detector(solve, fractional):
    pupil, shifts, x = led_array(fractional)
    Op, camera = pp.FourierPtychography(pupil, shifts, x.shape), pp.Detector(2, 5, 1)
    result = solve(Op, pp.simulate_counts(Op, x, rng=0, detector=camera), niter=40, detector=camera)
    assert pp.nrmse(result.x, x) < 0.04


@pytest.mark.parametrize(
    "options",
    [
        {"reg": pp.TV("auto")},
        {"magnitude": (None, 1)},
        {"accelerate": False},
        {"support": np.ones((48, 48))},
    ],
)
def test_priors_act_on_the_image(options):
    pupil, shifts, x = led_array()
    Op = pp.FourierPtychography(pupil, shifts, x.shape)
    result = pp.pdmm(Op, pp.simulate_counts(Op, x, rng=0), niter=60, **options)
    assert never_rises(result)
    assert pp.nrmse(result.x, x) < 0.03


@pytest.mark.parametrize("reg", [None, pp.TV(3.0)])
@pytest.mark.parametrize("fractional", [False, True])
def test_the_pupil_is_refined_inside_its_aperture(reg, fractional):
    pupil, shifts, x = led_array(fractional)
    v, u = np.mgrid[-8:8, -8:8] / 6
    aberrated = pupil * np.exp(1j * (0.9 * (u * u - v * v) + 0.5 * u * v))
    y = pp.simulate_counts(pp.FourierPtychography(aberrated, shifts, x.shape), x, rng=0)
    assert y.mean(axis=(1, 2)).min() < 1e-3 * y.mean(axis=(1, 2)).max()
    Op = pp.FourierPtychography(pupil != 0, shifts, x.shape)
    start, result = (pp.blind_pdmm(Op, y, niter=n, reg=reg) for n in (0, 150))
    assert np.corrcoef(abs(start.x[::3, ::3]).ravel(), np.sqrt(y[24]).ravel())[0, 1] > 0.8
    assert never_rises(result)
    assert not result.probe[pupil == 0].any()
    assert pp.nrmse(result.x / abs(result.x).mean(), x / abs(x).mean()) < 0.04
    assert pp.nrmse(result.probe / abs(result.probe).mean(), aberrated / abs(pupil).mean()) < 0.13


MICROSCOPE = {"height": 0.1, "wavelength": 5e-7, "aperture": 0.1, "pixel_size": 6e-6}


def test_an_led_tilts_the_light_towards_the_axis():
    """The field is 24 um wide, so an LED at a sine of 1/12 makes four cycles across it."""
    leds = [(0, 0), (0.1 / np.sqrt(143), 0)]
    Op = pp.FourierPtychography.from_geometry(leds, frame=16, magnification=4, **MICROSCOPE)
    pupil = np.hypot(*np.mgrid[-8:8, -8:8]) <= 4.8
    x = np.random.default_rng(0).random(Op.dims)
    expected = pp.FourierPtychography(pupil, [(0, 0), (-4, 0)], Op.dims) @ x
    np.testing.assert_allclose(Op @ x, expected, atol=1e-9)
    result = pp.blind_pdmm(Op, pp.simulate_counts(Op, 30 * x, rng=0), niter=1)
    np.testing.assert_allclose(result.pixel_size, 24e-6 / Op.dims[0])


def test_leds_in_millimetres_are_refused():
    with pytest.raises(ValueError, match="in metres"):
        pp.FourierPtychography.from_geometry(
            [(4, 0), (8, 4)], frame=16, magnification=4, **MICROSCOPE
        )


@pytest.mark.parametrize("seed", range(2))
def test_a_strongly_aberrated_pupil_is_found(seed):
    clear, shifts, x = led_array()
    v, u = np.mgrid[-8:8, -8:8] / 6.5
    pupil = clear * np.exp(1j * (3 * (u * u - v * v) + 2 * u * v + u * (3 * (u * u + v * v) - 2)))
    y = pp.simulate_counts(pp.FourierPtychography(pupil, shifts, x.shape), x, rng=seed)
    found, told = (
        pp.blind_pdmm(pp.FourierPtychography(start, shifts, x.shape), y, niter=60).cost[-1]
        for start in (clear, pupil)
    )
    assert found < 1.05 * told
