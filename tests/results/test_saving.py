"""Saved results and checkpoints."""

import dataclasses
import errno
import os
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pylops
import pytest
from reference import coded_problem, gaussian_problem, led_array, never_rises
from simulators import FarField, cells

import pylops_pdmm as pp
from pylops_pdmm._solvers.results import checkpoint

OP, Y, X, _ = coded_problem((12, 10))
SCAN = FarField(whole=False)
COUNTS = SCAN.rng.poisson(SCAN.mean(positions=SCAN.positions + SCAN.rng.normal(0, 0.5, (100, 2))))
OPTIONS = {"modes": 2, "refine": ("positions", "brightness")}


def hologram():
    Op, camera = 60 * pp.Fresnel((48, 48), [15, 30], 1, 1, frame=40), pp.Detector(2.0, 9.0, 1.0)
    y = pp.simulate_counts(Op, cells(), rng=0, detector=camera)
    return pp.pdmm(Op, y, niter=5, detector=camera, magnitude=1, refine=("brightness", "positions"))


def under_leds():
    pupil, shifts, x = led_array(fractional=True)
    Op = pp.FourierPtychography(pupil, shifts, x.shape)
    return pp.blind_pdmm(Op, pp.simulate_counts(Op, x, rng=0), niter=8, refine="brightness")


RESULTS = {
    **{
        solve.__name__: lambda solve=solve: solve(OP, Y, niter=5, background=0.1)
        for solve in (pp.pdmm, pp.admm, pp.wirtinger_flow, pp.quadratic_mm, pp.gerchberg_saxton)
    },
    "weight": lambda: pp.pdmm(OP, Y, reg=pp.TV("auto"), background="auto"),
    "matrix": lambda: pp.pdmm(*gaussian_problem()[:2]),
    "hologram": hologram,
    "leds": under_leds,
    "scan": lambda: pp.blind_pdmm(
        SCAN.operator(), COUNTS, niter=12, modes=2, background="pattern",
        refine=("positions", "variation", "centres", "outliers", "brightness"),
    ),
    "finer": lambda: pp.blind_pdmm(SCAN.operator(), COUNTS, niter=6, oversampling=2, **OPTIONS),
}  # fmt: skip


def assert_same(found, given):
    if isinstance(given, pp.Detector):
        assert_same(vars(found) | {"response": None}, vars(given) | {"response": None})
        assert getattr(found.response, "dimsd", None) == getattr(given.response, "dimsd", None)
    elif isinstance(given, dict):
        assert found.keys() == given.keys()
        assert_same(*(tuple(own[name] for name in given) for own in (found, given)))
    elif isinstance(given, tuple):
        for pair in zip(found, given, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(found, given, strict=True)


@pytest.mark.parametrize("name", RESULTS)
def test_every_field_comes_back(name, tmp_path):
    result = RESULTS[name]()
    result.save(tmp_path / "result.h5")
    back = pp.load(str(tmp_path / "result.h5"))
    assert type(back) is type(result)
    for field in dataclasses.fields(result):
        if field.name not in ("Op", "_state", "_call"):
            assert_same(getattr(back, field.name), getattr(result, field.name))
    if name == "matrix":
        assert back.Op is None
    else:
        assert type(back.Op) is type(result.Op)
        np.testing.assert_allclose(back.Op @ back.x, result.Op @ result.x, atol=1e-9)


def test_viewers_find_the_picture_and_every_dataset_has_units(tmp_path):
    RESULTS["pdmm"]().save(tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5") as file:
        entry = file[file.attrs["default"]]
        data = entry[entry.attrs["default"]]
        assert file.attrs["format_version"] == 2 and data[data.attrs["signal"]].shape == X.shape
        assert not file.visititems(
            lambda name, node: (
                name if hasattr(node, "shape") and "units" not in node.attrs else None
            )
        )


def test_what_is_not_a_result_of_this_version_is_refused_by_name(tmp_path):
    path, result = tmp_path / "result.h5", RESULTS["pdmm"]()
    result.save(path)
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(result.x.tobytes()) + 20] ^= 1
    for content, words in [(whole[:-999], "damaged"), (flipped, "damaged"), (b"text", "not a")]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"result.h5 is {words}"):
            pp.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file["entry/notes/sample"] = "Notes of the user's own do no harm."
    assert pp.load(path).iiter == result.iiter
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(ValueError, match="format_version 3"):
        pp.load(path)
    foreign = SCAN.write_cxi(tmp_path / "scan.cxi")
    before = foreign.read_bytes()
    for call in (pp.load, result.save, lambda path: pp.pdmm(OP, Y, checkpoint=path)):
        with pytest.raises(ValueError, match=r"scan\.cxi"):
            call(foreign)
    assert foreign.read_bytes() == before


@pytest.fixture(scope="module")
def unbroken():
    return pp.blind_pdmm(SCAN.operator(), COUNTS, niter=90, **OPTIONS)


def test_a_run_goes_on_from_a_result(unbroken):
    result = None
    for niter in (3, 27, 60):
        result, before = pp.blind_pdmm(SCAN.operator(), COUNTS, result, niter, **OPTIONS), result
        assert before is None or result.cost[0] == pytest.approx(before.cost[-1])
    assert result.deviance < 1.02 * unbroken.deviance


