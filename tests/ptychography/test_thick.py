"""Slices and 4D-STEM, on counts from simulators that share no code with the solver."""

import dask.array
import h5py
import numpy as np
import pytest
import scipy.ndimage
from numpy.fft import fft2, fftfreq, fftshift, ifft2
from reference import error_of_middle, measured
from simulators import Crystal, FarField, free_space

import pylops_pdmm as pp
from pylops_pdmm.__main__ import main

GAP = pp.Fresnel((24, 24), 20, 1, 1)


def two_layers():
    scan = FarField()
    texture = scipy.ndimage.gaussian_filter(scan.rng.normal(size=(70, 70)), 1.2)
    layers = np.exp(1j * np.array([np.angle(scan.x), 0.3 * texture / texture.std()]))
    first, second = (scan.windows(x=layer) for layer in layers)
    waves = second * free_space(3 * scan.probe * first, 20)
    return scan, layers, abs(fftshift(fft2(waves, norm="ortho"), (1, 2))) ** 2


def test_two_layers_are_told_apart_and_drawn():
    scan, layers, mean = two_layers()
    y = scan.rng.poisson(mean)
    result = pp.blind_pdmm(scan.operator(), y, niter=300, slices=GAP)
    assert result.deviance < result.expected
    assert max(error_of_middle(*pair, 22) for pair in zip(result.x, layers, strict=True)) < 0.02
    assert pp.goodness_of_fit(result.Op, result.x, y, draws=0)
    assert {"phase", "slice 1", "slice 2"} < pp.plotting.scan(result).keys()
    for call in (pp.admm, pp.spectral_init, lambda Op, y: Op.H @ y):
        with pytest.raises(ValueError, match="slices"):
            call(result.Op, y)


def test_the_gap_is_found():
    scan, _, mean = two_layers()
    result = scan.solve(mean, niter=300, slices=pp.Fresnel((24, 24), 17, 1, 1), refine="distances")
    assert result.refined["distances"] == pytest.approx([20], rel=0.03)


def test_the_slices_of_a_thin_sample_stay_alike_where_the_counts_say_nothing():
    scan = FarField()
    result = scan.solve(scan.mean(), niter=60, slices=pp.Fresnel((24, 24), [0.01] * 2, 1, 1))
    assert abs(np.diff(result.x, axis=0)).max() < 0.02
    assert error_of_middle(result.x.prod(axis=0), scan.x, 22) < 0.03


@pytest.mark.parametrize(
    "options",
    [
        {"modes": 2, "background": "pattern", "refine": ("positions", "brightness", "outliers")},
        {"refine": ("centres", "variation"), "reg": pp.TV(1.0), "magnitude": (None, 1.5)},
        {"oversampling": 2, "x0": np.ones((70, 70))},
    ],
)
def test_slices_go_with_other_options_and_with_a_checkpoint(options, tmp_path):
    scan, _, mean = two_layers()
    given = {
        "y": scan.rng.poisson(mean),
        "slices": GAP,
        "checkpoint": tmp_path / "run.h5",
        **options,
    }
    first, last = (pp.blind_pdmm(scan.operator(), niter=niter, **given) for niter in (13, 22))
    assert last.cost[13] == first.cost[13] and last.deviance < 0.9 * first.deviance
    back = pp.load(tmp_path / "run.h5")
    np.testing.assert_allclose(back.Op @ back.x, last.Op @ last.x)


@pytest.mark.slow
def test_a_thick_crystal_needs_its_slices():
    crystal = Crystal(24, peak=0.4)
    scan = crystal.scan(crystal.counts(20, size=14), rotation=0.0)
    Op, slices = scan.far_field(), scan.slices(24 * 3.9e-10, 6)
    thin, thick = (pp.blind_pdmm(Op, scan.counts, niter=40, slices=s) for s in (None, slices))
    assert thick.deviance < 0.5 * thin.deviance
    assert crystal.agreement(thick) > 0.95 > crystal.agreement(thin)


@pytest.mark.slow
@pytest.mark.parametrize(("degrees", "mirror", "defocus"), [(37, False, 30), (-150, True, -25)])
def test_the_geometry_is_found_and_printed(degrees, mirror, defocus, capsys):
    crystal = Crystal(3, peak=0.3)
    y = crystal.counts(defocus, np.deg2rad(degrees), mirror, off=(2, -1))
    scan = crystal.scan(dask.array.from_array(y, (4, 16, 64, 64)) if mirror else y)
    assert np.rad2deg(scan.rotation) == pytest.approx(degrees, abs=1) and scan.mirrored == mirror
    np.testing.assert_allclose(1e10 * scan.positions, crystal.positions, atol=0.15)
    np.testing.assert_allclose(scan.centre, (34, 31), atol=0.05)
    assert 1e10 * scan.defocus == pytest.approx(defocus - 4, abs=8)
    assert 1e10 * scan.wavelength == pytest.approx(crystal.WAVELENGTH, rel=1e-4)
    assert "mrad" in capsys.readouterr().out
    assert crystal.agreement(pp.blind_pdmm(scan.far_field(), scan.counts, niter=20)) > 0.9


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"voltage": 300}, "volts"),
        ({"aperture": 25}, "radians"),
        ({"step": 0.6}, "metres"),
        ({"rotation": 37}, "radians"),
        ({"defocus": -6}, "metres"),
        ({"y": np.ones((9, 8, 8))}, "shape"),
        ({}, "no bright disc"),
    ],
)
def test_numbers_in_the_fields_own_units_are_caught(change, words):
    given = {"y": np.ones((3, 3, 8, 8)), "voltage": 8e4, "step": 6e-11, "aperture": 0.025}
    with pytest.raises(ValueError, match=words):
        pp.stem_scan(**given | change)


