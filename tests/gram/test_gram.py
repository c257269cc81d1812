import numpy as np
import pylops
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from reference import coded_problem, dense, gaussian_problem, never_rises, noise, opaque

import pylops_pdmm as pp
from pylops_pdmm._engine.machine.ranks import Ranks
from pylops_pdmm._problem.model.arguments import checked_problem


def gram_of(Op, **options):
    return checked_problem(Op, np.ones(Op.shape[0]), Ranks(), background=1.0, **options).gram


def test_the_route_is_chosen_from_the_operator():
    Op, small, large = coded_problem()[0], gaussian_problem()[0], gaussian_problem(600, 150)[0]
    operators = Op, dense(Op), opaque(dense(Op)), small, opaque(small), large, opaque(large)
    assert [gram_of(A).route for A in operators] == 3 * ["diagonal"] + 3 * ["cholesky"] + ["lsqr"]


@pytest.mark.parametrize(("i", "j"), [(0, 1), (0, 2), (1, 2)])
def test_one_coupling_is_enough_to_rule_out_the_diagonal_route(i, j):
    A = np.eye(3)
    A[i, j] = -2
    assert gram_of(opaque(A)).route == "cholesky"


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, opaque])
@pytest.mark.parametrize("route", ["cholesky", "lsqr"])
@pytest.mark.parametrize("constraint", [None, "real"])
def test_each_route_solves_with_the_gram_matrix_on_the_support(form, route, constraint):
    rng = np.random.default_rng(0)
    A, support = (noise(rng, 60, 9) + 0.5) * np.geomspace(1e-3, 1e3, 9), np.arange(9) != 4
    G, v = (A.conj().T @ A)[np.ix_(support, support)], noise(rng, 9) * support
    G, v = (G.real, v.real.copy()) if constraint else (G, v)
    metric = gram_of(form(A), gram=route, constraint=constraint, support=support).exact()
    solution = None
    for _ in range(6):
        solution = metric.solve(v, solution)
    assert_allclose(solution[support], np.linalg.solve(G, v[support]), rtol=1e-4)
    assert solution[4] == 0


@pytest.mark.parametrize("form", [np.asarray, opaque])
def test_a_common_mean_of_the_entries_costs_few_passes(form):
    Op, y, x, b = pp.datasets.random_matrix(2000, 150, photons=3)
    result = pp.pdmm(form(Op.A), y, x, background=b)
    assert result.converged
    assert result.passes < 80


@pytest.mark.parametrize("form", [np.asarray, opaque])
def test_a_badly_conditioned_operator_converges(form):
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(noise(rng, 130, 130))[0]
    A, x = noise(rng, 1300, 130) * np.geomspace(1, 0.01, 130) @ turn, 30 * noise(rng, 130)
    y = rng.poisson(abs(A @ x) ** 2)
    result = pp.pdmm(form(A), y, x)
    assert result.converged
    assert result.cost[-1] == pytest.approx(pp.pdmm(A, y, x, gram="cholesky").cost[-1], abs=0.02)
    assert result.passes < 800


def test_a_route_that_does_not_fit_is_refused_at_once():
    A, y, _ = gaussian_problem()
    with pytest.raises(ValueError, match="not diagonal"):
        pp.pdmm(A, y, gram="diagonal")
    Op = pylops.Diagonal(np.ones(10**5))
    with pytest.raises(ValueError, match="limit of 2 GiB"):
        pp.pdmm(Op, np.ones(10**5), gram="cholesky")
    assert Op.matvec_count < 3


@pytest.mark.parametrize("route", ["cholesky", "lsqr"])
@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_rank_deficiency_and_unseen_unknowns(route, accelerate, form):
    A, y, x = gaussian_problem(columns=6)
    wider, start = np.column_stack([A, A[:, 0], np.zeros(len(A))]), np.append(x, [0, 7])
    options = {"background": 0.1, "gram": route, "accelerate": accelerate}
    result = pp.pdmm(form(wider), y, start, **options)
    assert result.converged
    assert result.cost[-1] == pytest.approx(pp.pdmm(A, y, x, background=0.1).cost[-1], abs=1e-5)
    assert result.x[-1] == 7
    assert pp.nrmse(result.x, start) < 0.1
    assert pp.pdmm(form(wider), y, niter=3, **options).x[-1] == 0


@pytest.mark.parametrize("wrap", [lambda Op: Op, lambda Op: opaque(dense(Op))])
def test_a_prior_fills_in_an_unlit_pixel(wrap):
    _, _, x, masks = coded_problem()
    masks[:, 1, 2] = 0
    Op = pp.MaskedFFT(masks)
    y = pp.simulate_counts(Op, x, rng=0)
    assert pp.pdmm(wrap(Op), y).x.reshape(6, 5)[1, 2] == 0
    filled = pp.pdmm(wrap(Op), y, reg=pp.TV(1.0, dims=(6, 5))).x.reshape(6, 5)
    assert abs(filled[1, 2]) == pytest.approx(x[1, 2], rel=0.1)


@pytest.mark.parametrize("route", ["auto", "cholesky", "lsqr"])
@pytest.mark.parametrize("accelerate", [True, False])
def test_fewer_measurements_than_unknowns(route, accelerate):
    A, y, _ = gaussian_problem(10, 20)
    result = pp.pdmm(A, y, np.ones(20), gram=route, accelerate=accelerate)
    assert never_rises(result)
    assert result.cost[-1] < 1e-5


def test_single_precision_constants_do_not_hide_a_diagonal():
    F = pylops.signalprocessing.FFT(200)
    phases = np.exp(1j * np.arange(200) ** 2).astype(np.complex64)
    assert gram_of(pylops.Diagonal(phases, dtype=complex) @ F).route == "diagonal"
