"""The command, as a shell runs it."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from reference import measured
from simulators import FarField

import pylops_pdmm as pp
from pylops_pdmm.__main__ import main
from pylops_pdmm._cli.arguments import in_flags, parsed
from pylops_pdmm._cli.outputs import reserved
from pylops_pdmm._cli.processes import launched_ranks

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
        (["--output", "out.tif"], "export"),
        (["--output", "out.h5", "--positions", "notes.txt"], "notes.txt"),
        (["--output", "out.h5", "--energy", "12.4"], "no unit"),
        (
            ["--output", "out.h5", "--energy", "9keV", "--wavelength", "1A"],
            "--energy and --wavelength",
        ),
        (["--output", "out.h5", "--distance", "2km"], "--distance"),
        (["--output", "out.h5", "--pixel-size", "75m"], "--pixel-size"),
        (["--output", "out.h5", "--mask", "absent.tif"], "absent.tif"),
        (["--output", "out.h5", "--dark", "notes.txt"], "notes.txt"),
        (["--output", "out.h5", "--frames", "200:300"], "--frames"),
        (["--output", "out.h5", "--frames", "1-5"], "--frames"),
        (["--output", "out.h5", "--crop", "32"], "crop of 32"),
        (["--output", "out.h5", "--centre", "3,4"], "--crop"),
        (["--output", "out.h5", "--bin", "5"], "factor of 5"),
        (["--output", "out.h5", "--orient", "x,x"], "--orient"),
        (["--output", "out.h5", "--probe", "notes.txt"], "notes.txt"),
        (["--output", "out.h5", "--oversampling", "99"], "oversampling"),
        (["--output", "new/", "--bin", "5"], "factor of 5"),
        (["my scan.cxi", "--output", "out.h5"], "folder"),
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.skipif(not MPIEXEC.exists(), reason="needs the mpich wheel")
def test_ranks_share_out_the_frames_and_one_process_goes_on(folder, capsys):
    arguments = ["scan", "my scan.cxi", "--output", "out.h5", "--refine", "positions"]
    launcher = [MPIEXEC, "-launcher", "fork", "-iface", "lo", "-hosts", "127.0.0.1", "-n", "2"]
    launcher.append("-pmi-port")
    loopback = {"UCX_TLS": "self,sm", "UCX_NET_DEVICES": "lo", "FI_PROVIDER": "shm"}
    command = [*launcher, *COMMAND, *arguments, "--iterations", "9"]
    run = subprocess.run(command, env=os.environ | loopback, capture_output=True, timeout=250)
    assert run.returncode == 0 and run.stdout.count(b"Wrote") == 1, run.stderr
    first = pp.load("out.h5")
    main([*arguments, "--iterations", "12"])
    assert first.positions.shape == (100, 2) and pp.load("out.h5").cost[9] == first.cost[9]


LOOSE = (
    "--positions motors.csv --energy 12.39842keV --distance 1.2m --pixel-size 100um --mask mask.tif"
)


def test_info_says_what_is_missing_and_which_flag_gives_it(folder, capsys):
    FarField().write_loose_files(folder)
    main(["info", "frame_*.tif", "--distance", "1.2", "m"])
    text = capsys.readouterr().out
    assert "100 of 36 x 40" in text and "1.2 m" in text and "--distance" not in text
    assert all(f"give --{flag}" in text for flag in ("positions", "energy", "pixel-size"))
    flags = "--frames 0:20,-5: --crop 16x20 --centre 19,16 --bin 2 --dark frame_0.tif --field far"
    main(["info", *map(str, folder.glob("frame_*.tif")), *LOOSE.split(), *flags.split()])
    text = capsys.readouterr().out
    assert all(words in text for words in ("25 of 8 x 10", "200 um", "on average"))
    with pytest.raises(SystemExit, match="2"):
        main(["scan", "frame_*.tif", "--output", "out.h5", "--wavelength", "1A"])
    assert "--positions, --distance, --pixel-size" in capsys.readouterr().err


@pytest.mark.slow
def test_from_loose_files_with_a_flipped_motor_to_imagej(folder, capsys):
    FarField().write_loose_files(folder, [[-1, 0], [0, 1]])
    call = ["scan", "frame_*.tif", *LOOSE.split(), "--crop", "24"]
    main([*call, "--output", "first.h5", "--iterations", "40"])
    assert "flipped. Took --orient -x,y" in capsys.readouterr().out
    main(
        [
            *call,
            "--output",
            "next.h5",
            "--iterations",
            "25",
            "--probe",
            "first.h5",
            "--orient",
            "-x,y",
        ]
    )
    main(["export", "next.h5", "next.tif"])
    result = pp.load("next.h5")
    assert result.deviance < 1.2 * result.expected
    np.testing.assert_allclose(tifffile.imread("next.tif")[0], abs(result.x), 1e-6)
    main(
        [
            *call,
            "--output",
            "as given.h5",
            "--iterations",
            "12",
            "--orient",
            "none",
            "--oversampling",
            "2",
        ]
    )
    assert pp.load("as given.h5").probe.shape[-1] == 48 and pp.load("as given.h5").deviance > 3


def test_a_bad_scan_does_not_keep_the_others_from_running(folder, capsys):
    Path("bad.cxi").write_text("half copied")
    with pytest.raises(SystemExit, match="2"):
        main(["scan", "bad.cxi", "my scan.cxi", "--output", "results", "--iterations", "2"])
    (line,) = capsys.readouterr().err.splitlines()
    assert "bad.cxi" in line and sorted(os.listdir("results")) == ["my scan.h5", "my scan.png"]


def test_a_result_that_cannot_be_written_is_put_elsewhere(folder, capsys, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    write = pp.Result._write
    monkeypatch.setattr(
        pp.Result,
        "_write",
        lambda r, path: (write if path.parent.parent == folder else refuse)(r, path),
    )
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    with pytest.raises(SystemExit, match="2"):
        main(["scan", "my scan.cxi", "--output", "out.h5", "--iterations", "2", "--orient", "none"])
    (spare,) = folder.glob("*/out.h5")
    assert str(spare) in capsys.readouterr().err and pp.load(spare).iiter == 2


def test_advice_names_flags():
    said = in_flags('Bad (refine="outliers", or valid=). More (niter=), gain (detector=).')
    assert (
        said
        == "Bad (--refine outliers, or --mask). More (--iterations), gain (detector= in Python)."
    )


def test_an_interactive_shell_of_slurm_is_no_launch(monkeypatch):
    for name, value in {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4"}.items():
        monkeypatch.setenv(name, value)
    assert not launched_ranks().distributed
    for name, value in {"SLURM_PTY_PORT": "1", "PMI_RANK": "0", "PMI_SIZE": "4"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("os.isatty", lambda _: True)
    assert not launched_ranks().distributed


BRIEF = ["--refine", "none", "--orient", "none", "--iterations", "1"]


def test_names_are_text(folder, capsys):
    for name in ("run[1].cxi", "run[2].cxi"):
        os.link("my scan.cxi", name)
    main(["scan", "run[1].cxi", "run[2].cxi", "--output", "all", *BRIEF])
    assert sorted(os.listdir("all")) == ["run[1].h5", "run[1].png", "run[2].h5", "run[2].png"]
    for name in ("focus_0.5um", "focus_0.7um"):
        main(["scan", "my scan.cxi", "--output", name, *BRIEF])
        assert Path(f"{name}.png").exists()
    with pytest.raises(SystemExit):
        main(["info", "size=2.cxi"])
    assert "size=2.cxi" in capsys.readouterr().err


def test_an_output_that_is_being_written_is_refused(folder, capsys):
    with reserved(Path("out.h5")), pytest.raises(SystemExit):
        main(["scan", "my scan.cxi", "--output", "out.h5", *BRIEF])
    assert "Another command is writing" in capsys.readouterr().err
    assert os.listdir() == ["my scan.cxi"]


def test_a_checkpoint_does_not_replace_another_runs(tmp_path):
    Op, y, _, _ = pp.datasets.masked_dft(8, 4)
    solver = pp.PDMM(Op)
    solver.setup(y, background=0.1, checkpoint=tmp_path / "run.h5")
    other = pp.pdmm(Op, y + 1, niter=1, checkpoint=tmp_path / "run.h5")
    with pytest.warns(RuntimeWarning, match="Another run has written"):
        solver.finalize()
    assert np.array_equal(pp.load(tmp_path / "run.h5").x, other.x)


def test_ctrl_c_during_the_imports_is_one_line(tmp_path):
    (tmp_path / "pylops.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)\n")
    ended = subprocess.run(
        [*COMMAND, "--version"], cwd=tmp_path, capture_output=True, text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A job may ignore it.
    )  # fmt: skip
    assert (ended.returncode, ended.stderr) == (130, "pylops-pdmm: stopped: interrupted\n")
