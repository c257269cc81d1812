"""Modes, positions, brightness and background of a scan are found."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.special
from reference import led_array, never_rises
from simulators import FarField, beam, moved

import pylops_pdmm as pp

EVERYTHING = {"background": "pattern", "refine": ("positions", "brightness")}
NEAR = pp.Fresnel((24, 24), 6, wavelength=1, pixel_size=1)


class Scan:
    """100 frames of 24 x 24, of a 70 x 70 object."""

    def __init__(self, near=False):
        self.rng = rng = np.random.default_rng(1)
        picture = scipy.ndimage.gaussian_filter(pp.datasets.camera(70), 0.7)
        self.x = (0.7 + 0.3 * picture.T) * np.exp(1.5j * picture)
        self.positions = np.mgrid[5:42:4, 5:42:4].reshape(2, -1).T + rng.uniform(-1, 1, (100, 2))
        self.optics = {"propagator": NEAR} if near else {}
        speckle = scipy.ndimage.gaussian_filter(rng.normal(size=(24, 24)), 1.5, mode="wrap")
        self.probe = 30 * np.exp(4j * speckle) if near else beam(22)

    def operator(self, probe=None, positions=None):
        probe = self.probe if probe is None else probe
        positions = self.positions if positions is None else positions
        return pp.Ptychography(probe, positions, (70, 70), **self.optics)

    def mean(self, probe=None, positions=None):
        return abs(self.operator(probe, positions) @ self.x) ** 2

    def solve(self, mean, probe=None, **options):
        result = pp.blind_pdmm(self.operator(probe), self.rng.poisson(mean), **options)
        assert never_rises(result)
        return result

    def error(self, result):
        """Of the middle's magnitude, which a phase ramp does not change."""
        found, truth = (abs(image[24:46, 24:46]) for image in (result.x, self.x))
        return pp.nrmse(found * truth.mean() / found.mean(), truth)


