import tracemalloc
import warnings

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
    """A file in the usual layout. None drops a field, a pair has units, a function writes it."""
    with h5py.File(folder / "scan.cxi", "w") as file:
        for name, value in (USUAL | (changes or {})).items():
            if callable(value):
                value(file, name)
            elif isinstance(value, tuple):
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


JOULES = scipy.constants.h * scipy.constants.c / 1e-10
NO_BASIS, NO_WAVELENGTH = {DETECTOR + "basis_vectors": None}, {SOURCE + "wavelength": None}


def pixels(value):
    return {DETECTOR + "x_pixel_size": value, DETECTOR + "y_pixel_size": value}


def declared(shape, **options):
    return lambda file, name: file.create_dataset(name, shape, "f4", **options)


def has_the_usual_geometry(scan, frames=slice(None)):
    found = [scan.wavelength, scan.distance, scan.pixel_size]
    return np.allclose(found, [1e-10, 2, 5e-5], 1e-5, 0) and np.allclose(
        scan.positions, MOVES[frames, [1, 0]], 1e-6, 1e-15
    )


@pytest.mark.parametrize(
    "changes",
    [
        *({DETECTOR + "distance": (2e3, u)} for u in ("MM", "millimetres", " milli meter", "[mm]")),
        *(NO_BASIS | pixels((50, u)) for u in ("Microns", "\u00b5m", "\u03bcm", "micrometer")),
        NO_BASIS | pixels((50, np.bytes_("\u00b5m".encode("latin-1")))),
        *(
            {SOURCE + "wavelength": (1, u)}
            for u in ("A", "\u212b", "Angstroms", "\u00c5ngstr\u00f6m")
        ),
        *(NO_WAVELENGTH | {SOURCE + "energy": (12398.42, u)} for u in ("EV", "electron volts")),
        NO_WAVELENGTH | {SOURCE + "energy": (0.01239842, "MeV")},
        {SOURCE + "energy": 12.39842},
        {SOURCE + "wavelength": np.full(5, 1e-10), DETECTOR + "basis_vectors": 5 * [BASIS]},
    ],
)
def test_units_as_people_write_them(tmp_path, changes):
    assert has_the_usual_geometry(pp.read_cxi(written(tmp_path, changes)))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (NO_WAVELENGTH | {SOURCE + "energy": 12398.42}, "energy has no units.* 12398.4 eV"),
        (NO_BASIS | pixels(50), "pixel_size has no units.* 50 um"),
        (NO_BASIS | pixels(0.05), "pixel_size has no units.* 0.05 mm"),
        ({DETECTOR + "distance": 2000}, "distance has no units.* 2000 mm"),
        ({DETECTOR + "basis_vectors": BASIS / 5e-5} | pixels(5e-5), "unit vectors"),
        ({DETECTOR + "distance": 2 + 0.002 * np.arange(-2, 3)}, "distance changes by 0.40%"),
    ],
)
def test_what_can_mean_only_one_thing_is_read_and_said(tmp_path, changes, words):
    with pytest.warns(UserWarning, match=words):
        assert has_the_usual_geometry(pp.read_cxi(written(tmp_path, changes)))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (NO_WAVELENGTH | {SOURCE + "energy": 12.39842}, "energy has no units.* eV or in keV"),
        ({SOURCE + "wavelength": 1.0}, "wavelength has no units"),
        ({SOURCE + "energy": 1.1 * JOULES}, "wavelength and .*energy do not agree"),
        ({TRANSLATION: 1e6 * MOVES}, "translation has no units"),
        ({DETECTOR + "distance": (2, "eV")}, "distance has the units 'eV'"),
        ({DETECTOR + "basis_vectors": BASIS / 5e-5}, "basis_vectors holds unit vectors"),
        ({DETECTOR + "distance": [2, 2, 2, 2.2, 2.2]}, "distance changes"),
        (NO_WAVELENGTH | {SOURCE + "energy": JOULES * np.linspace(1, 1.1, 5)}, "energy changes"),
        ({DETECTOR + "distance": "far"}, "distance must hold real numbers"),
        ({DETECTOR + "data_dark": declared((4, 6))}, "data_dark was never written"),
        ({TRANSLATION: declared((5, 3))}, "translation was never written"),
    ],
)
def test_what_is_in_doubt_is_refused_by_name(tmp_path, changes, words):
    with pytest.raises(ValueError, match=words):
        pp.read_cxi(written(tmp_path, changes))