def test_a_checkpoint_of_another_run_is_left_alone(tmp_path):
    path = tmp_path / "run.h5"
    first = pp.pdmm(OP, Y, niter=2, reg=pp.TV("auto"), checkpoint=path)
    before = path.read_bytes()
    for Op, y, reg, word in [
        (OP, Y[::-1], pp.TV("auto"), "counts"),
        (2 * OP, Y, pp.TV("auto"), "operator"),
        (OP, Y, pp.TV(1.0), "reg"),
    ]:
        with pytest.raises(ValueError, match=f"run.h5.*{word}"):
            pp.pdmm(Op, y, reg=reg, checkpoint=path)
    assert path.read_bytes() == before
    later = pp.pdmm(OP, Y, niter=5, reg=pp.TV("auto"), checkpoint=path)
    assert (later.iiter, later.weight, later.cost[2]) == (5, first.weight, first.cost[2])


def test_an_interrupt_saves(tmp_path):
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pp.pdmm(OP, Y, checkpoint=tmp_path / "run.h5", callback=interrupt)
    assert pp.load(tmp_path / "run.h5").iiter == 1


#: Writes after every iteration, and holds each write open for a while, so that kills land in it.
JOB = """
import os, sys, time
sys.path[:0] = sys.argv[2:]
from test_saving import *
checkpoint._INTERVAL = 0
os.fsync = lambda _: print(flush=True) or time.sleep(0.02)
pp.blind_pdmm(SCAN.operator(), COUNTS, niter=90, checkpoint=sys.argv[1], **OPTIONS)
"""


@pytest.mark.slow
def test_a_run_that_is_killed_again_and_again(tmp_path, unbroken):
    path, here, done = tmp_path / "run.h5", Path(__file__).parent, 0
    for delay in (0.0, *np.random.default_rng(0).uniform(0, 0.2, 3)):
        command = [sys.executable, "-c", JOB, path, here, here.parent]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as job:
            assert all(job.stdout.readline() for _ in range(12))
            time.sleep(delay)
            job.kill()
        done, before = pp.load(path).iiter, done
        assert done > before
    result = pp.blind_pdmm(SCAN.operator(), COUNTS, niter=90, checkpoint=path, **OPTIONS)
    assert result.deviance < 1.02 * unbroken.deviance
    assert len(result.cost) == result.iiter + 1 and never_rises(result)
    assert os.listdir(tmp_path) == ["run.h5"]


def test_a_full_disk_costs_neither_the_run_nor_the_last_checkpoint(tmp_path, monkeypatch):
    resource, path = pytest.importorskip("resource"), tmp_path / "run.h5"
    monkeypatch.setattr(checkpoint, "_INTERVAL", 0)
    pp.blind_pdmm(SCAN.operator(), COUNTS, niter=7, checkpoint=path, **OPTIONS)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size // 2, limits[1]))
    try:
        with pytest.warns(RuntimeWarning, match=os.strerror(errno.EFBIG)):
            result = pp.blind_pdmm(SCAN.operator(), COUNTS, niter=10, checkpoint=path, **OPTIONS)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (result.iiter, pp.load(path).iiter, os.listdir(tmp_path)) == (10, 7, ["run.h5"])


def test_only_a_result_is_replaced_and_keeps_its_permissions(tmp_path):
    result, path = RESULTS["pdmm"](), SCAN.write_cxi(tmp_path / "mode_locking.h5")
    path.write_bytes(half := path.read_bytes()[:50_000])
    with pytest.raises(ValueError, match="left alone"):
        result.save(path)
    assert path.read_bytes() == half
    path.unlink()
    pp.pdmm(OP, Y, niter=2, tol=0, checkpoint=path)
    path.chmod(0o660)
    with h5py.File(path, "r"):
        pp.pdmm(OP, Y, niter=4, tol=0, checkpoint=path)
    assert pp.load(path).iiter == 4 and path.stat().st_mode & 0o777 == 0o660
    with pytest.warns(UserWarning, match="HDF5"):
        result.save(tmp_path / "result.tif")


def test_nexus_own_reader_opens_a_result(tmp_path):
    RESULTS["scan"]().save(tmp_path / "result.h5")
    root = pytest.importorskip("nexusformat.nexus").nxload(tmp_path / "result.h5")
    assert root.plottable_data.nxsignal.shape == (70, 70) and "probe" in root.tree


def test_a_file_that_declares_a_huge_array_is_refused(tmp_path):
    RESULTS["pdmm"]().save(path := tmp_path / "result.h5")
    with h5py.File(path, "r+") as file:
        del file["entry/result/x"]
        file.create_dataset("entry/result/x", (2**20, 2**20), "f8", chunks=True).attrs["crc32"] = 0
    with pytest.raises(ValueError, match="declares the shape"):
        pp.load(path)


def test_a_checkpoint_knows_the_operator_in_its_penalty(tmp_path):
    along = [pp.L1(1.0, pylops.FirstDerivative(X.shape, axis, kind="forward")) for axis in (0, 1)]
    blurs = [pp.Denoiser(lambda image, _, w=width: w * image, 1.0) for width in (0.9, 0.8)]
    for number, (first, second) in enumerate(
        (along, blurs, [pp.Wavelet(1.0, w) for w in ("haar", "db2")])
    ):
        pp.pdmm(OP, Y, niter=1, reg=first, checkpoint=tmp_path / f"{number}.h5")
        with pytest.raises(ValueError, match="differs in its reg"):
            pp.pdmm(OP, Y, niter=2, reg=second, checkpoint=tmp_path / f"{number}.h5")


def test_what_was_found_in_other_counts_is_found_afresh():
    options = {"reg": pp.TV("auto"), "background": "auto"}
    y = pp.simulate_counts(10 * OP, X, 500.0, rng=0)
    warm, cold = (pp.pdmm(10 * OP, y, x0, **options) for x0 in (RESULTS["weight"](), None))
    assert (warm.weight, warm.background) == pytest.approx((cold.weight, cold.background), rel=0.4)
