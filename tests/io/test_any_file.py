"""``read_scan``, and what a scan does with its frames."""

import subprocess
import sys
import tracemalloc

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from reference import error_of_middle
from simulators import FarField, free_space

import pylops_pdmm as pp

FRAMES = np.random.default_rng(0).integers(0, 900, (12, 8, 12)).astype("u2")
MOVES = 1e-7 * np.arange(24.0).reshape(12, 2) ** 1.1
OPTICS = {"energy": "12.39842 keV", "distance": 1.2, "pixel_size": "100um"}


def hdf5(path, fields):
    with h5py.File(path, "w") as file:
        for name, value in fields.items():
            file[name] = value[0] if isinstance(value, tuple) else value
            if isinstance(value, tuple):
                file[name].attrs["units"] = value[1]
    return path


def tiffs(folder, **options):
    for number, frame in enumerate(FRAMES):
        tifffile.imwrite(folder / f"f_{number}.tif", frame, **options)
    return folder / "f_*.tif"


def tiff(folder, **options):
    tifffile.imwrite(folder / "s.tif", FRAMES, **options)
    return folder / "s.tif"


def appended(folder):
    for frame in FRAMES:
        tifffile.imwrite(folder / "s.tif", frame, append=True)
    return folder / "s.tif"


def by_fabio(folder, kind):
    image = getattr(pytest.importorskip(f"fabio.{kind}image"), f"{kind.capitalize()}Image")
    for number, frame in enumerate(FRAMES):
        image(data=frame.astype("i4")).write(str(folder / f"f{number}.{kind}"))
    return folder / f"f*.{kind}"


def eiger(folder):
    links = {}
    for number in range(3):
        name = f"a_data_{number + 1:06}.h5"
        hdf5(folder / name, {"entry/data/data": FRAMES[5 * number : 5 * number + 5]})
        links[f"entry/data/data_{number + 1:06}"] = h5py.ExternalLink(name, "entry/data/data")
    detector = {
        "detector_distance": (1.2, "m"),
        "x_pixel_size": (1e-4, "m"),
        "y_pixel_size": (1e-4, "m"),
        "detectorSpecific/pixel_mask": np.eye(8, 12, dtype="u4") + np.uint32(2**31),
    }
    fields = {f"entry/instrument/detector/{name}": value for name, value in detector.items()}
    beam = {"entry/instrument/beam/incident_wavelength": (1.0, "angstrom")}
    return hdf5(folder / "a_master.h5", links | fields | beam)


