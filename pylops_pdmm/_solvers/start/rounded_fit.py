"""The warm-up of a sample behind a projector: quasi-Newton steps on a rounded penalty.

Proximal steps need a diagonal metric, in which the broad features of a volume take hundreds of
sweeps to fill in. Once the corner of the l1 norm is rounded the cost is smooth, and any metric will
do. A few draws probe the curvature of the counts and of the penalty together. Bounds are ignored
meanwhile, and a few proximal steps then restore them.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..._core.arrays import Array, gaussian, total
from ..._core.lbfgs import LBFGS
from ..._core.priors import Norm
from ..._core.stepper import Rule, minimize
from ..._problem.model.problem import Problem
from ..._problem.preconditioners.circulant import TEST_VECTORS, circulant_estimate
from ..._problem.preconditioners.smooth_phase import fisher_draw
from ..._problem.steppers.accelerated import descent

#: The corner is rounded over this share of the noise in one element of c.
_CORNER = 0.3
#: About this share of the penalty's terms lie within the corner, where it is curved.
_CURVED = 0.3
#: The most quasi-Newton steps, and the most proximal ones.
_SMOOTH_STEPS, _PROXIMAL_STEPS = 100, 10
#: Either ends once so many in a row gain less than this share of the cost.
_PATIENCE, _GAIN = 4, 2e-3


def has_a_rounded_fit(problem: Problem) -> bool:
    """Whether c is large, lies behind an operator, and has only l1 norms as penalties."""
    is_projected = problem.likelihood.transmission is not None and problem.gram.route == "lsqr"
    return is_projected and bool(problem.terms) and all(isinstance(t, Norm) for t in problem.terms)


def rounded_fit(problem: Problem, c: Array) -> Array:
    """Descend from ``c``."""
    norms = [term for term in problem.terms if isinstance(term, Norm)]
    corners = [_CORNER * (norm.gain() or 1.0) / math.sqrt(problem.gram.mean) for norm in norms]

    def cost(c: Array) -> tuple[float, Array]:
        value, gradient = problem.evaluate(c)
        for norm, corner in zip(norms, corners, strict=True):
            terms = norm.transform(c, norm.whole)
            lengths = np.sqrt(norm.magnitude(terms) ** 2 + corner**2)
            value += norm.weight * total(lengths - corner)
            pull = norm.adjoint(terms * (norm.weight / 2 / lengths), norm.whole)
            gradient += problem.domain.restrict(pull)
        return value, gradient

    def draws() -> Iterator[Array]:
        rng = np.random.default_rng(0)
        for number in range(TEST_VECTORS):
            draw = fisher_draw(problem.likelihood, c, number)
            for norm, corner in zip(norms, corners, strict=True):
                noise = gaussian(rng, math.prod(norm.shape), norm.dtype).reshape(norm.shape)
                noise *= math.sqrt(_CURVED * norm.weight / 2 / corner)
                draw += problem.domain.restrict(norm.adjoint(noise, norm.whole))
            yield draw

    diagonal = problem.gram.diagonal_metric
    # The gains are even but for a few stiff waves, and those would set the length of every step.
    metric = circulant_estimate(diagonal, draws(), uneven=0.0) or diagonal
    steps = LBFGS(cost, c, metric, problem.roundoff)
    c = problem.project_feasible(minimize(steps, Rule(_SMOOTH_STEPS, 0.0, _GAIN, _PATIENCE)).x)
    return minimize(descent(problem, c), Rule(_PROXIMAL_STEPS, 0.0, _GAIN, _PATIENCE)).x
