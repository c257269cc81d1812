"""Real ranks, on loopback only and under a time limit."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pylops_pdmm as pp

MPIEXEC = Path(sys.executable).with_name("mpiexec")
pytestmark = [
    pytest.mark.skipif(not MPIEXEC.exists(), reason="needs the mpich wheel"),
    pytest.mark.xdist_group("mpi"),
    pytest.mark.slow,
]
ANSWERS = [
    "plain",
    "several_operators_with_tv_and_scattered_masks",
    "matrices_and_a_spectral_start",
    "blind",
    "blind_with_everything",
    "oversampled",
    "thick",
    "shared_vectors",
    "denoised_with_known_values",
    "few_phases",
    "sample_with_tikhonov",
    "broadcast_start",
    "simulated",
    "reflections",
    "columns",
    "detector_and_magnitude",
    "pattern",
    "holograms",
    "fourier_ptychography",
]
#: These take longer, and run on two ranks only.
SLOW = [
    "calibrated_scan",
    "automatic_calibration",
    "calibrated_holograms",
    "tomogram",
    "checkpoint_of_one_process",
]
ERRORS = {
    "negative_count": "ValueError: On rank 1: y has",
    "wrong_split": "local_shapes",
    "bad_start": "On rank 1: x0 has shape",
    "bad_option": "On rank 1: tol",
    "empty_rank": "On rank 1: this rank has no data",
    "no_operator": "On rank 1: this rank has no data",
    "callback_raises": "On rank 1: ZeroDivisionError",
    "different_calls": "out of step",
    "different_start": "x0 on rank 1 differs",
    "start_on_one_rank": "x0 on rank 1 differs",
    "different_weight": "reg on rank 1 differs",
    "different_set": "reg on rank 1 differs",
    "different_support": "support on rank 1 differs",
    "different_tol": "tol on rank 1 differs",
    "different_estimate": "x on rank 1 differs",
    "scattered_start": "BROADCAST",
    "scattered_along_rows": "along axis 1",
    "different_scans": "same dims",
    "baseline": "cannot run distributed",
    "double_loop": "cannot run distributed",
}


@pytest.fixture(scope="module", params=[2, 3])
def job(request, tmp_path_factory):
    output = tmp_path_factory.mktemp("mpi") / "outcomes.pickle"
    loopback = {"UCX_TLS": "self,sm", "UCX_NET_DEVICES": "lo", "FI_PROVIDER": "shm"}
    command = [MPIEXEC, "-launcher", "fork", "-iface", "lo", "-hosts", "127.0.0.1"]
    command += ["-n", str(request.param), sys.executable, Path(__file__).with_name("mpi_job.py")]
    command += [
        output,
        *ERRORS,
        *ANSWERS,
        "statistics",
        "level",
        "similar_patches",
        "threads",
        "stop_on_one_rank",
    ]
    command += SLOW * (request.param == 2)
    environment = {**os.environ, **loopback, "MPIEXEC_TIMEOUT": "250"}
    environment["ENGINE"] = request.config.getoption("engine")
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=260)
    assert run.returncode == 0, run.stderr
    return pickle.loads(output.read_bytes()) | {"printed": run.stdout}


@pytest.mark.parametrize("case", ANSWERS + SLOW)
def test_every_rank_gets_the_serial_answer(job, case):
    if case in SLOW and len(job["plain"]) > 2:
        pytest.skip("it runs on two ranks only")
    assert not isinstance(job[case][0], str), job[case][0]
    for serial, distributed in job[case]:
        assert distributed.shape == serial.shape
        assert pp.nrmse(distributed, serial) < 1e-3
        assert_array_equal(distributed, job[case][0][1])


@pytest.mark.parametrize("case", ERRORS)
def test_every_rank_ends_with_the_same_error(job, case):
    assert len(set(job[case])) == 1
    assert ERRORS[case] in job[case][0]


def test_one_ranks_callback_stops_all(job):
    assert set(job["stop_on_one_rank"]) == {(2, "stopped by a callback")}


def test_the_weight_and_the_fit_and_one_log(job):
    assert len({outcome[0] for outcome in job["statistics"]}) == 1
    assert len(set(job["level"])) == 1
    assert job["level"][0] == pytest.approx(30, rel=0.25)
    _, error, scores, serial = job["statistics"][0]
    assert error < 0.1
    assert_allclose(scores, serial)
    assert job["printed"].count("Total time") == 1


def test_ranks_share_the_cores(job):
    used, cores = sum(count for count, _ in job["threads"]), job["threads"][0][1]
    assert used <= max(cores, len(job["threads"]))


def test_similar_patches_help_every_rank_alike(job):
    (first, ratio), *others = job["similar_patches"]
    assert ratio < 0.8 and all((x == first).all() for x, _ in others)
