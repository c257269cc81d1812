"""Operators that users bring: matrices, and stock PyLops operators with their traps."""

import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose
from reference import coded_problem, cost, dense, gaussian_problem, noise, opaque, peak_memory

import pylops_pdmm as pp

FORMS = {
    "fortran": np.asfortranarray,
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "list": np.ndarray.tolist,
    "csc": scipy.sparse.csc_array,
    "coo matrix": scipy.sparse.coo_matrix,
    "scipy": scipy.sparse.linalg.aslinearoperator,
    "MatrixMult": lambda A: pylops.MatrixMult(A, dtype=A.dtype),
    "conjugated": lambda A: pylops.MatrixMult(A.conj(), dtype=A.dtype).conj(),
    "scaled": lambda A: 2.0 * pylops.MatrixMult(A / 2, dtype=A.dtype),
    "function": opaque,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("real", [False, True])
def test_every_form_of_a_matrix_gives_one_answer(form, real):
    A, y, _ = gaussian_problem(real=real)
    expected, result = (pp.pdmm(Op, y, background=0.1, tol=1e-7) for Op in (A, FORMS[form](A)))
    assert result.x.dtype == (float if real else complex)
    assert pp.nrmse(result.x, expected.x) < 1e-4


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, FORMS["scaled"], opaque])
@pytest.mark.parametrize("accelerate", [True, False])
def test_complex64_stays_complex64(form, accelerate):
    A, y, x = gaussian_problem()
    types = set()
    result = pp.pdmm(
        form(A.astype(np.complex64)),
        y,
        x,
        background=np.full(len(y), 0.1),
        reg=pp.L1(np.float64(1.0), pylops.FirstDerivative(12, kind="forward")),
        accelerate=accelerate,
        callback=lambda v: types.add(v.dtype),
    )
    assert types == {np.dtype(np.complex64)} == {result.x.dtype}
    assert result.converged
    assert pp.nrmse(result.x, x) < 0.1


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
@pytest.mark.parametrize("form", ["own", "matrix", "opaque"])
@pytest.mark.parametrize("weight", [0.0, 1.0])
def test_the_units_of_the_operator_change_nothing(scale, dtype, form, weight):
    Op, _, x, _ = coded_problem(dtype=dtype)
    Op = Op if form == "own" else dense(Op) + (0.1 * noise(np.random.default_rng(1), *Op.shape))
    Op = Op if form == "own" else Op.astype(dtype)
    y = pp.simulate_counts(Op, x, 0.1, rng=0)
    wrap = opaque if form == "opaque" else lambda A: A
    plain, scaled = (
        pp.pdmm(wrap(s * Op), y, background=0.1, reg=pp.TV(weight * s, dims=(6, 5)))
        for s in (1.0, scale)
    )
    assert pp.nrmse(scaled.x * scale, plain.x) < 2e-3


def test_a_real_matrix_is_not_copied_for_a_complex_x():
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(6000, 200)), noise(rng, 200)
    y = rng.poisson(abs(A @ x) ** 2)
    for Op in (A, pylops.MatrixMult(A), 1.0 * pylops.MatrixMult(A)):
        peak, result = peak_memory(pp.pdmm, Op, y, x, 5)
        # A copy in single precision takes half, and a complex one twice.
        assert peak < 0.7 * A.nbytes
        assert result.cost[-1] == pytest.approx(cost(A, result.x, y))
        assert pp.nrmse(result.x, x) < 0.05


def test_a_matrix_too_large_for_the_cache_is_swept_in_blocks():
    A, y, x = gaussian_problem(rows=17000, columns=100)
    result = pp.pdmm(A, y, x, background=0.1)
    assert result.cost[-1] == pytest.approx(cost(A, result.x, y, 0.1))
    assert pp.nrmse(result.x, x) < 0.03


def test_stock_float64_operators_keep_the_imaginary_part():
    rng = np.random.default_rng(0)
    rows = [pylops.MatrixMult(rng.normal(size=(60, 8))), pylops.FirstDerivative(8, kind="forward")]
    Op = pylops.VStack([*rows, pylops.Identity(8), pylops.Restriction(8, [1, 5])])
    A, x = dense(Op), 10 * noise(rng, 8)
    y, T = rng.poisson(abs(A @ x) ** 2 + 0.1), pylops.FirstDerivative(8, kind="forward")
    result = pp.pdmm(Op, y, x, background=0.1, reg=pp.L1(0.5, T), tol=1e-7)
    expected = pp.pdmm(A, y, x, background=0.1, reg=pp.TV(0.5), tol=1e-7)
    assert_allclose(result.cost[-1], expected.cost[-1], rtol=1e-7)
    assert pp.nrmse(result.x, x) < 0.05


