"""Operators are applied as they are written."""

import numpy as np
import pylops
import pytest
from reference import coded_problem, cost, gaussian_problem, never_rises, noise

import pylops_pdmm as pp

D = pylops.FirstDerivative(12, kind="forward", dtype=complex)
REAL_LINEAR = {
    "Real": pylops.Real(12),
    "Imag": pylops.Imag(12),
    "adjoint of Imag": pylops.Imag(12).H,
    "sum": pylops.Identity(12, dtype=complex) + 0.5 * pylops.Conj(12),
    "stack": pylops.VStack([D @ pylops.Real(12), pylops.Imag(12)]),
    "toreal": D.toreal(),
    "undeclared": pylops.FunctionOperator(np.real, np.real, 12, 12, dtype=complex),
}


@pytest.mark.parametrize("name", REAL_LINEAR)
@pytest.mark.parametrize(
    "solve", [pp.pdmm, pp.admm, lambda *a, **k: pp.pdmm(*a, accelerate=False, **k)]
)
def test_a_real_linear_penalty_is_that_of_the_stacked_real_problem(name, solve):
    (A, y, x), T = gaussian_problem(), REAL_LINEAR[name]
    basis = np.vstack([np.eye(12), 1j * np.eye(12)])
    stacked = np.stack([T.matvec(v) for v in basis], axis=1)
    options = {"niter": 3000, "background": 0.1}
    start, reg = np.append(x.real, x.imag), pp.L1(5.0, stacked)
    best = pp.pdmm(A @ basis.T, y, start, reg=reg, constraint="real", **options)
    # Only the penalty sets the global phase, which the slower solvers take long to find.
    x = pp.align_phase(x, best.x @ basis)
    result = solve(A, y, x, reg=pp.L1(5.0, T), **options | {"niter": 300})
    assert result.cost[0] == pytest.approx(cost(A, x, y, 0.1) + 5 * abs(T.matvec(x)).sum())
    assert result.cost[-1] == pytest.approx(best.cost[-1], abs=0.03)


@pytest.mark.parametrize("name", REAL_LINEAR)
@pytest.mark.parametrize("real", [False, True])
def test_a_real_linear_operator_is_refused_for_a_complex_x_only(name, real):
    T, rng = REAL_LINEAR[name], np.random.default_rng(0)
    A = noise(rng, 200, T.shape[0])
    A = pylops.MatrixMult(A.real if real else A, dtype=complex)
    Op = A @ T + pylops.MatrixMult(rng.normal(size=(200, 12)), dtype=complex)
    x = 3 * rng.random(12)
    y = rng.poisson(abs(Op @ (x + 0j)) ** 2)
    with pytest.raises(ValueError, match="clinear=False"):
        pp.pdmm(Op, y, x + 1j)
    if name != "toreal" or real:  # Its adjoint drops the imaginary part too late.
        result = pp.pdmm(Op, y, x, 0, constraint="real")
        assert result.cost[0] == pytest.approx(cost(Op, x + 0j, y))


def test_the_advice_to_pass_a_constraint_is_not_given_twice():
    Op = pylops.Restriction(8, [0, 1, 2]) @ pylops.signalprocessing.FFT(8)
    with pytest.raises(ValueError, match="imaginary part") as caught:
        pp.pdmm(Op, np.ones(3), constraint="real")
    assert "constraint" not in str(caught.value)


def with_a_leak(kind):
    """A subclass that adds the first element of x to every measurement."""

    class Leaky(kind):
        def _matvec(self, x):
            return super()._matvec(x) + x[0]

        def _rmatvec(self, u):
            return super()._rmatvec(u) + u.sum() * (np.arange(self.shape[1]) == 0)

    return Leaky


@pytest.mark.parametrize(
    "build",
    [
        lambda rng: with_a_leak(pp.MaskedFFT)(noise(rng, 8, 4, 3)),
        lambda rng: with_a_leak(pp.Ptychography)(noise(rng, 3, 3), [(0, 0), (1, 0)]),
        lambda rng: with_a_leak(pylops.MatrixMult)(noise(rng, 90, 12), dtype=complex),
        lambda rng: with_a_leak(pylops.VStack)([pp.MaskedFFT(noise(rng, 4, 12))] * 2),
    ],
)
def test_a_subclass_is_applied_as_written(build):
    rng = np.random.default_rng(0)
    Op, x = build(rng), 5 * noise(rng, 12)
    y = rng.poisson(abs(2 * Op.matvec(x)) ** 2)
    np.testing.assert_allclose((2 * Op).matvec(x), 2 * Op.matvec(x))
    np.testing.assert_array_equal(
        pp.simulate_counts(Op, x, rng=1).ravel(), np.random.default_rng(1).poisson(abs(Op @ x) ** 2)
    )
    result = pp.pdmm(Op, y, 2 * x, 5)
    assert never_rises(result)
    assert result.cost[-1] == pytest.approx(cost(Op, result.x, y))


def test_chosen_columns():
    Op, _, _, _ = coded_problem()
    for whole in (Op, pylops.MatrixMult(gaussian_problem(240, 30)[0], dtype=complex)):
        some, x = whole.apply_columns(np.arange(3, 20, 2)), 9 * noise(np.random.default_rng(0), 9)
        assert pp.nrmse(pp.pdmm(some, pp.simulate_counts(some, x, rng=0)).x, x) < 0.1


def test_forceflat_gives_flat_vectors_but_keeps_the_image_for_tv():
    Op, y, x, _ = coded_problem()
    flat, options = pylops.VStack([Op], forceflat=True), {"background": 0.1, "reg": pp.TV(1.0)}
    result = pp.pdmm(flat, y.ravel(), **options)
    assert result.cost[-1] == pytest.approx(pp.pdmm(Op, y, **options).cost[-1])
    for found in (result.x, pp.initial_guess(flat, y), pp.cramer_rao(flat, x)):
        assert found.shape == (30,)
    Op.forceflat = True
    assert pp.simulate_counts(2 * Op, x).shape == (Op @ x).shape == (240,)
