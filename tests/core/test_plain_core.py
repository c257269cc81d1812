"""The core alone, on its plain likelihood and vectors, reaches what the whole package does."""

import numpy as np
import pytest
from reference import coded_problem, dense

import pylops_pdmm as pp
from pylops_pdmm._core.domain import Domain
from pylops_pdmm._core.forward_backward import ForwardBackward
from pylops_pdmm._core.lbfgs import LBFGS
from pylops_pdmm._core.likelihood import PlainLikelihood
from pylops_pdmm._core.metric import Diagonal
from pylops_pdmm._core.pdmm import DoubleLoop, PlainMajoriser
from pylops_pdmm._core.priors import Norm, PlainVariation
from pylops_pdmm._core.prox import Prox
from pylops_pdmm._core.stepper import Rule, minimize
from pylops_pdmm._core.vectors import Vectors
from pylops_pdmm._problem.preconditioners.estimate import Deflated

Op, Y, X, _ = coded_problem()
DOMAIN = Domain(X.shape, np.dtype(complex), Vectors())
LIKELIHOOD = PlainLikelihood(Op, Y.ravel().astype(float), 0.1, DOMAIN)
GRAM = Diagonal((abs(dense(Op)) ** 2).sum(axis=0), DOMAIN)
PRIORS = {
    "none": (None, []),
    "l1": (pp.L1(2.0), [Norm(DOMAIN).weighted(2.0)]),
    "tv": (pp.TV(2.0), [PlainVariation(DOMAIN, X.shape, False).weighted(2.0)]),
    "isotropic": (pp.TV(2.0, True), [PlainVariation(DOMAIN, X.shape, True).weighted(2.0)]),
}


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize("accelerate", [True, False])
def test_the_same_optimum(name, accelerate):
    (reg, penalties), x = PRIORS[name], X.ravel() + 0j
    prox = Prox(penalties, GRAM)
    if not accelerate:
        stepper = DoubleLoop(LIKELIHOOD, PlainMajoriser(LIKELIHOOD), x, prox, None)
    elif penalties:
        stepper = ForwardBackward(LIKELIHOOD.evaluate, x, prox, LIKELIHOOD.roundoff, 30)
    else:
        stepper = LBFGS(LIKELIHOOD.evaluate, x, GRAM, LIKELIHOOD.roundoff)
    minimize(stepper, Rule(500, tol=1e-9))
    whole = pp.pdmm(Op, Y, X + 0j, background=0.1, reg=reg, tol=1e-9)
    assert stepper.cost == pytest.approx(whole.cost[-1], rel=1e-7)
    assert pp.nrmse(stepper.x, whole.x.ravel()) < 1e-4


def test_the_power_method_gives_a_step_in_any_metric():
    metric, variation = Deflated(GRAM, X.ravel() + 0j, 9.0, 1.0), PRIORS["tv"][1][0]
    units = np.eye(X.size, dtype=complex)
    T = np.stack([variation.transform(unit, variation.whole).ravel() for unit in units], axis=1)
    largest = np.linalg.eigvalsh(T @ np.stack([*map(metric.solve, units)], axis=1) @ T.conj().T)[-1]
    assert 0.85 < variation.dual_step(metric) * largest <= 1
