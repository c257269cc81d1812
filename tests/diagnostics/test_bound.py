import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import coded_problem, gaussian_problem

import pylops_pdmm as pp


@pytest.mark.parametrize("constraint", [None, "real"])
def test_it_is_the_pseudo_inverse_of_the_fisher_matrix(constraint):
    A, _, x = gaussian_problem()
    valid, support = np.arange(240) % 4 > 0, np.arange(12) != 3
    x = (x.real if constraint else x) * support
    d = A[valid] @ x
    half = 2 * d.conj()[:, None] * A[valid][:, support] / np.sqrt(abs(d[:, None]) ** 2 + 0.1)
    J = half.real if constraint else np.hstack([half.real, -half.imag])
    expected = np.linalg.pinv(J.T @ J, rcond=1e-10).diagonal().reshape(-1, 11).sum(axis=0)
    bound = pp.cramer_rao(A, x, 0.1, valid=valid, support=support, constraint=constraint)
    assert_allclose(bound[support], expected)
    assert bound[3] == 0


def test_a_default_call_attains_it():
    errors, bounds = [], []
    for seed in range(20):
        A, y, x = gaussian_problem(900, 30, photons=2, seed=seed)
        errors.append(np.sum(abs(pp.align_phase(pp.pdmm(A, y, background=0.1).x, x) - x) ** 2))
        bounds.append(pp.cramer_rao(A, x, 0.1).sum())
    assert np.sqrt(np.mean(errors) / np.mean(bounds)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("accuracy", [0.1, 0.04])
@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_probes_agree_within_their_accuracy(accuracy, dtype):
    Op, _, x, _ = coded_problem((12, 12), dtype=dtype)
    exact = pp.cramer_rao(Op, x, 0.1, method="exact")
    probed = pp.cramer_rao(Op, x, 0.1, method="probes", accuracy=accuracy)
    assert probed.shape == (12, 12)
    assert np.sqrt(np.mean((probed / exact - 1) ** 2)) < accuracy


@pytest.mark.parametrize("method", ["exact", "probes"])
def test_it_says_when_x_is_not_identifiable(method):
    A, _, x = gaussian_problem()
    twin, unseen = np.column_stack([A[:, 1:], A[:, 1]]), A * (np.arange(12) > 0)
    for Op, point in ((A[:20], x), (twin, x), (unseen, x), (A, 0 * x)):
        with pytest.raises(ValueError, match="not identifiable"):
            pp.cramer_rao(Op, point, 0.1, method=method)
