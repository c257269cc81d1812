"""What NeXus and an Eiger say of the detector, in one file and in a series."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pylops_pdmm as pp

FRAMES = np.random.default_rng(0).poisson(40, (12, 8, 8)).astype("u4")
MOVES = 1e-7 * np.arange(24.0).reshape(12, 2) ** 1.1
OPTICS = {"energy": "12.4 keV", "pixel_size": "75um"}


def nexus(path, others=(), **detectors):
    with h5py.File(path, "w") as file:
        for name, fields in detectors.items():
            group = file.create_group(f"entry/instrument/{name}")
            group.attrs["NX_class"] = "NXdetector"
            group.update(fields)
        file.update(others)
    return path


def read(frames, positions=MOVES, **given):
    return pp.read_scan(frames, positions, **OPTICS | given)


def marked(*place, shape=(8, 8)):
    mask = np.zeros(shape, "u4")
    mask[place] = 4
    return mask


def series(folder, *changes):
    for k, change in enumerate(changes):
        own = {"data": FRAMES[6 * k : 6 * k + 6], "distance": 2.0, "data_dark": np.ones((8, 8))}
        nexus(folder / f"run[1]_{k}.nxs", eiger=own | change)
    return folder / "run[1]_*.nxs"


def test_a_series_keeps_its_masks_its_dark_frame_and_its_distance(tmp_path):
    scan = read(series(tmp_path, {"pixel_mask": marked(1, 2)}, {"pixel_mask_2": marked(3, 4)}))
    assert_array_equal(scan.counts, FRAMES)
    assert np.argwhere(~scan.valid).tolist() == [[1, 2], [3, 4]]
    assert scan.distance == 2 and (scan.dark == 1).all()


def test_masks_for_each_frame_are_joined_and_added(tmp_path):
    both = [
        {
            "pixel_mask": marked(k, 1, 2, shape=(6, 8, 8)),
            "pixel_mask_7": marked(5, 0, 0, shape=(6, 8, 8)),
        }
        for k in (0, 2)
    ]
    bad = np.argwhere(~read(series(tmp_path, *both)).valid[:]).tolist()
    assert bad == [[0, 1, 2], [5, 0, 0], [8, 1, 2], [11, 0, 0]]


def test_a_series_that_changes_is_not_passed_over(tmp_path):
    with pytest.raises(ValueError, match="another distance"):
        read(series(tmp_path, {}, {"distance": 3.0}))
    (other := tmp_path / "other").mkdir()
    with pytest.warns(UserWarning, match="different dark frames"):
        assert (read(series(other, {}, {"data_dark": np.full((8, 8), 3)})).dark == 2).all()


@pytest.mark.parametrize("rows", [slice(None), slice(3, None)], ids=["all frames", "exposures"])
def test_image_key_tells_darks_and_flats_from_exposures(tmp_path, rows):
    fields = {"data": FRAMES, "image_key": [2, 2, 1] + 9 * [0]}
    scan = read(nexus(tmp_path / "a.nxs", eiger=fields), MOVES[rows], distance=2)
    assert_array_equal(scan.counts, FRAMES[3:])
    assert_allclose(scan.positions, MOVES[3:, ::-1])
    assert_allclose(scan.dark, FRAMES[:2].mean(axis=0))


def test_only_the_detector_that_recorded_the_frames_is_read(tmp_path):
    spectra, frames = {"data": np.ones((12, 99)), "distance": 0.02}, {"entry/data/data": FRAMES}
    with pytest.raises(ValueError, match="must be given: distance="):
        read(nexus(tmp_path / "a.nxs", frames, other=spectra))
    assert (
        read(nexus(tmp_path / "b.nxs", frames, other=spectra, eiger={"distance": 2})).distance == 2
    )
    with pytest.warns(UserWarning, match="nothing is read of either"):
        read(
            nexus(tmp_path / "c.nxs", frames, one={"distance": 1}, two={"distance": 2}), distance=3
        )


def test_a_detector_in_another_file(tmp_path):
    nexus(tmp_path / "a.nxs", eiger={"data": FRAMES, "distance": 2, "pixel_mask": marked(0, 0)})
    link = {"entry/instrument/eiger": h5py.ExternalLink("a.nxs", "entry/instrument/eiger")}
    scan = read(nexus(tmp_path / "b.nxs", link))
    assert scan.distance == 2 and not scan.valid[0, 0]


def test_the_limits_of_the_detector(tmp_path):
    limits = {"underload_value": 30, "detectorSpecific/countrate_correction_count_cutoff": 55}
    scan = read(nexus(tmp_path / "a.nxs", eiger={"data": FRAMES, **limits}), distance=2)
    assert_array_equal(scan.valid[:], FRAMES >= 30)
    assert scan.detector.saturation == 55


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"flatfield": np.ones((8, 8)), "flatfield_applied": False}, "not been applied"),
        ({"count_time": np.linspace(1, 2, 12)}, "brightness"),
    ],
)
def test_what_cannot_be_used_is_said(tmp_path, fields, words):
    with pytest.warns(UserWarning, match=words):
        read(nexus(tmp_path / "a.nxs", eiger={"data": FRAMES, **fields}), distance=2)


@pytest.mark.parametrize("dtype", ["u2", "u4"])
@pytest.mark.parametrize("factor", [1, 2])
def test_a_pixel_that_overflows_once_is_left_out(tmp_path, dtype, factor):
    frames = FRAMES.astype(dtype)
    frames[5, 3, 3] = np.iinfo(dtype).max
    scan = read(nexus(tmp_path / "a.nxs", eiger={"data": frames}), distance=2).bin(factor)
    with pytest.warns(UserWarning, match="1 counts .* left out"):
        result = pp.pdmm(pp.MaskedFFT(np.ones(scan.counts.shape)), scan.counts, niter=5)
    assert result.deviance < 2


@pytest.mark.parametrize("inner", ["", "::/frame"])
def test_one_frame_in_each_file_and_positions_in_an_archive(tmp_path, inner):
    for k, frame in enumerate(FRAMES):
        nexus(tmp_path / f"f_{k}.h5", {"frame": frame, "time": [k]})
    np.savez(tmp_path / "motors.npz", a=MOVES[:, 0], b=MOVES[:, 1])
    scan = read(f"{tmp_path}/f_*.h5{inner}", f"{tmp_path}/motors.npz::a,b", distance=2)
    assert_array_equal(scan.counts, FRAMES)
    assert_allclose(scan.positions, MOVES[:, ::-1])
    with pytest.raises(ValueError, match="holds a, b"):
        read(FRAMES, tmp_path / "motors.npz", distance=2)