@pytest.mark.parametrize("field", ["mask", "data_dark", "basis_vectors", "data", "distance"])
@pytest.mark.parametrize("kind", ["external", "soft", "soft to external", "loop"])
def test_a_broken_link_is_named(tmp_path, field, kind):
    gone = h5py.ExternalLink("gone.h5", "values")
    link, words = {
        "external": (gone, "gone.h5"),
        "soft": (h5py.SoftLink("/gone"), "/gone"),
        "soft to external": (h5py.SoftLink("/outside"), "gone.h5"),
        "loop": (h5py.SoftLink("/" + DETECTOR + field), field),
    }[kind]
    with pytest.raises(ValueError, match=f"{field} is a broken link.*{words}"):
        pp.read_cxi(written(tmp_path, {DETECTOR + field: link, "outside": gone} | pixels(5e-5)))


def test_a_swung_detector_is_as_far_away_as_its_plane(tmp_path):
    basis = 5e-5 * np.array([[0, -1, 0], [-np.cos(0.7), 0, np.sin(0.7)]])
    corner = 2 * np.array([np.sin(0.7), 0, np.cos(0.7)]) - [2, 3] @ basis
    changes = {"distance": None, "basis_vectors": basis, "corner_position": corner}
    with pytest.warns(UserWarning, match="swung 40.1 degrees"):
        scan = pp.read_cxi(written(tmp_path, {DETECTOR + k: v for k, v in changes.items()}))
    assert scan.distance == pytest.approx(2)