SOURCES = {
    "array": lambda folder: FRAMES.reshape(3, 4, 8, 12),
    "npy": lambda folder: np.save(folder / "s.npy", FRAMES) or folder / "s.npy",
    "npz": lambda folder: np.savez(folder / "s.npz", a=FRAMES, b=MOVES) or folder / "s.npz",
    "only stack": lambda folder: hdf5(
        folder / "s.h5", {"a/b": FRAMES, "darks": FRAMES[:2], "m": MOVES}
    ),
    "named": lambda folder: f"{hdf5(folder / 's.h5', {'a': FRAMES, 'b': 2 * FRAMES})}::/a",
    "eiger": eiger,
    "eiger's data": lambda folder: eiger(folder).with_name("a_data_*.h5"),
    "pattern": tiffs,
    "list": lambda folder: [tiffs(folder).with_name(f"f_{k}.tif") for k in range(12)],
    "big-endian": lambda folder: tiffs(folder, byteorder=">"),
    "stack": tiff,
    "compressed": lambda folder: tiff(folder, compression="zlib"),
    "imagej": lambda folder: tiff(folder, imagej=True, truncate=True),
    "appended": appended,
    "cbf": lambda folder: by_fabio(folder, "cbf"),
    "edf": lambda folder: by_fabio(folder, "edf"),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
@pytest.mark.parametrize("name", SOURCES)
def test_every_source_gives_the_same_scan(tmp_path, name):
    scan = pp.read_scan(SOURCES[name](tmp_path), MOVES, **OPTICS)
    for _ in range(2):
        assert_array_equal(scan.counts[:], FRAMES)
    assert_array_equal(scan[3:9].crop((4, 6), (4, 5)).counts, FRAMES[3:9, 2:6, 2:8])
    assert_allclose(scan.positions, MOVES[:, ::-1])
    assert_allclose([scan.wavelength, scan.distance, scan.pixel_size], [1e-10, 1.2, 1e-4], 1e-6)


def test_nexus_gives_its_geometry_and_what_is_given_overrides_it(tmp_path):
    motors = hdf5(
        tmp_path / "m.h5", {"x": (1e6 * MOVES[:, 0], "um"), "y": MOVES[:, 1], "xy": MOVES}
    )
    scan = pp.read_scan(eiger(tmp_path), f"{motors}::/x,/y")
    assert_allclose([scan.wavelength, scan.distance, scan.pixel_size], [1e-10, 1.2, 1e-4])
    assert_allclose(scan.positions, MOVES[:, ::-1])
    assert_array_equal(scan.valid, np.eye(8, 12) == 0)
    given = {"distance": "3 m", "mask": np.eye(8, 12, 1), "dark": np.ones((5, 8, 12))}
    scan = pp.read_scan(tmp_path / "a_master.h5", f"{motors}::xy", energy=6199.21, **given)
    assert_allclose([scan.wavelength, scan.distance, scan.dark.mean()], [2e-10, 3, 1], 1e-6)
    assert_array_equal(scan.valid, np.eye(8, 12, 1) == 0)


def test_all_that_is_missing_is_named_at_once():
    with pytest.raises(ValueError, match="positions=, energy=, pixel_size="):
        pp.read_scan(FRAMES, distance=1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"pixel_size": 75}, "pixel_size= is 75 metres"),
        ({"distance": "2"}, "no unit"),
        ({"energy": "2 m"}, "not understood"),
        ({"wavelength": 2e-10}, "do not agree"),
        ({"positions": 1e6 * MOVES}, "metres"),
        ({"positions": MOVES[1:]}, "11 positions"),
        ({"mask": np.zeros((8, 8))}, "mask has shape"),
        ({"mask": np.ones((8, 12))}, "no good pixel"),
        ({"dark": np.zeros((8, 8))}, "dark has shape"),
        ({"frames": FRAMES[0]}, "one frame"),
    ],
)
def test_a_bad_argument_is_named(change, words):
    with pytest.raises(ValueError, match=words):
        pp.read_scan(**{"frames": FRAMES, "positions": MOVES, **OPTICS, **change})


def test_a_bad_file_is_named(tmp_path):
    def refused(source, words):
        with pytest.raises((ValueError, FileNotFoundError), match=words):
            pp.read_scan(source, MOVES, **OPTICS).counts[:]

    refused(tmp_path / "none_*.tif", "no file")
    refused(hdf5(tmp_path / "s.h5", {"a": FRAMES, "b": FRAMES}), "are a, b")
    master, pattern = eiger(tmp_path), tiffs(tmp_path)
    (tmp_path / "a_data_000002.h5").unlink()
    refused(master, "a_data_000002.h5")
    tifffile.imwrite(tmp_path / "f_5.tif", FRAMES[0, :4])
    refused(pattern, "f_5.tif holds")
    (tmp_path / "f_5.tif").write_bytes((tmp_path / "f_4.tif").read_bytes()[:-99])
    refused(pattern, "f_5.tif is truncated")
    tifffile.imwrite(tmp_path / "c.tif", np.zeros((8, 12, 3), "u1"))
    refused(tmp_path / "c.tif", "colour")


def test_a_file_that_is_being_written_is_called_locked(tmp_path):
    program = "import h5py, sys; f = h5py.File(sys.argv[1], 'a'); print(flush=True); input()"
    path = hdf5(tmp_path / "s.h5", {"a": FRAMES})
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, path], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(ValueError, match="locked"):
            pp.read_scan(path, MOVES, **OPTICS)
        writer.communicate(b"\n")