@pytest.mark.parametrize("near", [False, True])
def test_positions_are_found_and_keep_their_mean(near):
    scan = Scan(near)
    moves = scan.rng.normal(0, 0.7, (100, 2))
    moves[44] = 2.5, -2
    moves -= moves.mean(axis=0)
    result = scan.solve(scan.mean(positions=scan.positions + moves), refine=("positions",))
    assert np.median(abs(result.moves - moves)) < 0.15  # Blank regions say little of a position.
    np.testing.assert_allclose(result.moves[44], moves[44], atol=0.3)
    np.testing.assert_allclose(result.moves.mean(axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(result.positions, scan.positions + result.moves)
    assert result.deviance < 1.15 * result.expected


def test_patches_that_have_slipped_by_a_pixel_come_back():
    scan = Scan()
    x0, slips = scan.x.copy(), np.zeros((100, 2))
    x0[:27], slips[:30, 0] = np.roll(scan.x, 1, 0)[:27], 1
    x0[43:], slips[70:, 0] = np.roll(scan.x, -1, 0)[43:], -1
    windows = [moved(scan.x, -position)[:24, :24] for position in scan.positions]
    y = scan.rng.poisson(abs(np.fft.fft2(beam(30) * windows, norm="ortho")) ** 2)
    Op = scan.operator(beam(30), scan.positions + slips)
    result = pp.blind_pdmm(Op, y, x0=x0, refine=("positions",))
    left = (result.positions - scan.positions)[:, 0]
    assert never_rises(result)
    assert abs(np.median(left[:30]) - np.median(left[70:])) < 0.3
    assert result.deviance < 1.04 * result.expected


@pytest.mark.parametrize("option", ["penalty", "magnitude", "binning", "modes"])
def test_positions_go_with_other_options(option):
    scan = Scan()
    moves = scan.rng.normal(0, 0.5, (100, 2))
    moves -= moves.mean(axis=0)
    windows = [moved(scan.x, -position)[:24, :24] for position in scan.positions + moves]
    mean = abs(np.fft.fft2(scan.probe * windows, norm="ortho")) ** 2
    options = {
        "penalty": {"reg": pp.TV(1.0)},
        "magnitude": {"magnitude": (None, 1)},
        "binning": {"detector": pp.Detector(response=pp.Binning(mean.shape, (1, 1, 2)))},
        "modes": {"modes": 2},
    }[option]
    if option == "binning":
        mean = mean.reshape(100, 24, 12, 2).sum(axis=-1)
    y = scan.rng.poisson(mean)
    result = pp.blind_pdmm(scan.operator(), y, refine=("positions",), niter=30, **options)
    assert never_rises(result)
    assert np.median(abs(result.moves - moves)) < 0.6 * np.median(abs(moves))
    options.pop("modes", None)
    again = pp.pdmm(result.Op, y, result.x, 0, **options)
    assert again.cost[0] == pytest.approx(result.cost[-1], rel=1e-4)


def test_flicker_and_empty_frames_do_no_harm():
    scan = Scan()
    brightness = 1 + 0.1 * scan.rng.normal(size=100)
    brightness[[3, 45, 56]] = 0
    result = scan.solve(brightness[:, None, None] * scan.mean(), refine=("brightness",))
    lit = brightness > 0
    ratios = np.log(result.brightness[lit] / brightness[lit])
    plane = np.column_stack([np.ones(lit.sum()), scan.positions[lit]])  # A trend cannot be known.
    assert abs(ratios - plane @ np.linalg.lstsq(plane, ratios)[0]).max() < 0.02
    assert result.brightness[[3, 45, 56]].max() < 1e-3
    assert scan.error(result) < 1.4 * scan.error(scan.solve(scan.mean()))


def test_modes_are_found_orthogonal_and_in_order():
    scan = Scan()
    modes = np.array([0.9 * scan.probe, 0.44 * np.roll(scan.probe, 3, 1)])
    result = scan.solve(scan.mean(modes).sum(axis=1), modes=2)
    found, true = result.probe.reshape(2, -1), np.linalg.svd(modes.reshape(2, -1))[1] ** 2
    overlaps = abs(found @ found.conj().T)
    assert overlaps[0, 1] < 1e-6 * overlaps[0, 0]
    np.testing.assert_allclose(overlaps.diagonal() / overlaps.trace(), true / true.sum(), atol=0.03)


@pytest.mark.parametrize("background", ["auto", "pattern"])
def test_the_object_does_not_absorb_stray_light(background):
    scan = Scan()
    stray = np.full((24, 24), 3.0) + (background == "pattern") * np.linspace(-2, 2, 24)
    result = scan.solve(scan.mean() + stray, background=background)
    dark = scan.mean().mean(axis=0) < 3
    assert np.mean((result.background - stray)[dark]) == pytest.approx(0, abs=0.35)


@pytest.mark.parametrize("reg", [None, pp.TV(3.0)])
def test_the_refined_operator_gives_the_fit_and_goes_on(reg):
    scan = Scan()
    y = scan.rng.poisson(
        scan.mean(positions=scan.positions + scan.rng.normal(0, 0.3, (100, 2))) + 1
    )
    result = pp.blind_pdmm(scan.operator(), y, niter=60, modes=2, reg=reg, **EVERYTHING)
    assert never_rises(result)
    mean = (abs(result.Op @ result.x) ** 2).sum(axis=1) + result.background
    deviance = 2 * scipy.special.kl_div(y, mean).mean()
    assert result.deviance == pytest.approx(deviance, rel=1e-6)
    fit = pp.goodness_of_fit(result.Op, result.x, y, result.background, draws=0)
    assert fit.deviance == pytest.approx(deviance, rel=1e-6)
    lit = result.illumination > 0.3 * result.illumination.max()
    bound = pp.cramer_rao(result.Op, result.x, result.background, support=lit, accuracy=0.5)
    assert (bound[lit] > 0).all() and np.median(bound[lit]) < 0.01
    for solver in (pp.pdmm, pp.blind_pdmm):
        again = solver(result.Op, y, result.x, niter=3, background=result.background, reg=reg)
        assert again.cost[-1] < 1.001 * result.cost[-1]


@pytest.mark.slow
def test_led_positions_and_brightness():
    rng = np.random.default_rng(0)
    pupil, shifts, x = led_array(fractional=True)
    moves, brightness = rng.normal(0, 0.15, shifts.shape), rng.uniform(0.8, 1.2, (49, 1, 1))
    y = rng.poisson(
        brightness * abs(pp.FourierPtychography(3 * pupil, shifts + moves, x.shape) @ x) ** 2
    )
    Op, bright = pp.FourierPtychography(pupil, shifts, x.shape), np.hypot(*shifts.T) < 6.5
    result = pp.blind_pdmm(Op, y, refine=("positions", "brightness"))
    assert never_rises(result)
    assert result.deviance < 0.6 * pp.blind_pdmm(Op, y).deviance
    assert np.std((result.moves - moves)[bright]) < np.std(moves[bright])
    assert np.corrcoef(result.brightness[bright], brightness.ravel()[bright])[0, 1] > 0.8


def test_the_near_field_is_a_window_under_the_probe_propagated():
    scan = Scan(near=True)
    frames = scan.operator(positions=[[3, 7], [20, 11]]) @ scan.x
    np.testing.assert_allclose(frames[1], np.squeeze(NEAR @ (scan.probe * scan.x[20:44, 11:35])))


@pytest.mark.parametrize("near", [False, True])
def test_a_guessed_probe_is_as_good_a_start_as_the_true_one(near):
    scan = Scan(near)
    probe = pp.guess_probe(scan.rng.poisson(scan.mean()), scan.positions, **scan.optics)
    assert scan.solve(scan.mean(), probe).deviance < 1.1 * scan.solve(scan.mean()).deviance


def test_mistakes_of_geometry_are_named():
    scan = Scan()
    y = scan.rng.poisson(scan.mean())
    with pytest.warns(UserWarning, match="off centre by 4.. rows"):
        pp.blind_pdmm(scan.operator(), np.roll(y, 4, axis=1), niter=1)
    raster = np.mgrid[5:42:4, 5:42:4].reshape(2, -1).T
    with pytest.warns(UserWarning, match="perfect raster"):
        pp.blind_pdmm(scan.operator(positions=raster), y, niter=1)
    advice = str(pp.goodness_of_fit(scan.operator(), scan.x, y.swapaxes(1, 2), draws=0))
    assert "transposed" in advice and "sign" in advice


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"refine": ("angles",)}, "refine"),
        ({"modes": 0}, "modes"),
        ({"probe_support": np.ones((3, 3))}, "probe_support"),
    ],
)
def test_bad_options_are_named(options, word):
    scan = Scan()
    with pytest.raises(ValueError, match=word):
        scan.solve(scan.mean(), **options)


