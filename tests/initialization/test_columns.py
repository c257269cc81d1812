"""Many right-hand sides."""

import numpy as np
import pylops
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from reference import cost, never_rises, noise

import pylops_pdmm as pp


def calibration(rows=100, unknowns=25, columns=40, real=False, seed=0):
    rng = np.random.default_rng(seed)
    A, X = noise(rng, rows, unknowns), noise(rng, unknowns, columns) * np.geomspace(4, 40, columns)
    A = A.real.copy() if real else A
    return A, pp.simulate_counts(A, X, 0.1, rng), X


def errors(found, X):
    return np.array([pp.nrmse(z, x) for z, x in zip(found.T, X.T, strict=True)])


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        scipy.sparse.csr_array,
        lambda A: pylops.MatrixMult(A, dtype=complex),
        lambda A: pylops.MatrixMult(A, otherdims=(40,), dtype=complex),
        lambda A: A.astype(np.complex64),
    ],
)
def test_every_column_is_solved(form):
    A, Y, X = calibration()
    result = pp.pdmm(form(A), Y, background=0.1)
    assert result.x.shape == X.shape
    assert never_rises(result)
    assert errors(result.x, X).max() < 0.1
    assert "column" not in result.message


@pytest.mark.parametrize("rows", [65, 400])
def test_hard_and_dim_problems_do_as_well_as_a_loop(rows):
    A, _, X = calibration(rows, columns=12)
    X = X * (1 if rows == 65 else 0.1)
    Y = pp.simulate_counts(A, X, rng=0)
    alone = np.stack([pp.pdmm(A, y).x for y in Y.T], axis=1)
    assert (errors(pp.pdmm(A, Y).x, X) < 1.3 * errors(alone, X)).all()


@pytest.mark.parametrize("solve", [pp.pdmm, pp.admm, pp.quadratic_mm, pp.wirtinger_flow])
@pytest.mark.parametrize("reg", [None, pp.L1(0.5), pp.TV(0.5, dims=(2, 3))])
@pytest.mark.parametrize("support", [np.arange(6) > 0, np.arange(18).reshape(6, 3) % 7 > 0])
def test_the_columns_are_independent_problems(solve, reg, support):
    A, Y, X = calibration(80, 6, 3)
    valid, level = np.arange(80)[:, None] > 4, np.array([0.1, 0.2, 0.3])
    own = np.broadcast_to(support.reshape(6, -1), X.shape)
    Y = pp.simulate_counts(A, X * own, level, rng=0)
    together = solve(A, Y, X, 300, background=level, valid=valid, support=support, reg=reg)
    apart = [
        pp.pdmm(
            A, Y[:, j], X[:, j], background=level[j], valid=valid[:, 0], support=own[:, j], reg=reg
        )
        for j in range(3)
    ]
    assert together.cost[-1] == pytest.approx(sum(r.cost[-1] for r in apart), abs=0.02)


def test_a_column_that_cannot_fit_is_named_and_an_empty_one_is_zero():
    A, Y, X = calibration(columns=10)
    Y[:, 7], Y[:, 2] = Y[::-1, 7], 0
    result = pp.pdmm(A, Y, background=0.1)
    assert result.message.endswith("the others: 7.")
    assert abs(result.x[:, 2]).max() < 1e-4
    assert np.delete(errors(result.x, X), [2, 7]).max() < 0.1


def test_complex_columns_behind_a_real_matrix_with_further_axes():
    A, Y, X = calibration(300, 10, 6, real=True)
    Op = pylops.MatrixMult(A, otherdims=(2, 3))
    result = pp.pdmm(Op, Y.reshape(300, 2, 3), background=0.1, constraint="complex")
    found = result.x.reshape(10, 6)
    assert result.cost[-1] == pytest.approx(cost(Op, result.x, Y, 0.1))
    assert np.minimum(errors(found, X), errors(found.conj(), X)).max() < 0.05


def test_the_other_functions_take_columns():
    A, Y, X = calibration(200, 5, 3)
    assert_allclose(pp.cramer_rao(A, X, 0.1)[:, 1], pp.cramer_rao(A, X[:, 1], 0.1))
    assert pp.nrmse(pp.spectral_init(A, Y)[:, 2], pp.spectral_init(A, Y[:, 2])) < 1e-6
    assert pp.goodness_of_fit(A, pp.pdmm(A, Y, background=0.1).x, Y, 0.1)
    with pytest.raises(ValueError, match="several columns"):
        pp.pdmm(A, Y, reg=pp.Wavelet(1.0))
