"""A run that has converged is feasible, its cost is true, and SciPy gains nothing on it."""

import threading

import numpy as np
import pylops
import pytest
import scipy.optimize
import scipy.sparse
from reference import coded_problem, differences, gaussian_problem, noise, opaque
from scipy.special import kl_div

import pylops_pdmm as pp
from pylops_pdmm._core.stepper import Rule, Step, Stop

SIDE = 12
STEPS = differences((SIDE, SIDE)).reshape(-1, SIDE**2)
PICTURE = pp.datasets.camera(SIDE).ravel() * (np.arange(SIDE**2) % SIDE > 2)


def projector(views=10, width=18):
    v, u = np.indices((SIDE, SIDE)).reshape(2, -1) - (SIDE - 1) / 2
    angles = np.pi * np.arange(views) / views
    hits = np.outer(np.cos(angles), u) + np.outer(np.sin(angles), v) + (width - 1) / 2
    return np.maximum(1 - abs(hits[:, None] - np.arange(width)[:, None]), 0).reshape(-1, SIDE**2)


def drawn_operator(kind, rng):
    """A matrix on the image, and the operator that the solver is given for it."""
    masks = pp.MaskedFFT(np.exp(2j * np.pi * rng.random((6, SIDE, SIDE))))
    bell = np.exp(-(np.subtract.outer(*2 * [np.arange(SIDE)]) ** 2) / 2) / 2.5
    if kind == "holograms":
        return pp.Fresnel((SIDE, SIDE), [2, 5, 9], 1, 1)
    if kind == "masks":
        return masks
    matrix = {
        "blur": lambda: masks.todense() @ np.kron(bell, bell),
        "graded": lambda: (
            noise(rng, 900, SIDE**2)
            * np.logspace(0, -1.5, SIDE**2)
            @ np.linalg.qr(noise(rng, SIDE**2, SIDE**2))[0]
        ),
    }[kind]()
    inner = pylops.MatrixMult(matrix, dtype=complex) if rng.random() < 0.5 else opaque(matrix)
    return pylops.LinearOperator(inner, dims=(SIDE, SIDE))


def scipys_gain(objective, start, T, weight, is_bounded, unit):
    """How far L-BFGS-B lowers the exact cost from ``start``, and that cost at ``start``."""

    def rounded(v, corner):
        x = (unit * v).view(start.dtype)
        (value, gradient), size = objective(x), np.hypot(abs(T @ x), corner * unit)
        gradient = gradient + weight * T.T @ (T @ x / np.maximum(size, 1e-300))
        gradient = gradient if np.iscomplexobj(x) else gradient.real.copy()
        return value + weight * size.sum(), unit * gradient.view(float)

    v, bounds = start.view(float) / unit, scipy.optimize.Bounds(0) if is_bounded else None
    before = lowest = rounded(v, 0.0)[0]
    for corner in 1e-3, 1e-5:
        v = scipy.optimize.minimize(
            rounded, v, (corner,), "L-BFGS-B", True, bounds=bounds, options={"maxiter": 250}
        ).x
        lowest = min(lowest, rounded(v, 0.0)[0])
    return before - lowest, before


