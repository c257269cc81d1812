"""What a run says of itself is so: its cost, and why it ended."""

import numpy as np
import pytest
from reference import cost, noise

import pylops_pdmm as pp
from pylops_pdmm._core.domain import Domain
from pylops_pdmm._core.lbfgs import LBFGS
from pylops_pdmm._core.metric import Diagonal
from pylops_pdmm._core.stepper import Rule, Stop
from pylops_pdmm._core.vectors import Vectors
from pylops_pdmm._engine.machine.totals import Totals


@pytest.mark.parametrize("reg", [None, pp.L1(0.5)])
def test_the_cost_of_each_iterate_is_the_one_reported_and_never_rises(reg):
    rng = np.random.default_rng(0)
    probe, positions = 9 * noise(rng, 6, 6), rng.uniform(1, 6, (40, 2))
    truth = pp.Ptychography(probe, positions + rng.normal(0, 0.2, (40, 2)), (13, 13))
    y = pp.simulate_counts(truth, np.exp(1j * pp.datasets.camera(13)), rng=0)
    solver, costs = pp.BlindPDMM(pp.Ptychography(probe, positions, (13, 13))), []
    x = solver.setup(y, refine=("positions", "brightness"), reg=reg)
    for _ in range(20):
        x = solver.step(x)
        costs.append(cost(solver.finalize().Op, x, y) + bool(reg) * 0.5 * abs(x).sum())
    np.testing.assert_allclose(solver.cost[1:], costs, rtol=1e-9)
    assert (np.diff(costs) < 0).all()


def test_a_stall_is_not_convergence():
    def cliff(x):
        """It slopes down towards a wall."""
        return 100 - 2 * x[0] + 1000 * (x[0] > 0), np.array([-1.0])

    metric = Diagonal(np.ones(1), Domain((1,), np.dtype(float), Vectors()))
    step = LBFGS(cliff, np.zeros(1), metric, lambda _: 1e-12).advance(1e-6)
    stop = Rule(1, tol=1e-6, unknowns=1).verdict([100.0, 100.0], step)
    assert stop is Stop.STALLED
    assert not stop.converged


def test_totals_drop_no_number():
    assert sum([Totals(a=1), Totals(a=2, b=1)]) == {"a": 3, "b": 1}
    with pytest.raises(TypeError, match="no name"):
        Totals(a=1) + 2.0
