"""Which engine runs, and how its code is compiled and kept."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from reference import coded_problem

import pylops_pdmm as pp

PACKAGE = Path(pp.__file__).parent
INSTALLED = importlib.util.find_spec("numba") is not None
needs_numba = pytest.mark.skipif(not INSTALLED, reason="needs Numba")
FFT = """
import numpy as np, pylops_pdmm as pp
pp.use_engine("numba")
rng = np.random.default_rng(0)
masks, x = rng.random((3, 51, 40)), rng.random((51, 40))
for dtype in {types}:
    field = pp.MaskedFFT(masks, dtype=dtype) @ x
    assert abs(field - np.fft.fft2(masks * x, norm="ortho")).max() < 1e-4
"""


def launch(script, stderr=subprocess.PIPE, **environment):
    environment = {**os.environ, **environment}
    return subprocess.Popen([sys.executable, "-c", script], env=environment, stderr=stderr)


def finish(process):
    errors = process.communicate(timeout=200)[1]
    assert process.returncode == 0, errors


def test_auto_goes_by_size_alone_and_a_solver_keeps_its_engine():
    small, large = coded_problem()[:3], coded_problem((64, 64), 8)[:3]
    with pp.use_engine("auto"):
        assert pp.pdmm(*small, 1).engine == "numpy"
        assert pp.pdmm(*large, 1).engine == ("numba" if INSTALLED else "numpy")
    with pp.use_engine("numpy"):
        solver = pp.PDMM(large[0])
        x = solver.setup(*large[1:])
    solver.run(x, 1)
    assert solver.finalize().engine == "numpy"
    with pytest.raises(ValueError, match="engine"):
        pp.use_engine("fast")


def test_without_numba_auto_falls_back_and_forcing_it_is_an_error():
    script = """
import sys, pylops, pytest
sys.modules["numba"] = None
import pylops_pdmm as pp
assert pp.pdmm(*pp.datasets.masked_dft(32)[:3], 1).engine == "numpy"
with pytest.raises(ImportError, match=r"\\[fast\\]"):
    pp.use_engine("numba")
"""
    finish(launch(script))


@pytest.mark.slow
@needs_numba
def test_a_processor_without_wide_vectors():
    check = (
        "from pylops_pdmm._engine.kernels.compiled import lanes; assert lanes.REGISTER_BYTES == 16"
    )
    finish(launch(FFT.format(types=["complex64", "complex128"]) + check, NUMBA_CPU_NAME="generic"))


@pytest.mark.slow
@needs_numba
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_processes_share_one_cache_and_say_when_they_compile(tmp_path):
    terminal, screen = os.openpty()
    script = FFT.format(types=["complex64"]) + "import sys; print('end', file=sys.stderr)"
    for process in [launch(script, screen, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]:
        finish(process)
    files = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}
    assert b"compiling" in os.read(terminal, 4096)
    finish(launch(script, screen, NUMBA_CACHE_DIR=str(tmp_path)))
    assert os.read(terminal, 4096).strip() == b"end"
    assert files == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}
    assert len(files) == 2
    os.close(terminal)
    os.close(screen)


INNER = """
import numpy as np
from pylops_pdmm._engine.kernels.compiled.vectors import inner
assert inner(np.ones(9), np.ones(9)) == 9
"""


@pytest.mark.slow
@needs_numba
@pytest.mark.parametrize(("suffix", "content"), [("nbi", b""), ("nbc", b""), ("nbc", b"\x80junk")])
def test_a_damaged_cache_file_is_made_afresh(tmp_path, suffix, content):
    finish(launch(INNER, NUMBA_CACHE_DIR=str(tmp_path)))
    (path,) = tmp_path.rglob(f"*_inner_*.{suffix}")
    path.write_bytes(content)
    finish(launch(INNER, NUMBA_CACHE_DIR=str(tmp_path)))
    assert path.stat().st_size > 100


@needs_numba
def test_the_key_of_the_cache_covers_imported_constants(tmp_path):
    from pylops_pdmm._engine.kernels.compiled.compiler import source_digest

    digests = []
    for name in ("same", "also same", "changed"):
        root = shutil.copytree(PACKAGE, tmp_path / name, ignore=shutil.ignore_patterns("__pyc*"))
        if name == "changed":
            path = root / "_engine/kernels/likelihood.py"
            path.write_text(path.read_text().replace("TEMPERING = 0.1", "TEMPERING = 0.2"))
        digests.append(source_digest(root / "_engine/kernels/compiled/likelihood.py"))
    assert digests[0] == digests[1] != digests[2]


@needs_numba
@pytest.mark.skipif(sys.platform == "win32", reason="needs fork and file locks")
def test_nobody_hangs_on_a_lock(tmp_path):
    script = """