def test_an_astigmatic_probe_is_guessed():
    scan = FarField()
    v, u = np.meshgrid(*2 * [fftfreq(24)], indexing="ij")
    spectrum = fft2(scan.probe) * np.exp(-1j * np.pi * (-12 * (u * u + v * v) + 50 * u * v))
    guess = pp.guess_probe(
        scan.rng.poisson(scan.mean(ifft2(spectrum))), scan.positions, fftshift=True
    )
    overlap = abs(np.vdot(fft2(guess), spectrum)) / np.linalg.norm(fft2(guess))
    assert overlap > 0.85 * np.linalg.norm(spectrum)


def test_a_monolayer_from_the_shell(tmp_path, capsys):
    y = np.load(measured("mos2.npz"))["counts"][:12, :12]
    with h5py.File(tmp_path / "stem.h5", "w") as file:
        file["a/counts"] = file["a/other"] = y
    flags = [
        str(tmp_path / "stem.h5"),
        "--voltage",
        "80kV",
        "--step",
        "0.6A",
        "--aperture",
        "25mrad",
    ]
    with pytest.raises(SystemExit):
        main(["info", *flags])
    assert "a/counts, a/other" in capsys.readouterr().err
    flags += ["--dataset", "a/counts", "--defocus", "6nm", "--rotation", "0deg"]
    flags += ["--thickness", "6A", "--slices", "2", "--refine", "none", "--iterations", "15"]
    main(["scan", *flags, "--output", str(tmp_path / "out.h5")])
    result = pp.load(tmp_path / "out.h5")
    assert len(result.x) == 2 and result.deviance < 1.1 * result.expected


@pytest.fixture(scope="module")
def thin():
    crystal = Crystal(3, peak=0.3)
    return crystal, crystal.counts(30, np.deg2rad(37), size=13)


@pytest.mark.slow
def test_hot_pixels_and_an_offset_move_nothing(thin):
    crystal, y = thin
    y = 3.0 * y + 100
    y[..., 5, 9], y[..., 30, 33], y[3, 4, 50, 50] = 9e4, np.nan, 5e6
    with pytest.warns(UserWarning, match=r"2 hot pixels, the first at \(5, 9\)"):
        scan = crystal.scan(y, detector=pp.Detector(3, 100), valid=np.arange(64) > 0)
    assert np.rad2deg(scan.rotation) == pytest.approx(37, abs=1)
    assert np.count_nonzero(~scan.valid) == 64 + 3
    scan = scan.crop(48)
    result = pp.blind_pdmm(scan.far_field(), scan.counts, niter=20, valid=scan.valid)
    assert crystal.agreement(result) > 0.9


@pytest.mark.filterwarnings("ignore:Atoms")
@pytest.mark.parametrize("fault", ["flyback", "rows for columns", "snake"])
def test_a_raster_that_is_folded_wrongly_is_named(thin, fault):
    crystal, y = thin
    y = {
        "flyback": y.reshape(-1, 64, 64)[:144].reshape(12, 12, 64, 64),
        "rows for columns": y[:9].reshape(13, 9, 64, 64),
        "snake": np.where(np.arange(13)[:, None, None, None] % 2, y[:, ::-1], y),
    }[fault]
    with pytest.warns(UserWarning, match="raster looks wrongly folded"):
        crystal.scan(y[..., 12:52, 12:52], rotation=0.0, defocus=3e-9)


def test_an_aborted_raster_with_oblong_pixels(thin, tmp_path):
    crystal, y = thin
    with h5py.File(tmp_path / "stem.h5", "w") as file:
        stored = file.create_dataset("y", (13, 13, 32, 64), "u2", chunks=(1, 1, 32, 64))
        stored[:11] = y[:11].reshape(11, 13, 32, 2, 64).sum(axis=3)
        with pytest.warns(UserWarning, match="26 of 169 frames were never written"):
            scan = crystal.scan(stored)
        assert scan.pixel_size == pytest.approx([2.524e-3, 1.262e-3], rel=0.02)
        assert np.rad2deg(scan.rotation) == pytest.approx(37, abs=1.5)
        assert crystal.agreement(pp.blind_pdmm(scan.far_field(), scan.counts, niter=20)) > 0.9


@pytest.mark.slow
def test_slices_tell_the_half_turn_of_a_heavy_crystal(monkeypatch):
    crystal = Crystal(31, peak=0.8)
    y = crystal.counts(-100, np.deg2rad(170), size=10)
    monkeypatch.setattr("scipy.ndimage.gaussian_filter", None)  # The skew is not to be asked.
    assert np.rad2deg(crystal.scan(y).rotation) == pytest.approx(170, abs=3)
