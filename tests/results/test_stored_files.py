"""Files of format version 1, as 0.3.0 wrote them, and of version 2, as 0.4.0 did.

Each is a checkpoint of the call below, with its simulated counts added as a note. None is ever to
be written again.
"""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.special
from reference import never_rises

import pylops_pdmm as pp

FOLDER = Path(__file__).parent
ROWS, COLUMNS = np.mgrid[-4:4, -4:4]
PROBE = 30 * np.exp(-(ROWS**2 + COLUMNS**2) * (0.12 - 0.2j))
POSITIONS = 1 + 1.7 * np.mgrid[:5, :5].reshape(2, -1).T
MASKS = np.exp(1j * np.arange(6 * 64).reshape(6, 8, 8) ** 2)

CALLS = {
    "masks": (pp.pdmm, 4 * pp.MaskedFFT(MASKS), {"reg": pp.TV("auto"), "background": "auto"}),
    "hologram": (
        pp.pdmm,
        20 * pp.Fresnel((16, 16), [4, 9], 1, 1, frame=12),
        {"detector": pp.Detector(2.0, 9.0, 1.0), "magnitude": 1, "refine": "brightness"},
    ),
    "far_field": (
        pp.blind_pdmm,
        pp.Ptychography(PROBE, POSITIONS, (18, 18), fftshift=True),
        {
            "modes": 2,
            "background": "pattern",
            "refine": ("positions", "brightness", "variation", "centres", "outliers"),
        },
    ),
    "thick_near_field": (
        pp.blind_pdmm,
        pp.Ptychography(PROBE, POSITIONS, (18, 18), propagator=pp.Fresnel((8, 8), 3, 1, 1)),
        {"slices": pp.Fresnel((8, 8), [2], 1, 1), "refine": "distances", "oversampling": 2},
    ),
    "leds": (
        pp.blind_pdmm,
        pp.FourierPtychography(30.0 * (np.hypot(ROWS, COLUMNS) < 3), POSITIONS - 4.4, (20, 20)),
        {"refine": "brightness"},
    ),
}


FILES = [f"version_{number}/{name}" for number in (1, 2) for name in CALLS]


def counts(name):
    with h5py.File(FOLDER / f"{name}.h5") as file:
        return file["counts"][()]


@pytest.mark.parametrize("name", FILES)
def test_the_stored_operator_explains_the_counts_as_it_did(name):
    result = pp.load(FOLDER / f"{name}.h5")
    with h5py.File(FOLDER / f"{name}.h5") as file:
        np.testing.assert_array_equal(result.x, file["entry/result/x"], strict=True)
        np.testing.assert_array_equal(result.cost, file["entry/result/cost"])
        assert result.refined.keys() == file["entry/refined"].keys()
    y, camera = counts(name), result.detector or pp.Detector()
    mean = abs(result.Op @ result.x) ** 2
    mean = mean if camera.response is None else camera.response @ mean.ravel()
    noise = camera.read_noise**2
    photons = (y - camera.offset) / camera.gain + noise
    mean = mean.reshape(len(y), -1, *y.shape[1:]).sum(axis=1) + result.background + noise
    assert 2 * scipy.special.kl_div(photons, mean).mean() == pytest.approx(result.deviance, 1e-4)


@pytest.mark.parametrize("name", FILES)
def test_the_run_goes_on(name, tmp_path):
    path, (solve, Op, options) = (
        shutil.copy(FOLDER / f"{name}.h5", tmp_path),
        CALLS[Path(name).name],
    )
    before = pp.load(path)
    result = solve(Op, counts(name), niter=before.iiter + 3, tol=0, checkpoint=path, **options)
    np.testing.assert_allclose(result.cost[: before.iiter + 1], before.cost)
    assert result.iiter > before.iiter and result.cost[-1] < before.cost[-1] and never_rises(result)


def test_a_saved_sample_opens_and_goes_on():
    """``save`` wrote this one, of the call below at five iterations."""
    before, y = pp.load(FOLDER / "version_2/sample.h5"), counts("version_2/sample")
    np.testing.assert_allclose(before.x, np.exp(-1j * before.refined["phase"]))
    after = pp.pdmm(before.Op, y, before, phase=-1, constraint="nonnegative", reg=pp.TV(2.0))
    assert after.cost[0] == pytest.approx(before.cost[-1]) and after.cost[-1] < before.cost[-1]


def test_a_checkpoint_from_before_the_first_iteration_does_its_remaining_stages(tmp_path):
    """This one was interrupted in the stage "fit the low frequencies"."""
    path = shutil.copy(FOLDER / "version_2/interrupted.h5", tmp_path)
    before, y = pp.load(path), counts("version_2/interrupted")
    after = pp.pdmm(before.Op, y, reg=pp.TV("auto"), checkpoint=path)
    assert before.search is None and after.search is not None and after.converged