def test_a_masked_fft_from_stock_parts_takes_the_diagonal_route():
    Op, y, _, masks = coded_problem(nffts=(11, 9))
    F = pylops.signalprocessing.FFT2D((6, 5), nffts=(11, 9))
    stock = pylops.VStack([F @ pylops.Diagonal(mask) for mask in masks])
    options = {"background": 0.1, "reg": pp.TV(1.0), "valid": np.arange(99).reshape(11, 9) != 7}
    result, expected = pp.pdmm(stock, y.ravel(), **options), pp.pdmm(Op, y, **options)
    assert result.gram == "diagonal"
    assert result.x.shape == (6, 5)
    assert pp.nrmse(result.x, expected.x) < 1e-4
    with pytest.raises(ValueError, match="axes"):
        pp.pdmm(stock, np.moveaxis(y, 0, -1))


def test_an_operator_that_returns_its_input_is_safe():
    x0 = np.array([1.0, -1.0, 2.0])
    assert_allclose(pp.pdmm(pylops.Identity(3), [4, 9, 16], x0).x, [2, -3, 4], rtol=1e-5)
    assert_allclose(x0, [1, -1, 2])


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("fault", [lambda A: 1.01 * A.conj().T, lambda A: A[::-1].conj().T])
def test_a_wrong_adjoint_is_named(fault, real):
    A, y, _ = gaussian_problem(real=real)
    Op = pylops.FunctionOperator(lambda x: A @ x, lambda u: fault(A) @ u, *A.shape, dtype=A.dtype)
    with pytest.raises(ValueError, match="adjoint"):
        pp.pdmm(Op, y)
    with pytest.raises(ValueError, match=r"adjoint of reg\.Op"):
        pp.pdmm(A, y, reg=pp.L1(1.0, Op))


def test_a_missing_conjugate_or_adjoint_is_named():
    A, y, _ = gaussian_problem()
    for adjoint in (lambda u: A.T @ u, None):
        Op = scipy.sparse.linalg.LinearOperator(A.shape, lambda x: A @ x, adjoint, dtype=complex)
        with pytest.raises(ValueError, match="adjoint"):
            pp.pdmm(Op, y)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "build",
    [
        lambda: pylops.signalprocessing.FFT(8, real=True, dtype="float64"),
        lambda: pylops.signalprocessing.FFT(8, dtype="float64"),
        lambda: pylops.signalprocessing.FFT(8) @ pylops.FirstDerivative(8),
        lambda: pylops.Restriction(8, [0, 1, 2]) @ pylops.signalprocessing.FFT(8),
    ],
)
def test_a_lost_imaginary_part_is_named(build):
    Op = build()
    with pytest.raises(ValueError, match=r"imaginary part.*dtype"):
        pp.pdmm(Op, np.ones(Op.shape[0]), background=0.1)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_real_fft_serves_a_real_x():
    rng = np.random.default_rng(0)
    F = pylops.signalprocessing.FFT(16, real=True, dtype="float64")
    Op = pylops.VStack([F @ pylops.Diagonal(rng.normal(size=16)) for _ in range(10)], dtype=complex)
    x = 20 * rng.normal(size=16)
    result = pp.pdmm(Op, rng.poisson(abs(Op @ x) ** 2), constraint="real")
    assert pp.nrmse(result.x, x) < 0.03


@pytest.mark.parametrize(
    ("Op", "words"),
    [
        ("matrix", "Op must be"),
        (np.ones(4), "two axes"),
        (np.zeros((4, 2)), "Op is zero"),
        (np.full((4, 2), np.nan), "NaN"),
        (np.full((4, 2), 1e-20, np.float32), "too small"),
    ],
)
def test_what_is_no_operator_is_refused(Op, words):
    with pytest.raises((ValueError, TypeError), match=words):
        pp.pdmm(Op, np.ones(4), background=0.1)


@pytest.mark.parametrize("masks", [np.ones(64) + 0j, 1j ** np.arange(64)])
def test_a_real_fft_may_not_be_fed_complex_values(masks):
    fft = pylops.signalprocessing.FFT2D((8, 8), dtype="float64")
    Op = pylops.VStack([fft @ pylops.Diagonal(masks, dtype="complex128")] * 2)
    if masks.imag.any():
        with pytest.raises(ValueError, match="dtype"):
            pp.pdmm(Op, np.ones(128), niter=1, constraint="real")
    else:
        assert pp.pdmm(Op, np.ones(128), niter=1, constraint="real").iiter == 1