def drawn_run(seed):
    rng = np.random.default_rng(seed)
    kind = ["masks", "blur", "graded", "holograms", "tomogram"][seed % 5]
    unit, flux = 10.0 ** rng.uniform(-8, 8), 10.0 ** rng.uniform(1, 5)
    constraint = rng.choice([None, "real", "nonnegative"])
    penalty, weight = (
        rng.choice(["TV", "TV", "L1", "none"]),
        flux**0.5 * 10 ** rng.uniform(-1, 0.3) / unit,
    )
    T, weight = STEPS if penalty == "TV" else np.eye(SIDE**2), weight * (penalty != "none")
    reg = (pp.TV if penalty == "TV" else pp.L1)(weight)
    seen = []
    if kind == "tomogram":
        B = (-1 + 0.3j) * 0.1 / unit * projector()
        Op = flux**0.5 * pp.Fresnel((10, 1, 18), 6, 1, 1)
        phase = pylops.LinearOperator(
            pylops.MatrixMult(B, dtype=complex), dims=(SIDE, SIDE), dimsd=Op.dims
        )
        wave = lambda c: np.exp(1j * B @ c)  # noqa: E731
        back = lambda c, g: (B.conj().T @ (-1j * wave(c).conj() * g)).real  # noqa: E731
        truth, options = unit * PICTURE, {"phase": phase}
    else:
        Op = flux**0.5 / unit * drawn_operator(kind, rng)
        wave, back = (lambda x: x + 0j), (lambda _, g: g)
        truth = unit * (
            np.exp(1j * PICTURE) if constraint is None else PICTURE + 0.2 * (kind == "holograms")
        )
        options = {"x0": (truth + 0.1 * unit).reshape(SIDE, SIDE)}
    A = Op.todense()
    y = rng.poisson(abs(A @ wave(truth)) ** 2 + 0.5)
    result = pp.pdmm(
        Op, y, background=0.5, reg=reg, constraint=constraint, callback=seen.append, **options
    )

    def objective(x):
        field = A @ wave(x)
        mean = abs(field) ** 2 + 0.5
        return kl_div(y, mean).sum(), 2 * back(x, A.conj().T @ (field * (1 - y / mean)))

    found = result.refined.get("phase", result.x).ravel()
    if constraint == "nonnegative":
        assert found.min() >= 0 and (kind == "tomogram" or np.min(seen) >= 0)
    return result, *scipys_gain(objective, found, T, weight, constraint == "nonnegative", unit)


@pytest.mark.parametrize("first", range(0, 30, 5))
def test_converged_is_so_for_any_operator_units_flux_penalty_and_constraint(first):
    runs = [drawn_run(seed) for seed in range(first, first + 5)]
    for result, gain, cost in runs:
        assert result.cost[-1] == pytest.approx(cost, rel=1e-7)
        # Noise moves the optimum by 72 or more.
        assert gain < 0.5 or not result.converged
    assert sum(result.converged for result, _, _ in runs) >= 4


def test_the_rule_does_not_call_a_failed_search_convergence():
    rule, costs = Rule(10, tol=1e-6, unknowns=100), [60.0, 50.0, 50.0]
    assert rule.verdict(costs, Step(left=1.0, roundoff=1e-12)) is Stop.STALLED
    assert rule.verdict(costs, Step(left=1e-11, roundoff=1e-12)) is Stop.PRECISION
    assert rule.verdict(costs, Step(1e-9, lambda: 1.0)) is None


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_the_end_ignores_the_units_of_each_element_and_known_ones(tol):
    A, y, x = gaussian_problem(600, 20)
    known, units = np.r_[np.full(19, np.nan), x[-1]], np.r_[np.full(10, 1e-9), np.ones(9), 1e6]
    plain, scaled = (
        pp.pdmm(A / u, y, background=0.1, known=known * u, tol=tol) for u in (1, units)
    )
    assert scaled.converged and pp.nrmse(scaled.x / units, plain.x) < 1e-3


def test_a_recorded_cost_in_single_precision_is_that_of_its_iterate(monkeypatch):
    monkeypatch.setattr("pylops_pdmm._problem.model.precision._LEAST_ENTRIES", 0)
    (A, y, x), seen = gaussian_problem(), []
    result = pp.pdmm(A, y, x, background=0.1, tol=1e-10, callback=seen.append)
    costs = [kl_div(y, abs(A @ v) ** 2 + 0.1).sum() for v in seen]
    np.testing.assert_allclose(result.cost[1:], costs, rtol=1e-6)
    stayed = np.diff(result.cost[1:]) == 0
    assert all(np.array_equal(seen[k], seen[k + 1]) for k in np.flatnonzero(stayed))


def test_a_parameter_that_no_count_depends_on_stays():
    Op = 100 * pp.Fresnel((3, 1, 32), [3, 7, 11], 1, 1)
    y = pp.simulate_counts(Op, np.exp(0.3j * np.sin(np.arange(32) / 2)) * np.ones(Op.dims), rng=0)
    result = pp.pdmm(Op, y, np.ones(Op.dims, complex), 30, refine="positions", reg=pp.TV(1.0))
    assert result.deviance < 1.2 and not result.refined["positions"][:, 0].any()


