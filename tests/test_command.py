"""The command, as a shell runs it."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from reference import measured
from simulators import FarField

import pylops_pdmm as pp
from pylops_pdmm.__main__ import main
from pylops_pdmm._cli.arguments import parsed

COMMAND = [sys.executable, "-m", "pylops_pdmm"]
MPIEXEC = Path(sys.executable).with_name("mpiexec")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FarField().write_cxi("my scan.cxi")
    return tmp_path


def test_info_gives_the_geometry_and_the_field(folder, capsys):
    main(["info", "my scan.cxi"])
    text = capsys.readouterr().out
    assert all(words in text for words in ("12.4 keV", "100 um", "far: ", "50 nm", "nothing"))


def test_info_tells_of_a_beam_that_is_off_centre(folder, capsys):
    scan = FarField()
    main(["info", str(scan.write_cxi("off.cxi", np.roll(scan.mean(), 4, 1)))])
    assert "off centre" in capsys.readouterr().out


def test_a_cone_beam_is_asked_about(tmp_path, capsys):
    path = str(measured("PETRAIII_P25_Near_Field_Ptycho.cxi"))
    with pytest.raises(SystemExit):
        main(["scan", path, "--output", str(tmp_path / "out.h5")])
    assert "--focus-distance" in capsys.readouterr().err and not os.listdir(tmp_path)


def test_from_a_file_to_a_picture_and_on_from_there(folder, capsys):
    for niter in ("8", "120"):
        main(["scan", "my scan.cxi", "--output", "out.h5", "--iterations", niter])
    main(["info", "out.h5"])
    text, result = capsys.readouterr().out, pp.load("out.h5")
    assert "Far field: " in text and "Going on from iteration 8" in text
    assert result.deviance < 1.2 * result.expected and result.pixel_size == pytest.approx(5e-8)
    assert sorted(os.listdir()) == ["my scan.cxi", "out.h5", "out.png"]


@pytest.mark.parametrize(
    "typed",
    [
        ["3.65mm"],
        ["3.65 mm"],
        ["3.65", "mm"],
        ["3650um"],
        ["3650 \u00b5m"],
        ["3.65e-3m"],
        [".365CM"],
    ],
)
def test_quantities_as_people_type_them(typed):
    options = parsed(["info", "--focus-distance", *typed, "scan.cxi"])
    assert options.focus_distance == pytest.approx(3.65e-3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--output", "my scan.cxi"], "is the input"),
        (["--output", "notes.txt"], "notes.txt is not a result"),
        (["--output", "photo.h5"], "photo.png was not drawn"),
        (["--output", "absent/out.h5"], "no folder"),
        (["--output", "."], "--output"),
        ([], "--output"),
        (["--output", "out.h5", "--focus-distance", "3.65"], "no unit"),
        (["--output", "out.h5", "--focus-distance", "3,65mm"], "not understood"),
        (["--output", "out.h5", "--focus-distance", "3kV"], "not understood"),
        (["--output", "out.h5", "--focus-distance", "-3mm"], "positive"),
        (["--output", "out.h5", "--focus-distance", "3mm", "--field", "far"], "near field"),
        (["--output", "out.h5", "--modes", "0"], "--modes"),
        (["--output", "out.h5", "--refine", "position"], "'position'"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(folder, capsys, arguments, words):
    for name in ("notes.txt", "photo.png"):
        Path(name).write_text("mine")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(SystemExit, match="2"):
        main(["scan", "my scan.cxi", *arguments])
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_batch_systems_signal_saves_the_run(folder):
    scan = FarField()
    scan.write_cxi("hard.cxi", scan.mean(positions=scan.positions + scan.rng.normal(size=(100, 2))))
    command = [*COMMAND, "scan", "hard.cxi", "--output", "out.h5", "--iterations", "9999"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as job:
        assert any(line.startswith("Iteration") for line in job.stdout)
        job.terminate()
        (line,) = job.stderr.read().splitlines()
    assert job.returncode == 128 + signal.SIGTERM and "SIGTERM" in line
    assert pp.load("out.h5").iiter > 0


@pytest.mark.skipif(not MPIEXEC.exists(), reason="needs the mpich wheel")
def test_ranks_share_out_the_frames_and_one_process_goes_on(folder, capsys):
    arguments = ["scan", "my scan.cxi", "--output", "out.h5", "--refine", "positions"]
    launcher = [MPIEXEC, "-launcher", "fork", "-iface", "lo", "-hosts", "127.0.0.1", "-n", "2"]
    loopback = {"UCX_TLS": "self,sm", "UCX_NET_DEVICES": "lo", "FI_PROVIDER": "shm"}
    command = [*launcher, *COMMAND, *arguments, "--iterations", "9"]
    run = subprocess.run(command, env=os.environ | loopback, capture_output=True, timeout=250)
    assert run.returncode == 0 and run.stdout.count(b"Wrote") == 1, run.stderr
    first = pp.load("out.h5")
    main([*arguments, "--iterations", "12"])
    assert first.positions.shape == (100, 2) and pp.load("out.h5").cost[9] == first.cost[9]
