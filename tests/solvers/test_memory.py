import numpy as np
import pylops
import pytest
from reference import coded_problem, peak_memory

import pylops_pdmm as pp


def peak_of(solver, y, **options):
    return peak_memory(solver.solve, y, niter=6, background=0.1, **options)[0]


def problem(count):
    Op, y, x, _ = coded_problem((512, 512), count, photons=2, dtype="complex64")
    return Op, y.astype(np.uint16), x


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (pp.PDMM, {"x0": None}),
        (pp.PDMM, {"x0": None, "reg": pp.TV(2.0)}),
        (pp.PDMM, {"x0": None, "reg": pp.TV("auto")}),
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


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["masks", "holograms", "blur"])
def test_the_prediction_in_double_precision(kind):
    Op, y, _, _ = coded_problem((512, 512), 4, photons=20)
    if kind == "holograms":
        Op = 10 * pp.Fresnel((512, 512), [20, 50], 1, 1)
        y = pp.simulate_counts(Op, np.exp(0.5j * pp.datasets.camera(512)), 0.1, 0)
    if kind == "blur":
        Op = 10 * pylops.Smoothing2D((5, 5), (512, 512))
        y = pp.simulate_counts(Op, 0.2 + pp.datasets.camera(512), 0.1, 0)
    solver = pp.PDMM(Op)
    peak = peak_of(solver, y, reg=pp.TV(2.0))
    assert solver.memory_usage() == pytest.approx(peak, rel=0.25)


def test_a_run_that_cannot_fit_is_refused_before_it_begins(monkeypatch):
    monkeypatch.setattr("pylops_pdmm._engine.machine.memory.memory_limit", lambda: 2**25)
    size, calls = 2**19, []
    Op = pylops.FunctionOperator(*2 * [lambda v: calls.append(1) or v.copy()], size, dtype=complex)
    with pytest.raises(ValueError, match=r"This run.*would need .* GiB"):
        pp.pdmm(Op, np.ones(size, int), reg=pp.TV(1.0))
    assert len(calls) < 10  # Those of the dot test.
