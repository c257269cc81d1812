"""Which engine runs, and how its code is compiled and kept."""

import importlib.util
import os
import subprocess
import sys

import numpy as np
import pytest
from reference import coded_problem

import pylops_pdmm as pp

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


@needs_numba
def test_a_processor_without_wide_vectors():
    check = "from pylops_pdmm._kernels.compiled import lanes; assert lanes.REGISTER_BYTES == 16"
    finish(launch(FFT.format(types=["complex64", "complex128"]) + check, NUMBA_CPU_NAME="generic"))


@needs_numba
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal and file locks")
def test_of_several_processes_one_compiles_and_says_so(tmp_path):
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


def test_the_start_in_single_precision_is_as_good():
    Op, y, x, b = pp.datasets.masked_dft(64, 21)
    # In these units single precision has too little range, so all is done in double.
    rough, exact = (pp.pdmm(s * Op, y, background=b, reg=pp.TV("auto"), tol=1e-4) for s in (1, 1e9))
    assert rough.weight == pytest.approx(exact.weight / 1e9, rel=0.01)
    assert pp.nrmse(rough.x, x) == pytest.approx(pp.nrmse(1e9 * exact.x, x), rel=0.01)
    start = pp.initial_guess(Op, y, b)
    np.testing.assert_array_equal(start, start.astype(np.complex64))
