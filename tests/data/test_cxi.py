import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.constants

import pylops_pdmm as pp

DETECTOR, SOURCE = "entry_1/instrument_1/detector_1/", "entry_1/instrument_1/source_1/"
TRANSLATION = "entry_1/sample_1/geometry_1/translation"
FRAMES = np.arange(5 * 4 * 6, dtype=np.uint16).reshape(5, 4, 6)
MOVES = np.arange(15.0).reshape(5, 3) * 1e-7
BASIS = np.array([[0, -5e-5, 0], [-5e-5, 0, 0]])
USUAL = {
    DETECTOR + "data": FRAMES,
    DETECTOR + "distance": 2.0,
    DETECTOR + "basis_vectors": BASIS,
    DETECTOR + "data_dark": np.full((4, 6), 3.0),
    SOURCE + "wavelength": 1e-10,
    TRANSLATION: MOVES,
}


def written(folder, changes=None):
    """A file in the usual layout. A change is None to drop a field, and a pair to give units."""
    with h5py.File(folder / "scan.cxi", "w") as file:
        for name, value in (USUAL | (changes or {})).items():
            if isinstance(value, tuple):
                file[name], file[name].attrs["units"] = value
            elif value is not None:
                file[name] = value
    return folder / "scan.cxi"


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {TRANSLATION: MOVES.T, DETECTOR + "basis_vectors": BASIS.T},
        {
            DETECTOR + "basis_vectors": None,
            DETECTOR + "x_pixel_size": 5e-5,
            DETECTOR + "y_pixel_size": (50, np.bytes_("um")),
        },
        {DETECTOR + "data_dark": None, DETECTOR + "dark": np.full((4, 6), 3.0)},
        {
            SOURCE + "wavelength": None,
            SOURCE + "energy": scipy.constants.h * scipy.constants.c / 1e-10,
        },
        {SOURCE + "wavelength": None, SOURCE + "energy": (12.39842, "keV")},
        {DETECTOR + "distance": None, DETECTOR + "corner_position": [0.1, 0.1, 2]},
        {
            DETECTOR + "data": None,
            TRANSLATION: None,
            "raw/frames": FRAMES,
            "raw/motors": (MOVES * 1e3, "mm"),
            "entry_1/data_1/data": h5py.SoftLink("/raw/frames"),
            "entry_1/data_1/translation": h5py.SoftLink("/raw/motors"),
        },
    ],
)
def test_every_layout_reads_alike(tmp_path, changes):
    scan = pp.read_cxi(written(tmp_path, changes))
    np.testing.assert_array_equal(scan.counts, FRAMES)
    np.testing.assert_array_equal(scan.dark, 3)
    np.testing.assert_allclose(scan.positions, MOVES[:, [1, 0]])
    np.testing.assert_allclose(
        [scan.wavelength, scan.distance, scan.pixel_size], [1e-10, 2, 5e-5], 1e-6
    )
    assert scan.counts.file.mode == "r"


def test_only_bad_bits_mask_a_pixel(tmp_path):
    mask = np.zeros((4, 6), np.uint32)
    mask[0, :3] = 0x1, 0x400, 0x1000
    valid = pp.read_cxi(written(tmp_path, {DETECTOR + "mask": mask})).valid
    assert np.argwhere(~valid).tolist() == [[0, 0], [0, 1]]


def test_the_far_field_has_centred_frames_and_the_pixel_of_its_geometry(tmp_path):
    scan, rng = pp.read_cxi(written(tmp_path, {TRANSLATION: 10 * MOVES})), np.random.default_rng(0)
    probe = rng.normal(size=(4, 6))
    Op = scan.far_field(probe, dtype=complex)
    positions = scan.positions / (1e-10 * 2 / (np.array([4, 6]) * 5e-5)) - Op.origin
    x = rng.normal(size=Op.dims)
    np.testing.assert_allclose(Op @ x, pp.Ptychography(probe, positions, Op.dims, True) @ x)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({TRANSLATION: None}, "translation.* is missing"),
        ({SOURCE + "wavelength": None}, "wavelength or .*energy is missing"),
        ({DETECTOR + "distance": None}, "distance"),
        ({DETECTOR + "data": FRAMES[0]}, "holds no scan"),
        ({TRANSLATION: MOVES[:4]}, "must hold 5 x 3"),
        ({DETECTOR + "distance": (2, "furlong")}, "furlong"),
    ],
)
def test_what_is_wrong_with_a_file_is_named(tmp_path, changes, words):
    with pytest.raises(ValueError, match=words):
        pp.read_cxi(written(tmp_path, changes))


def test_a_truncated_file(tmp_path):
    path = written(tmp_path)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(ValueError, match="truncated"):
        pp.read_cxi(path)


def test_a_missing_filter(tmp_path):
    path, unassigned = written(tmp_path, {DETECTOR + "data": None}), 401
    with h5py.File(path, "a") as file:
        options = {"chunks": (1, 4, 6), "compression": unassigned, "allow_unknown_filter": True}
        data = file.create_dataset(DETECTOR + "data", FRAMES.shape, FRAMES.dtype, **options)
        data.id.write_direct_chunk((0, 0, 0), FRAMES[0].tobytes())
    with pytest.raises(ValueError, match="compression filter 401"):
        pp.read_cxi(path)


@pytest.mark.parametrize("solver", [pp.pdmm, pp.blind_pdmm, pp.wirtinger_flow])
def test_counts_in_a_file_are_never_held_whole(tmp_path, solver):
    rng = np.random.default_rng(0)
    Op = pp.Ptychography(
        rng.normal(size=(64, 64)), rng.integers(0, 16, (1500, 2)), dtype="complex64"
    )
    start = np.ones(Op.dims)
    y = pp.simulate_counts(Op, start, rng=0).astype(float)
    expected = solver(Op, y, start, niter=1, background=0.1)
    with h5py.File(tmp_path / "counts.h5", "w") as file, pp.limit_threads(1):
        stored = file.create_dataset("y", data=y)
        tracemalloc.start()
        result = solver(Op, stored, start, niter=1, background=0.1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    np.testing.assert_allclose(result.cost, expected.cost, rtol=1e-4)
    assert peak < y.nbytes / 2 or solver is pp.wirtinger_flow  # That keeps whole fields.