def test_the_frames_for_analysis_come_before_the_raw_ones(tmp_path):
    with pytest.warns(UserWarning, match="differs from the raw"):
        scan = pp.read_cxi(written(tmp_path, {"entry_1/data_1/data": FRAMES // 2}))
    np.testing.assert_array_equal(scan.counts, FRAMES // 2)
    assert scan.dark is scan.detector is None
    for other in (FRAMES, FRAMES[0]):  # A copy, and a preview.
        scan.counts.file.close()
        scan = pp.read_cxi(written(tmp_path, {"entry_1/data_1/data": other}))
        np.testing.assert_array_equal(scan.counts, FRAMES)
        np.testing.assert_array_equal(scan.dark, 3)


@pytest.mark.parametrize("grows", [False, True])
def test_an_aborted_scan_goes_on_with_the_frames_that_it_has(tmp_path, grows):
    def partly(file, name):
        shape, limit = (3 if grows else 5, 4, 6), (None, 4, 6)
        file.create_dataset(name, shape, "u2", chunks=(1, 4, 6), maxshape=limit)[:3] = FRAMES[:3]

    moves = np.where(np.arange(5)[:, None] < 3, MOVES, np.nan)
    changes = {
        DETECTOR + "data": partly,
        TRANSLATION: moves,
        DETECTOR + "distance": [2, 2, 2, 0, 0],
    }
    with pytest.warns(UserWarning, match=r"2 of 5 frames were never written \(frames 3 to 4\)"):
        scan = pp.read_cxi(written(tmp_path, changes))
    np.testing.assert_array_equal(scan.counts, FRAMES[:3])
    np.testing.assert_array_equal(scan.counts[[2, 0], 1], FRAMES[[2, 0], 1])
    assert has_the_usual_geometry(scan, slice(3))


@pytest.mark.parametrize(
    "changes",
    [
        {DETECTOR + "data": declared((2**31, 4, 6), chunks=(1, 4, 6))},
        {DETECTOR + "data": declared((5, 2**16, 2**16), chunks=(1, 4, 6))},
        {DETECTOR + "data": declared((5, 2**13, 2**13), chunks=(5, 2**13, 2**13))},
        {DETECTOR + "data_dark": declared((2**40, 4, 6), chunks=(1, 4, 6))},
        *(
            {name: declared((2**36, 3), chunks=(1, 3))}
            for name in (TRANSLATION, DETECTOR + "distance", DETECTOR + "mask")
        ),
    ],
)
def test_a_tiny_file_that_declares_huge_data_is_refused(tmp_path, changes):
    path = written(tmp_path, changes)
    tracemalloc.start()
    with pytest.raises(ValueError, match=next(iter(changes))):
        pp.read_cxi(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


def test_positions_that_cannot_overlap_do_not_take_all_memory(tmp_path):
    scan = pp.read_cxi(written(tmp_path, {TRANSLATION: 1e5 * MOVES}))
    with pytest.raises(ValueError, match="units of the translation"):
        scan.far_field()


def test_a_mask_for_each_frame_stays_in_the_file(tmp_path):
    shape, rng = (1500, 64, 64), np.random.default_rng(0)
    mask, y = np.zeros(shape, np.uint32), rng.poisson(3, shape).astype("u2")
    mask[7, :9], y[7, :9] = 1, 5000
    changes = {"data": y, "mask": mask, "data_dark": None}
    changes = {DETECTOR + k: v for k, v in changes.items()}
    path = written(tmp_path, changes | {TRANSLATION: rng.uniform(0, 1e-6, (1500, 3))})
    tracemalloc.start()
    scan = pp.read_cxi(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < mask.size / 2
    Op = scan.far_field(np.ones((64, 64)))
    lazy, whole = (
        pp.pdmm(Op, scan.counts, np.ones(Op.dims), 0, valid=valid, background=1)
        for valid in (scan.valid, mask == 0)
    )
    assert lazy.cost[0] == whole.cost[0]


@pytest.fixture(scope="module")
def photons():
    """A far-field scan, its probe, and the translation of each frame."""
    rng, radii = np.random.default_rng(0), np.hypot(*np.meshgrid(*2 * [np.fft.fftfreq(24)]))
    probe = np.fft.fftshift(np.fft.ifft2((radii < 0.22) * np.exp(-70j * radii**2))) * 600
    positions = np.mgrid[:28:4, :28:4].reshape(2, -1).T + rng.integers(0, 3, (49, 2))
    Op = pp.Ptychography(probe, positions, (52, 52), fftshift=True)
    y = pp.simulate_counts(Op, np.exp(1j * pp.datasets.camera(52)), rng=0)
    return y, probe, np.c_[positions[:, ::-1], np.zeros(49)] * 1e-10 * 2 / (24 * 5e-5)


@pytest.mark.parametrize("camera", ["dark stack", "one dark", "subtracted", "counting", "flags"])
def test_the_plain_call_is_right_whatever_the_camera(tmp_path, photons, camera):
    (y, probe, moves), rng = photons, np.random.default_rng(1)
    offset = rng.uniform(90, 110, (24, 24))
    stored, darks = (
        offset + 4 * (y + rng.normal(0, 2, y.shape)),
        offset + rng.normal(0, 8, (400, 24, 24)),
    )
    gain = {"counts_per_joule": 4 / JOULES}
    fields = {
        "dark stack": gain
        | {"data": stored.clip(0, 3000), "data_dark": darks, "saturation_value": 3000},
        "one dark": gain | {"data": stored, "data_dark": offset},
        "subtracted": gain | {"data": stored - offset},
        "counting": {"data": y + rng.poisson(0.5, y.shape), "data_dark": np.full((24, 24), 0.5)},
        "flags": {"data": np.where(np.arange(24) == 5, -2, y)},
    }[camera]
    changes = {DETECTOR + k: v for k, v in ({"data_dark": None} | fields).items()}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The frames hold negative values")
        scan = pp.read_cxi(written(tmp_path, changes | {TRANSLATION: moves}))
    Op = scan.far_field(None if camera == "subtracted" else probe)
    result = pp.blind_pdmm(Op, scan.counts, niter=80, valid=scan.valid)
    assert np.sum(abs(result.probe) ** 2) == pytest.approx(
        np.sum(abs(probe) ** 2), rel=0.3 if camera == "dark stack" else 0.07
    )
    assert result.deviance < 1.4 * result.expected
    if "counts_per_joule" in fields:
        assert scan.detector.read_noise == pytest.approx(2, rel=0.1)
    if camera == "counting":  # The dark frame may still be passed as the background.
        again = pp.pdmm(result.Op, scan.counts, result.x, 0, background=scan.dark)
        assert again.deviance == pytest.approx(result.deviance, rel=1e-4)


def random_file(folder, rng):
    """A file of the usual scan in a random dress, and the fields about which it may complain."""
    changes, faults = dict.fromkeys(USUAL), []

    def pick(*options):
        return options[rng.integers(len(options))]

    def put(name, value, units=None, optional=False):
        field = name.rpartition("/")[2]
        if units:
            unit, factor = pick(*units.items())
            value = np.divide(value, factor)
            if rng.random() < 0.75:
                value = value, pick(unit, unit.upper(), np.bytes_(unit), [unit])
            elif factor != 1:
                faults.append(field)
        place = rng.choice(
            ["here", "soft", "external", "broken", "absent"], p=[0.6, 0.17, 0.17, 0.03, 0.03]
        )
        if place == "external":
            with h5py.File(folder / f"{field}.h5", "w") as other:
                other["values"] = value[0] if isinstance(value, tuple) else value
                if isinstance(value, tuple):
                    other["values"].attrs["units"] = value[1]
        if place == "soft":
            changes[f"raw/{field}"] = value
        if place == "broken" or (place == "absent" and not optional):
            faults.append(field)
        link = h5py.ExternalLink(f"{field}.h5", "values")
        options = {"here": value, "soft": h5py.SoftLink(f"/raw/{field}"), "absent": None}
        changes[name] = options.get(str(place), link)

    def repeated(value):
        return pick(value, [value], 5 * [value])

    lengths = {"m": 1, "mm": 1e-3, "micrometres": 1e-6}
    put(pick(DETECTOR + "data", "entry_1/data_1/data"), FRAMES)
    put(
        pick(TRANSLATION, "entry_1/data_1/translation"),
        pick(MOVES, MOVES.T),
        {"m": 1, "um": 1e-6, "nm": 1e-9},
    )
    put(DETECTOR + pick("dark", "data_dark"), pick(FRAMES[0], FRAMES[:2]), optional=True)
    put(DETECTOR + "mask", pick(0 * FRAMES[0], 0 * FRAMES), optional=True)
    if rng.random() < 0.5:
        put(SOURCE + "wavelength", repeated(1e-10), {"m": 1, "nm": 1e-9, "angstrom": 1e-10})
    else:
        ev = scipy.constants.eV
        put(SOURCE + "energy", repeated(JOULES), {"J": 1, "eV": ev, "keV": 1e3 * ev})
    if rng.random() < 0.5:
        put(DETECTOR + "distance", repeated(2.0), lengths)
    else:
        put(DETECTOR + "corner_position", repeated([1e-3, 2e-3, 2.0]), lengths)
    if rng.random() < 0.5:
        put(DETECTOR + "basis_vectors", repeated(pick(BASIS, BASIS.T)), lengths)
        faults += ["pixel_size"] * (changes[DETECTOR + "basis_vectors"] is None)
    else:
        for axis in "xy":
            put(DETECTOR + f"{axis}_pixel_size", repeated(5e-5), lengths)
    return written(folder, changes), faults


@pytest.mark.filterwarnings("ignore:.*has no units")
def test_any_file_gives_the_right_geometry_or_names_the_field(tmp_path):
    outcomes = []
    for seed in range(300):
        (folder := tmp_path / str(seed)).mkdir()
        path, faults = random_file(folder, np.random.default_rng(seed))
        try:
            scan = pp.read_cxi(path)
        except ValueError as error:
            assert any(field in str(error).removeprefix(str(path)) for field in faults), (
                seed,
                error,
            )
            outcomes.append(False)
        else:
            assert has_the_usual_geometry(scan), seed
            outcomes.append(True)
    assert 0.3 < np.mean(outcomes) < 0.8


@pytest.mark.parametrize(
    "changes",
    [
        {TRANSLATION: MOVES[:, :2]},
        NO_WAVELENGTH
        | {SOURCE + "energy": (3.0, "GeV"), "entry_1/instrument_1/beam_1/energy": (12398.42, "eV")},
    ],
)
def test_the_forms_of_nxcxi_ptycho(tmp_path, changes):
    assert has_the_usual_geometry(pp.read_cxi(written(tmp_path, changes)))


def test_basis_vectors_and_pixel_sizes_must_agree(tmp_path):
    path = written(tmp_path, pixels(1e-4))
    with pytest.raises(ValueError, match=r"basis_vectors.*pixel_size"):
        pp.read_cxi(path)
    assert has_the_usual_geometry(pp.read_scan(path, pixel_size="50 um"))


def test_the_quantum_efficiency_is_a_flat_field(tmp_path, photons):
    (y, probe, moves), rng = photons, np.random.default_rng(1)
    efficiency = rng.uniform(0.4, 1, (24, 24))
    fields = {"data": rng.binomial(y, efficiency), "qe_mask": efficiency, "data_dark": None}
    changes = {DETECTOR + name: value for name, value in fields.items()}
    scan = pp.read_cxi(written(tmp_path, changes | {TRANSLATION: moves}))
    result = pp.blind_pdmm(scan.far_field(), scan.counts, niter=80)
    assert result.deviance < 1.2 * result.expected
    assert np.sum(abs(result.probe) ** 2) == pytest.approx(np.sum(abs(probe) ** 2), rel=0.05)
    result.save(tmp_path / "result.h5")
    np.testing.assert_array_equal(pp.load(tmp_path / "result.h5").detector.response, efficiency)
