"""How much of an estimate is noise, for an x that no prior holds.

Noise moves each part of the field by about a half. So with a Gram matrix G that is nearly diagonal,
the error of x follows from the photons for each unknown, and costs no pass.

Otherwise noise is amplified along the weak directions of G. Conjugate gradients on ``A w = A x``,
from zero, take up the strong directions first. Once the field of ``x - w`` is no larger than the
noise, the counts cannot tell x from w. What is left of x then is what they do not determine. It is
measured as a share of w, in the diagonal of G, so that the units of no element matter. That share
only falls from step to step, so the test of a well determined x ends within a few sweeps.
"""

import math

from ..._core.arrays import Array
from ..._engine.kernels.vectors import inner
from ..._problem.model.problem import Problem

#: Noise swamps x once it is this share of it.
NOISY = 0.3
#: The most sweeps. What is weak enough to be left after so many is amplified a hundredfold.
_MOST_STEPS = 30


def share_from_few_photons(problem: Problem) -> float:
    """The relative error that the photons would leave behind a well conditioned operator."""
    summary = problem.likelihood.summary
    if summary.fractional or not summary.signal:
        return 0.0
    # A complex field shows half of each change in its magnitude, and a real one all of it.
    parts = 2 if problem.likelihood.operator.dtype.kind == "c" else 4
    return math.sqrt(problem.real_unknowns * summary.photons / parts) / summary.signal


def share_along_weak_directions(problem: Problem, x: Array) -> float:
    """The part of ``x`` that the counts cannot see, over the rest. Below `NOISY` it is rough."""
    likelihood, gram = problem.likelihood, problem.gram
    if likelihood.summary.fractional or likelihood.transmission is not None:
        return 0.0
    # The steps of an operator with a floor leave its weak directions alone.
    if likelihood.operator.gram_floor or not gram.may_amplify:
        return 0.0
    metric, left = gram.diagonal_metric, x * gram.seen
    whole, residual = left, likelihood.gram(left)
    direction, share = metric.solve(residual), 0.0
    size = inner(residual, direction)
    for _ in range(_MOST_STEPS):
        if size <= 0 or (share and inner(left, residual) < problem.real_unknowns):
            break
        image = likelihood.gram(direction)
        length = size / inner(direction, image)
        left, residual = left - length * direction, residual - length * image
        if (share := metric.length(left) / metric.length(whole - left)) < NOISY:
            break
        size, before = inner(residual, scaled := metric.solve(residual)), size
        direction = scaled + size / before * direction
    return share