def test_a_master_file_behind_a_symbolic_link(tmp_path):
    (real := tmp_path / "real").mkdir()
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    layout[:] = h5py.VirtualSource(hdf5(real / "part.h5", {"a": FRAMES}).name, "a", FRAMES.shape)
    with h5py.File(real / "master.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    (tmp_path / "latest.h5").symlink_to(real / "master.h5")
    assert_array_equal(pp.read_scan(tmp_path / "latest.h5", MOVES, **OPTICS).counts, FRAMES)


@pytest.mark.parametrize(("kind", "flag"), [("u2", 2**16 - 1), ("u4", 2**32 - 2), ("f4", np.nan)])
def test_pixels_that_always_hold_a_flag_are_gaps(kind, flag):
    frames = FRAMES.astype(kind)
    frames[:, 3] = flag
    assert np.flatnonzero(~pp.read_scan(frames, MOVES, **OPTICS).valid.all(axis=1)).tolist() == [3]


def test_whole_counts_are_counts_in_any_type():
    frames, dark = np.random.default_rng(0).poisson(0.5, FRAMES.shape), np.full((8, 12), 0.3)
    for kind in ("u4", "f4"):
        detector = pp.read_scan(frames.astype(kind), MOVES, dark=dark, **OPTICS).detector
        assert_allclose(detector.read_noise**2, 0.3)


@pytest.mark.parametrize("index", [np.s_[2:9:3], [7, 1, 1], np.arange(12) % 5 == 0])
def test_some_of_the_frames(index):
    mask = FRAMES > 800
    scan = pp.read_scan(FRAMES, MOVES, mask=mask, **OPTICS)[index]
    assert_array_equal(scan.counts, FRAMES[index])
    assert_array_equal(scan.valid, ~mask[index])
    assert_allclose(scan.positions, MOVES[index, ::-1])


@pytest.mark.filterwarnings("ignore:Binned")
def test_a_bin_sums_its_pixels_and_is_as_bad_as_the_worst():
    def sums(values):
        return values.reshape(*values.shape[:-2], 4, 2, 6, 2).sum(axis=(-3, -1))

    frames, dark = 70 * FRAMES, np.random.default_rng(0).normal(9, 2, (50, 8, 12))
    scan = pp.read_scan(frames, MOVES, mask=np.eye(8, 12), dark=dark, **OPTICS)
    binned = scan.bin(2)
    assert_array_equal(binned.counts, sums(frames))
    assert_array_equal(binned.valid, np.eye(4, 6) == 0)
    assert_allclose(binned.counts.detector.offset, sums(dark.mean(axis=0)))
    assert_allclose([binned.detector.read_noise, binned.pixel_size], [4, 2e-4], 0.05)
    limited = pp.Scan(
        frames, scan.valid, None, MOVES, 1e-10, 1, 1e-4, detector=pp.Detector(saturation=6e4)
    )
    binned = limited.bin(2)
    assert_array_equal(binned.counts[:] >= binned.detector.saturation, sums(frames >= 6e4) > 0)


def test_what_cannot_be_done_to_frames_is_named():
    scan = pp.read_scan(FRAMES, MOVES, **OPTICS)
    for call, words in [
        (lambda: scan[5:5], "selects no"),
        (lambda: scan[[12]], "12 frames"),
        (lambda: scan.crop(8, (2, 6)), "largest that fits there is 5"),
        (lambda: scan.bin(3), "factor of 3"),
        (lambda: scan.orient(np.ones((2, 2))), "inverse"),
    ]:
        with pytest.raises((ValueError, IndexError), match=words):
            call()


def test_binning_says_when_it_undersamples():
    scan = FarField()
    waves = scan.probe * scan.windows()
    wide = abs(np.fft.fftshift(np.fft.fft2(waves, (96, 96), norm="ortho"), (1, 2))) ** 2
    scan = pp.read_scan(scan.rng.poisson(wide), 5e-8 * scan.positions, **OPTICS)
    scan.bin(2)
    with pytest.warns(UserWarning, match="undersampled.*oversampling="):
        scan.bin(6)


def test_large_frames_stay_on_disk(tmp_path):
    frames = np.lib.format.open_memmap(tmp_path / "s.npy", "w+", "u2", (1500, 256, 256))
    frames[:, 90:111, 140:161] = 7
    del frames
    tracemalloc.start()
    scan = pp.read_scan(tmp_path / "s.npy", np.zeros((1500, 2)), **OPTICS)[::2].crop(32)
    assert scan.counts[749, 6:27, 6:27].sum() == 7 * 21**2
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1500 * 256 * 256 * 2 / 4


@pytest.mark.parametrize(
    "matrix", [np.eye(2), [[-1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1], [1, 0]]]
)
def test_loose_files_with_a_wrong_motor(tmp_path, matrix):
    truth = FarField()
    frames = truth.write_loose_files(tmp_path, matrix)
    given = tmp_path / "frame_*.tif", tmp_path / "motors.csv"
    scan = pp.read_scan(*given, mask=tmp_path / "mask.tif", **OPTICS).crop(24).orient()
    assert_array_equal(scan.counts, frames[:, 7:31, 4:28])
    assert_allclose(scan.positions * np.sign(scan.positions[0, 0]), 5e-8 * truth.positions, 1e-6)


def test_the_near_field_tells_all_eight_orientations():
    truth = FarField()
    probe = 60 * np.exp(0.5j * np.angle(free_space(truth.probe, 3)))
    y = truth.rng.poisson(abs(free_space(probe * truth.windows(), 6)) ** 2)
    scan = pp.read_scan(
        y, -1e-6 * truth.positions[:, ::-1], wavelength=1e-10, distance=0.06, pixel_size=1e-6
    )
    assert_allclose(scan.orient().positions, 1e-6 * truth.positions)


@pytest.fixture(scope="module")
def yesterday():
    truth = FarField()
    scan = pp.read_scan(truth.rng.poisson(truth.mean()), 5e-8 * truth.positions[:, ::-1], **OPTICS)
    return truth, scan, pp.blind_pdmm(scan.far_field(), scan.counts, niter=60, modes=2)


@pytest.mark.parametrize("size", [24, 18])
def test_yesterdays_probe_fits_at_once(yesterday, size):
    _, scan, result = yesterday
    scan = scan.crop(size)
    Op = scan.far_field(result)
    assert Op.dimsd == (100, 2, size, size)
    again, guessed = (pp.blind_pdmm(A, scan.counts, niter=8) for A in (Op, scan.far_field()))
    assert again.deviance < 0.9 * guessed.deviance


def test_a_picture_has_the_stages_coordinates(yesterday, tmp_path):
    truth, scan, result = yesterday
    for found in (result, pp.blind_pdmm(scan.far_field(), scan.counts, niter=1, oversampling=2)):
        found.save(tmp_path / "r.h5")
        with h5py.File(tmp_path / "r.h5") as file:
            axes = [file[f"entry/picture/{name}"][()] for name in "yx"]
        light = found.illumination / found.illumination.sum()
        middle = light.sum(axis=1) @ axes[0], light.sum(axis=0) @ axes[1]
        assert_allclose(middle, 5e-8 * truth.positions.mean(axis=0), atol=5e-8)


def test_export(yesterday, tmp_path):
    result = yesterday[2]
    for name in ("r.tif", "r.tif", "r.png", "r.png"):
        result.export(tmp_path / name)
    with tifffile.TiffFile(tmp_path / "r.tif") as file:
        assert_array_equal(
            file.asarray(), np.float32([abs(result.x), np.angle(result.x)]), strict=True
        )
        assert file.imagej_metadata["unit"] == "um"
        assert_allclose(file.pages.first.get_resolution(), 20, 1e-5)
    raw = tiff(tmp_path)
    for path, words in ((raw, "left alone"), (tmp_path / "r.jpg", ".tif")):
        with pytest.raises(ValueError, match=words):
            result.export(path)
    assert_array_equal(tifffile.imread(raw), FRAMES)


def test_positions_and_brightness_under_a_held_probe():
    truth = FarField()
    moves, flicker = truth.rng.normal(0, 0.5, (100, 2)), truth.rng.uniform(0.8, 1.2, 100)
    y = truth.rng.poisson(flicker[:, None, None] * truth.mean(positions=truth.positions + moves))
    Op = pp.Ptychography(truth.probe, truth.positions, (70, 70), True)
    result = pp.pdmm(Op, y, refine=("positions", "brightness"), niter=100)
    assert np.median(abs(result.refined["positions"] - truth.positions - moves)) < 0.15
    assert np.corrcoef(result.refined["brightness"], flicker)[0, 1] > 0.95
    assert error_of_middle(result.x, truth.x, 22) < 0.04
    assert pp.pdmm(result.Op, y, result.x, 0).deviance == pytest.approx(result.deviance)