import fcntl, os, threading, time, numpy as np
from pylops_pdmm._engine.kernels.compiled import compiler, vectors
held = open(vectors.__file__)
fcntl.flock(held, fcntl.LOCK_EX)
thread = threading.Thread(target=vectors.inner, args=(np.ones(9), np.ones(9)))
thread.start()
while thread.is_alive() and not compiler._lock.locked():
    time.sleep(0.001)
if not (child := os.fork()):
    os._exit(int(vectors.inner(np.ones(9, "f4"), np.ones(9, "f4")) != 9))
assert os.waitpid(child, 0)[1] == 0
"""
    finish(launch(script, NUMBA_CACHE_DIR=str(tmp_path)))


@needs_numba
def test_an_install_and_a_home_that_cannot_be_written(tmp_path):
    root = shutil.copytree(
        PACKAGE, tmp_path / "pylops_pdmm", ignore=shutil.ignore_patterns("__pyc*")
    )
    # A file where a folder should be stops even the superuser.
    for blocked in (root / "_engine/kernels/compiled/__pycache__", tmp_path / "home"):
        blocked.touch()
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    script = f"import sys; sys.path.insert(0, {str(tmp_path)!r})" + INNER
    script += f"assert inner.__code__.co_filename.startswith({str(tmp_path)!r})"
    finish(launch(script, NUMBA_CACHE_DIR="", **home))
    assert not list(tmp_path.rglob("*.nbc"))


def test_the_start_in_single_precision_is_as_good():
    Op, y, x, b = pp.datasets.masked_dft(64, 21)
    # In these units single precision has too little range, so all is done in double.
    rough, exact = (pp.pdmm(s * Op, y, background=b, reg=pp.TV("auto"), tol=1e-4) for s in (1, 1e9))
    assert rough.weight == pytest.approx(exact.weight / 1e9, rel=0.01)
    assert pp.nrmse(rough.x, x) == pytest.approx(pp.nrmse(1e9 * exact.x, x), rel=0.01)
    start = pp.initial_guess(Op, y, b)
    np.testing.assert_array_equal(start, start.astype(np.complex64))


FIRST_CALL = """
import sys, time, numpy as np, pylops_pdmm as pp
from pylops_pdmm._engine.kernels.compiled import compiler, vectors
Op, y, x, b = pp.datasets.masked_dft(36, 10)
solve = lambda: pp.pdmm(Op, y, x, 3, background=b, constraint="real").x
with pp.use_engine("numpy"):
    expected = solve()
assert not compiler._BACKGROUND._process.poll() and not vectors._inner._versions
for _ in range(1000):  # The kernels come in one by one, and every mixture must be right.
    np.testing.assert_allclose(solve(), expected, atol=1e-9)
    if vectors._inner._versions and vectors._weigh._versions:
        break
    time.sleep(0.2)
assert vectors._inner._versions
print(compiler._BACKGROUND._process.pid, file=sys.stderr)
"""


@pytest.mark.slow
@needs_numba
@pytest.mark.skipif(sys.platform == "win32", reason="it waits for the kernels there")
def test_a_first_call_does_not_wait_and_leaves_nothing_behind(tmp_path):
    process = launch(FIRST_CALL, NUMBA_CACHE_DIR=str(tmp_path))
    errors = process.communicate(timeout=280)[1]
    assert process.returncode == 0, errors
    with pytest.raises(ProcessLookupError):
        os.kill(int(errors), 0)
    assert {path.suffix for path in tmp_path.rglob("*") if path.is_file()} == {".nbi", ".nbc"}
