"""The PyLops life cycle."""

import numpy as np
import pylops
import pytest
from numpy.testing import assert_array_equal
from pylops.optimization.basesolver import Solver
from pylops.optimization.callback import Callbacks, CostToDataCallback, CostToInitialCallback
from reference import coded_problem, cost, gaussian_problem, never_rises

import pylops_pdmm as pp

Op, y, x, _ = coded_problem()
start = np.full(x.shape, 5.0)
kinds = pytest.mark.parametrize(
    "kind", [pp.PDMM, pp.WirtingerFlow, pp.QuadraticMM, pp.ADMM, pp.GerchbergSaxton]
)


@kinds
def test_steps_runs_and_solve_agree(kind):
    whole, solver = kind(Op).solve(y, start, 7, background=0.1), kind(Op)
    assert isinstance(solver, Solver)
    v = solver.step(solver.setup(y, start, background=0.1))
    v = solver.run(v, 4)
    assert solver.finalize().iiter == 4
    v = solver.run(v, 7)
    assert_array_equal(v, whole.x.ravel())
    assert_array_equal(solver.cost, whole.cost)
    assert (whole.converged, whole.iiter) == (False, 7)
    assert "niter" in whole.message
    assert whole.cost[0] == pytest.approx(cost(Op, start, y, 0.1))


def test_the_result_behaves_like_pylops():
    result = pp.pdmm(Op, y, reg=pp.TV(1.0))
    estimate, iiter, costs = result
    assert result[0] is estimate
    assert (len(result), result[1], len(costs), result.weight) == (3, iiter, iiter + 1, 1.0)
    assert estimate.shape == Op.dims
    assert pp.pdmm(Op, y, start.ravel(), 1).x.shape == (30,)
    assert_array_equal(pp.pdmm(Op, y, start, 0).x, start)


@kinds
def test_callbacks_see_each_iterate_and_can_stop(kind):
    class Third(Callbacks):
        def on_step_end(self, solver, x):
            self.stop = solver.iiter == 3

    seen, errors = [], pp.ErrorCallback(x)
    result = kind(Op, [Third(), errors]).solve(y, start, background=0.1, callback=seen.append)
    assert (result.iiter, result.converged) == (3, False)
    assert "callback" in result.message
    assert [cost(Op, v, y, 0.1) for v in seen] == pytest.approx(result.cost[1:])
    assert errors.errors == [pp.nrmse(v, x) for v in (start, *seen)]


@pytest.mark.parametrize("hook", [CostToInitialCallback(0.2), CostToDataCallback(0.5)])
def test_pylops_own_callbacks(hook):
    result = pp.PDMM(Op, [hook]).solve(y, start, background=0.1)
    assert "callback" in result.message


def test_a_changed_iterate_is_honoured():
    solver = pp.PDMM(Op)
    v = solver.run(solver.setup(y, background=0.1))
    assert pp.nrmse(solver.run(1j * v, 1000), v) < 1e-4
    assert np.vdot(1j * v, solver.x).real > 0.99 * np.vdot(v, v).real


def test_tol_bounds_the_last_step_and_zero_runs_to_the_precision():
    seen = [start.ravel()]
    loose = pp.pdmm(Op, y, start, background=0.1, tol=1e-3, callback=seen.append)
    steps = np.linalg.norm(np.diff(seen, axis=0), axis=1) / np.linalg.norm(seen[1:], axis=1)
    assert steps[-1] < 1e-3 < steps[:-1].min()
    tight = pp.pdmm(Op, y, start, background=0.1, tol=0)
    assert "tol" in loose.message
    assert tight.converged
    assert "precision" in tight.message


def test_log_and_progress(capsys):
    pp.pdmm(Op, y, background=0.1)
    assert capsys.readouterr() == ("", "")
    pp.wirtinger_flow(
        Op, y, start, 20, background=0.1, show=True, itershow=(2, 1, 8), progress=True
    )
    log, bar = capsys.readouterr()
    listed = [
        int(line.split()[0]) for line in log.splitlines() if line.startswith("  ") and "e+" in line
    ]
    assert listed == [0, 1, 2, 8, 16, 20]
    assert "Poisson noise would leave" in log
    assert "20/20" in bar


class Faulty(pylops.LinearOperator):
    """Counts its applications, and fails once when told to."""

    def __init__(self, A):
        super().__init__(dtype=A.dtype, shape=A.shape)
        self.matrix, self.calls, self.fault, self.when = A, 0, None, 0

    def _apply(self, A, v):
        self.calls += 1
        if self.calls == self.when and self.fault is KeyboardInterrupt:
            raise KeyboardInterrupt
        return A @ v * (np.nan if self.calls == self.when else 1)

    def _matvec(self, v):
        return self._apply(self.matrix, v)

    def _rmatvec(self, v):
        return self._apply(self.matrix.conj().T, v)


@kinds
def test_passes_are_the_operators_applications(kind):
    A, y, _ = gaussian_problem()
    Op = Faulty(A)
    assert kind(Op).solve(y, niter=5, background=0.1).passes == Op.calls


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (pp.PDMM, {}),
        (pp.PDMM, {"reg": pp.L1(1.0)}),
        (pp.PDMM, {"accelerate": False}),
        (pp.ADMM, {}),
    ],
)
@pytest.mark.parametrize("fault", [np.nan, KeyboardInterrupt])
@pytest.mark.parametrize("delay", [3, 4])
def test_a_run_goes_on_after_nan_or_an_interrupt(kind, options, fault, delay):
    A, y, x = gaussian_problem()
    Op = Faulty(A)
    solver = kind(Op)
    v = solver.run(solver.setup(y, x + 0.3, background=0.1, **options), 2)
    Op.fault, Op.when = fault, Op.calls + delay
    expectation = pytest.raises(fault) if fault is KeyboardInterrupt else pytest.warns(match="NaN")
    with expectation:
        solver.run(v)
    stopped = solver.finalize()
    assert not stopped.converged
    assert ("interrupted" if fault is KeyboardInterrupt else "NaN") in stopped.message
    assert stopped.cost[-1] == pytest.approx(
        cost(A, solver.x, y, 0.1) + ("reg" in options) * abs(solver.x).sum()
    )
    solver.run(solver.x, 2000)
    result = solver.finalize()
    assert result.converged
    assert kind is pp.ADMM or never_rises(result)
    assert pp.nrmse(result.x, x) < 0.1


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize(
    ("solve", "options"),
    [
        (pp.pdmm, {}),
        (pp.pdmm, {"constraint": "nonnegative"}),
        (pp.pdmm, {"accelerate": False}),
        (pp.wirtinger_flow, {}),
    ],
)
@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_a_start_in_the_wrong_units(scale, solve, options, dtype):
    Op = scale * coded_problem(dtype=dtype)[0]
    result = solve(Op, y, np.ones(x.shape), background=0.1, **options)
    assert never_rises(result)
    assert pp.nrmse(scale * result.x, x) < 0.1


def test_stepping_before_setup_is_an_error():
    with pytest.raises(RuntimeError, match="setup"):
        pp.PDMM(Op).step(start)


def test_the_hidden_runs_leave_the_saddle_too():
    """The faint start has the right direction, and random ones end in local minima."""
    A, y, x = gaussian_problem(100, 50, 1e4, 0.1)
    result = pp.pdmm(A.astype(np.complex64), y, 1e-15 * x, background=0.1, nstarts=2)
    assert result.cost[-1] < pp.pdmm(A, y, x, background=0.1).cost[-1] + 5
