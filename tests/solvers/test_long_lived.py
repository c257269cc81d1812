"""Programs that solve again and again, in threads of their own."""

import gc
import subprocess
import sys
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pylops
import pytest
import threadpoolctl
from pylops.optimization.callback import Callbacks
from reference import coded_problem, gaussian_problem, opaque

import pylops_pdmm as pp
from pylops_pdmm._engine.machine.threads import thread_count

Op, y, x, _ = coded_problem((96, 96), 6)
SCAN = pp.datasets.ptychography(96, 24)
CALLS = {
    "default": lambda: pp.pdmm(Op, y, niter=2, reg=pp.TV("auto")),
    "class": lambda: pp.PDMM(Op, [pp.ErrorCallback(x)]).solve(y, x, 2, callback=len),
    "foreign": lambda: pp.pdmm(pylops.VStack([Op]), y, x, 2, gram="lsqr"),
    "double loop": lambda: pp.pdmm(Op, y, x, 1, accelerate=False, reg=pp.Wavelet(1.0)),
    "admm": lambda: pp.admm(Op, y, x, 2, reg=pp.TV(1.0)),
    "mm": lambda: pp.quadratic_mm(Op, y, x, 2, background=0.1),
    "flow": lambda: pp.wirtinger_flow(Op, y, x, 2),
    "blind": lambda: pp.blind_pdmm(SCAN.Op, SCAN.y, niter=2),
    "fit": lambda: pp.goodness_of_fit(Op, x, y, draws=3),
    "spectral": lambda: pp.spectral_init(Op, y),
    "bound": lambda: pp.cramer_rao(Op, x, accuracy=1.0),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_gives_its_memory_back_without_the_collector(name):
    CALLS[name]()
    gc.disable()
    tracemalloc.start()
    try:
        CALLS[name]()
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
        gc.enable()
    assert held < 2 * x.nbytes


def test_threads_leave_the_warning_filters_and_blas_as_they_were():
    A, counts, _ = gaussian_problem()

    def solve(seed):
        return pp.pdmm(opaque(A), counts, niter=3, reg=pp.Wavelet(1.0, "db4"), rng=seed).x

    solve(0)
    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(4) as pool:
        filters, blas = list(warnings.filters), threadpoolctl.threadpool_info()
        both = list(pool.map(lambda i: (solve(i), pp.pdmm(Op, y, x, 1)), range(12)))
        assert warnings.filters == filters
        assert threadpoolctl.threadpool_info() == blas
    np.testing.assert_allclose(both[5][0], solve(5))


def test_a_standing_limit_reaches_every_thread_and_a_block_only_its_own():
    with ThreadPoolExecutor(1) as pool:
        pp.limit_threads(7)
        try:
            with pp.limit_threads(3):
                assert (thread_count(), pool.submit(thread_count).result()) == (3, 7)
                pp.limit_threads(5)
                assert thread_count() == 5
            assert thread_count() == 7
        finally:
            pp.limit_threads(None)


def test_a_thread_that_outlives_the_main_one():
    script = """
import threading, pylops_pdmm as pp
def work():
    threading.main_thread().join()
    pp.limit_threads(2)
    Op, y, x, b = pp.datasets.masked_dft(64, 8)
    print(pp.pdmm(Op, y, x, 2, background=b).iiter)
threading.Thread(target=work).start()
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "2\n", run.stderr


def test_a_callback_lasts_one_solve():
    solver, once, always = pp.PDMM(Op), [], []
    solver.solve(y, x, 2, callback=once.append)
    solver.solve(y, x, 2)
    solver.callback = always.append
    solver.solve(y, x, 1, callback=once.append)
    solver.solve(y, x, 2)
    assert (len(once), len(always)) == (3, 2)


def test_preallocate_and_hooks_around_an_overridden_step():
    class Counter(Callbacks):
        steps = 0

        def on_step_end(self, solver, x):
            self.steps += 1

    class Damped(pp.PDMM):
        def step(self, x, show=False):
            return super().step(0.99 * x, show)

    counter = Counter()
    solver = Damped(Op, [counter])
    solver.step(x=solver.run(solver.setup(y, x, preallocate=True), 2))
    assert counter.steps == 3
    assert pp.BlindPDMM(SCAN.Op).solve(SCAN.y, niter=1, preallocate=True).iiter == 1