def test_one_call_draws_the_result():
    scan = Scan()
    result = scan.solve(scan.mean(), niter=8, modes=2, refine=("positions",))
    axes = pp.plotting.scan(result)
    assert set(axes) == {"phase", "magnitude", "mode 1", "mode 2", "positions"}
    share = np.linalg.norm(result.probe[0]) ** 2 / np.linalg.norm(result.probe) ** 2
    assert f"{share:.1%}" in axes["mode 1"].get_title()


@pytest.mark.parametrize("refine", ["positions", "auto"])
def test_positions_are_found_in_counts_from_the_operator_itself(refine, tmp_path):
    """It moves the probe in windows of whole pixels, which at many photons is another model."""
    scan, rng = FarField(whole=False), np.random.default_rng(0)
    x = np.exp(1.2j * pp.datasets.camera(70))
    true = pp.Ptychography(8 * scan.probe, scan.positions, (70, 70), fftshift=True)
    y, errors = pp.simulate_counts(true, x, rng=rng), rng.normal(0, 0.5, (100, 2))
    Op = pp.Ptychography(scan.probe, scan.positions + errors - errors.mean(0), (70, 70), True)
    for niter in (65, 200):
        result = pp.blind_pdmm(Op, y, niter=niter, refine=refine, checkpoint=tmp_path / "run.h5")
    assert never_rises(result) and result.deviance < 2  # Sliding windows alone leave 10.
    assert (result.positions - scan.positions).std() < 0.1
    again = pp.blind_pdmm(Op, y, result, 1, refine=refine)
    assert again.cost[-1] <= result.cost[-1]
