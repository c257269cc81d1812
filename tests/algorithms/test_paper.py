"""The double loop, beside the tutorial's transcription of the paper."""

import ast
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import dense, gaussian_problem, noise

import pylops_pdmm as pp

TUTORIAL = Path(__file__).parents[2] / "tutorials" / "solvers" / "plot_2_paper.py"


def paper(*arguments):
    source, names = TUTORIAL.read_text("utf-8"), {"np": np}
    (function,) = (node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef))
    exec(ast.get_source_segment(source, function), names)
    return names["paper"](*arguments)


def iterates(Op, y, x0, niter, **options):
    seen = []
    pp.pdmm(Op, y, x0, niter, accelerate=False, callback=lambda x: seen.append(x.copy()), **options)
    return seen


@pytest.mark.parametrize("background", [0.0, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_algorithm_1(seed, background):
    A, y, _ = gaussian_problem(photons=3, background=background, seed=seed)
    x0 = pp.spectral_init(A, y, background)
    ours = iterates(A, y, x0, 12, background=background)
    assert_allclose(ours, paper(A, y, background, x0, 12), atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_algorithm_2(seed):
    """Behind phase masks the paper's one step size for w is also ours, for every element."""
    rng = np.random.default_rng(seed)
    Op, x = 2 * pp.MaskedFFT(np.exp(2j * np.pi * rng.random((8, 20)))), noise(rng, 20)
    y, x0 = pp.simulate_counts(Op, x, 0.1, rng), x + 0.4 * noise(rng, 20)
    ours = iterates(Op, y, x0, 8, background=0.1, reg=pp.L1(6.0))
    assert_allclose(ours, paper(dense(Op), y.ravel(), 0.1, x0, 8, 6.0), atol=1e-8)


@pytest.mark.parametrize("accelerate", [False, True])
def test_z_is_each_count_over_its_mean(accelerate):
    Op, y, _, b = pp.datasets.masked_dft(size=8)
    solver, valid = pp.PDMM(Op), np.random.default_rng(0).random(y.shape) < 0.9
    x = solver.step(solver.setup(y, background=b, valid=valid, accelerate=accelerate))
    mean = abs(Op @ x.reshape(Op.dims)) ** 2 + b
    assert_allclose(solver.z, np.where(valid, y / mean, 1))
