"""Options that are drawn at random go together, or are refused by name before any work."""

import re

import numpy as np
import pylops
import pytest
from reference import coded_problem, noise

import pylops_pdmm as pp
from pylops_pdmm._solvers.start import reflections

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHARED = {
    "background": [0.5, "auto", "pattern"],
    "reg": [
        pp.TV(1.0),
        pp.TV("auto"),
        pp.Wavelet(0.5),
        pp.L2(0.5),
        pp.NonLocal(),
        [pp.L1(0.1), pp.TV(1.0)],
    ],
    "detector": [pp.Detector(1.5, 2.0, 0.5), pp.Detector(response=np.linspace(0.8, 1.2, 10))],
    "valid": [np.arange(10) > 0],
    "tol": [1e-3],
}
#: What a message may advise, and a value with which to follow it.
REMEDIES = {
    "valid": np.arange(10) > 0,
    "detector": pp.Detector(2.0),
    "reg": pp.TV(1.0),
    "niter": 13,
    "nstarts": 2,
    "modes": 3,
    "oversampling": 2,
}


def known_operator(rng):
    Op, y, x, _ = coded_problem(
        (10, 10), rng.choice([1, 6]), dtype=rng.choice(["complex64", "complex128"])
    )
    own = {
        "refine": ["outliers", "brightness", ("outliers", "brightness"), "positions"],
        "constraint": ["real", "nonnegative", "complex"],
        "support": [np.ones((10, 10)) - np.eye(10)],
        "magnitude": [(None, 9.0), x],
        "known": [np.where(np.eye(10), 1.0, np.nan)],
        "phase": [1, -1 + 0.1j, pp.Zernike(x, 4), pylops.Identity((10, 10))],
        "gram": ["diagonal", "cholesky", "lsqr"],
        "nstarts": [2],
        "accelerate": [False],
    }
    return pp.pdmm, Op, y, own


def scan(rng):
    positions = rng.uniform(0, 6, (rng.choice([1, 25, 25, 25]), 2))
    near = {"propagator": pp.Fresnel((10, 10), 3, 1, 1)} if rng.random() < 0.3 else {}
    Op = pp.Ptychography(9 * noise(rng, 10, 10), positions, (17, 17), dtype="complex64", **near)
    y = pp.simulate_counts(Op, np.exp(1j * pp.datasets.camera(17)), 0.5, rng)
    own = {
        "refine": [
            "auto",
            "positions",
            ("auto", "brightness"),
            ("outliers", "variation"),
            "centres",
            "distances",
        ],
        "magnitude": [1, (None, 1.2)],
        "modes": [2],
        "oversampling": [2],
        "slices": [pp.Fresnel((10, 10), 2, 1, 1)],
        "probe_support": [np.ones((10, 10)) - np.eye(10)],
    }
    return pp.blind_pdmm, Op, y, own


class Sweeps(pylops.optimization.callback.Callbacks):
    count = 0

    def _on_sweep(self, *_):
        self.count += 1


@pytest.mark.parametrize(
    "seed", [*range(20), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(20, 60))]
)
@pytest.mark.parametrize("instrument", [known_operator, scan])
def test_a_combination(instrument, seed, tmp_path, monkeypatch):
    monkeypatch.setattr(reflections, "_MOST_STEPS", 600)  # Faulty counts would use up any budget.
    rng = np.random.default_rng(seed)
    solve, Op, y, own = instrument(rng)
    y[len(y) // 2] *= rng.choice([1, 5])  # A fault, so that there is advice to follow.
    table = SHARED | own
    names = rng.choice(list(table), rng.integers(1, 5), replace=False).tolist()
    options = {name: table[name][rng.integers(len(table[name]))] for name in names} | {"niter": 12}
    path, sweeps = tmp_path / "run.h5", Sweeps()
    try:
        solver = (pp.PDMM if solve is pp.pdmm else pp.BlindPDMM)(Op, [sweeps])
        result = solver.solve(y, checkpoint=path, **options)
    except ValueError as error:
        assert any(name in str(error) for name in [*names, "NonLocal"]), (options, error)
        assert sweeps.count == 0 and not path.exists(), (options, error)
        return
    assert np.isfinite(result.x).all() and np.isfinite(result.cost).all(), options
    for again in (pp.load(path), solve(Op, y, checkpoint=path, **options)):
        np.testing.assert_array_equal(again.x, result.x, str(options))
        np.testing.assert_array_equal(again.cost, result.cost, str(options))
    for name, value in re.findall(r'(\w+)=(?:"(\w+)")?', result.message):
        if name == "refine":
            value = (*np.ravel(options.get("refine", ())).tolist(), value)
        if name != "fftshift":  # That is the operator's.
            solve(Op, y, **options | {"niter": 1, name: value or REMEDIES[name]})
