"""The names that saved results and checkpoints hold. They may be added to, and never changed."""

import dataclasses
import json
from pathlib import Path

import pytest

import pylops_pdmm as pp
from pylops_pdmm._core.stepper import Stop
from pylops_pdmm._solvers.results.call import Call
from pylops_pdmm._solvers.run.state import State

SOURCE = "".join(path.read_text("utf-8") for path in Path(pp.__file__).parent.rglob("*.py"))
#: A run that meets an unknown stage would skip the rest of its preparation.
STAGES = [
    "guess the background", "match the flux", "find a rough start", "search the distances",
    "pilot run", "shrink-wrap", "find the start", "lower the sample", "fit the low frequencies",
    "fit the background", "correct the background", "hold the background", "search the strength",
    "search the weight", "return to x0", "try further starts", "descend", "check the geometry",
    "set up the probe", "tie the slices", "move the probe to the entrance",
    "integrate the centres of mass", "find the aperture", "find the LED board", "guess the descan",
    "fit a smooth pupil", "find the probe on a patch", "add modes", "open the views",
    "trim the aperture",
]  # fmt: skip
#: The beginnings of the names that are put together.
PREFIXES = ["free the ", "search ", "descend to iteration ", "value_of_"]
VALUES = [
    "background", "outliers", "outlier_costs", "weight", "slice_weight", "orientation",
    "image_support", "is_disputed", "pilot", "pilot_with_noise", "pilot_curvature",
    "pilot_dispersion", "amplitudes", "distances", "positions", "magnifications", "probe",
    "support", "pupil", "patterns", "weights", "anchors", "origin", "pixel_size", "gaps",
    "centres", "centred", "oversampling", "axis", "alignment", "exposures", "side_of_c",
]  # fmt: skip
FREE = [
    "level", "pattern", "held pattern", "brightness", "free probe", "variation", "aperture",
]  # fmt: skip


@pytest.mark.parametrize("name", STAGES + VALUES + FREE)
def test_a_stage_or_a_value_keeps_its_name(name):
    assert f'"{name}"' in SOURCE


@pytest.mark.parametrize("prefix", PREFIXES)
def test_a_name_is_put_together_as_it_was(prefix):
    assert f'f"{prefix}{{' in SOURCE


def test_the_reasons_to_stop_and_the_fields_keep_their_names():
    reasons = "tol precision noise stalled unsettled disputed niter callback nonfinite interrupted"
    assert {stop.name.lower() for stop in Stop} >= {*reasons.split()}
    for kind, names in (
        (State, "x values free stage count costs stop search taken declined"),
        (Call, "options checksums x0 tol"),
    ):
        assert {field.name for field in dataclasses.fields(kind)} >= {*names.split()}


def test_the_options_and_checksums_of_a_call_keep_their_names(tmp_path):
    import h5py

    def names(path):
        with h5py.File(path) as file:
            return [{*json.loads(file["entry/call"][n][()])} for n in ("options", "checksums")]

    stored = Path(__file__).parent / "version_2" / "interrupted.h5"
    with h5py.File(stored) as file:
        y = file["counts"][()]
    pp.pdmm(pp.load(stored).Op, y, niter=1, reg=pp.TV("auto"), checkpoint=tmp_path / "run.h5")
    assert all(map(set.issubset, names(stored), names(tmp_path / "run.h5")))
