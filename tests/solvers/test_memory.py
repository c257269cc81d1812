import tracemalloc

import numpy as np
import pytest
from reference import coded_problem

import pylops_pdmm as pp


def peak_of(solver, y, **options):
    tracemalloc.start()
    try:
        solver.solve(y, niter=6, background=0.1, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def problem(count):
    Op, y, x, _ = coded_problem((512, 512), count, photons=2, dtype="complex64")
    return Op, y.astype(np.uint16), x


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (pp.PDMM, {"x0": None}),
        (pp.PDMM, {"x0": None, "reg": pp.TV(2.0)}),
        (pp.PDMM, {"constraint": "nonnegative"}),
        (pp.PDMM, {"reg": pp.Wavelet(2.0), "constraint": "real"}),
        (pp.PDMM, {"accelerate": False}),
        (pp.WirtingerFlow, {"reg": pp.TV(2.0)}),
        (pp.QuadraticMM, {}),
        (pp.ADMM, {"reg": pp.TV(2.0)}),
        (pp.GerchbergSaxton, {}),
    ],
)
def test_the_prediction_is_within_a_quarter_of_the_peak(kind, options):
    Op, y, x = problem(6)
    solver = kind(Op)
    peak = peak_of(solver, y, **{"x0": x, **options})
    assert solver.memory_usage() == pytest.approx(peak, rel=0.25)


def test_the_prediction_for_blind_ptychography_and_before_setup(capsys):
    Op, y, _, _ = pp.datasets.ptychography(400, 128, dtype="complex64")
    solver = pp.BlindPDMM(Op)
    predicted = solver.memory_usage(show=True, unit="MB")
    assert f"{predicted / 2**20:.2f} MB" in capsys.readouterr().out
    assert predicted == pytest.approx(peak_of(solver, y), rel=0.25)


def test_memory_does_not_grow_with_the_data():
    peaks = []
    for count in (4, 16):
        Op, y, _ = problem(count)
        with pp.limit_threads(2):
            peaks.append(peak_of(pp.PDMM(Op), y, valid=np.arange(512) != 3))
    assert peaks[1] < 1.1 * peaks[0]