@pytest.mark.parametrize("place", ["before", "after"])
def test_a_complex_factor_is_not_moved_past_a_real_part(place):
    rng, real = np.random.default_rng(0), pylops.Real(8, dtype=complex)
    blocks = [pylops.MatrixMult(9 * noise(rng, 40, 8), dtype=complex) for _ in range(2)]
    turn = pylops.Diagonal(np.exp(1j * rng.random(8)), dtype=complex)
    if place == "before":
        Op = pylops.VStack(blocks) @ real @ (np.exp(0.6j) * turn)
    else:
        Op = np.exp(0.6j) * pylops.VStack([block @ real @ turn for block in blocks])
    x = 1 + rng.random(8)
    y = rng.poisson(abs(Op @ x) ** 2)
    if place == "after":  # PyLops' own adjoint moves the factor, and so is wrong.
        with pytest.raises(ValueError, match="adjoint"):
            pp.pdmm(Op, y, x, 0, constraint="real")
        return
    first = pp.pdmm(Op, y, x, 0, constraint="real").cost[0]
    assert first == pytest.approx(kl_div(y, abs(Op @ x) ** 2).sum())


def test_findings_go_on_under_their_own_operator_only():
    Op, y, x, masks = coded_problem((12, 12))
    options = {"background": "auto", "reg": pp.TV("auto")}
    right, wrong = (pp.pdmm(pp.MaskedFFT(m), y, x, 3, **options) for m in (masks, masks.conj()))
    assert pp.pdmm(Op, y, right, **options).weight == right.weight
    assert pp.pdmm(Op, y, wrong, **options).weight == pp.pdmm(Op, y, wrong.x, **options).weight


def test_refined_distances_do_not_overrule_a_corrected_operator():
    right, wrong = (30 * pp.Fresnel((16, 16), [4 * sign, 9 * sign], 1, 1) for sign in (1, -1))
    y = pp.simulate_counts(right, np.exp(-1j * pp.datasets.camera(16)), rng=0)
    first = pp.pdmm(wrong, y, np.ones((16, 16), complex), 3, magnitude=1, refine="distances")
    assert (
        pp.pdmm(right, y, first, 3, magnitude=1, refine="distances").refined["distances"] > 0
    ).all()


@pytest.mark.parametrize("change", [{"nstarts": 2}, {"sign": -1}])
def test_a_checkpoint_refuses_the_conjugate_and_further_starts(tmp_path, change):
    def solve(sign=1, **options):
        Op = 30 * pp.Fresnel((8, 8), [2 * sign, 5 * sign], 1, 1)
        pp.pdmm(Op, np.full((2, 8, 8), 900), niter=2, checkpoint=tmp_path / "run.h5", **options)

    solve()
    with pytest.raises(ValueError, match="another run"):
        solve(**change)


def test_an_edited_result_starts_where_it_was_put():
    Op, y, x, _ = coded_problem()
    result = pp.pdmm(Op, y, niter=3, background=0.1)
    result.x[...] = x
    np.testing.assert_array_equal(pp.pdmm(Op, y, result, 0, background=0.1).x, x)


def test_a_run_that_is_interrupted_before_its_search_finds_the_same_weight(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    A, y, _ = gaussian_problem()
    options = {"background": 0.1, "reg": pp.L1("auto")}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("pylops_pdmm._solvers.run.plan.search_weight", interrupt)
        pp.pdmm(A, y, checkpoint=tmp_path / "run.h5", **options)
    resumed = pp.pdmm(A, y, checkpoint=tmp_path / "run.h5", **options)
    assert resumed.weight == pytest.approx(pp.pdmm(A, y, **options).weight, rel=0.02)


def test_select_weight_takes_the_lists_that_pdmm_does():
    (Op, y, _, _), reg = coded_problem((16, 16)), [pp.NonLocal(), pp.L1(0.1)]
    assert pp.select_weight(Op, y, reg).weight == pp.pdmm(Op, y, niter=1, reg=reg).weight


def test_threads_that_save_to_one_path_leave_a_whole_file(tmp_path):
    results, errors = [pp.pdmm(np.eye(2), [4, k]) for k in range(1, 5)], []

    def save(result):
        try:
            for _ in range(8):
                result.save(tmp_path / "one.h5")
        except Exception as error:
            errors.append(error)

    threads = [threading.Thread(target=save, args=(result,)) for result in results]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    assert not errors and [path.name for path in tmp_path.iterdir()] == ["one.h5"]
    assert any(np.array_equal(pp.load(tmp_path / "one.h5").x, result.x) for result in results)
