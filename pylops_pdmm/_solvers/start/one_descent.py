"""The start that serves most problems: one candidate, from which one descent goes to the end.

The candidate is a constant if that resembles the counts, and else a rough eigenvector. The descent
begins on the smoothed loss, which has no poles, and turns to the cost itself once it slows down. It
keeps its curvature there, and again when the run takes it over. If it does not come to fit the
counts, or they are too few for a fit to prove anything, the thorough search is made.
"""

import numpy as np

from ..._core.arrays import Array
from ..._core.stepper import Rule, minimize
from ..._problem.model.problem import Problem
from ..._problem.steppers.accelerated import Accelerated
from ..run.search import Start
from .candidates import is_on_the_real_axis, kicked, random_direction, scaled
from .spectral import spectral_candidate
from .warm_up import judge, smoothed_loss

#: With fewer photons for each real unknown, wrong answers reach the noise too. With fewer
#: measurements, a rough eigenvector is seldom near enough.
_LEAST_PHOTONS, _LEAST_MEASUREMENTS = 10, 1.75
#: With so many, a complex matrix's wrong minima lie about twenty standard deviations
#: above the noise. A misfit then passes within the third number of them, which matters only with
#: few measurements.
_AMPLE_PHOTONS, _AMPLE_MEASUREMENTS, _CHANCE = 20, 3, 4
#: The smoothed loss has this share of the mean count as its offset.
_OFFSET = 0.03
#: It is left by the first rule, or by the second if the fit is judged right there.
_SMOOTHED, _SMOOTHED_TO_A_FIT = (Rule(40, gain=gain, patience=1) for gain in (0.15, 0.04))
#: The fit is then judged after each of these, until it passes.
_STRETCHES = Rule(20, gain=0.01, patience=1), Rule(20, gain=3e-3), Rule(80, gain=3e-4)

CONSTANT, EIGENVECTOR, EMPTY = "a constant", "an eigenvector", "an empty sample"


def suits_one_descent(problem: Problem) -> bool:
    """Whether a fit would show that the answer has been found, so that no search is needed."""
    summary, domain = problem.likelihood.summary, problem.domain
    if problem.likelihood.transmission is not None:
        return summary.photons > 0
    unknowns = domain.real_unknowns
    is_plain = domain.known is None and problem.likelihood.operator.is_linear
    return bool(
        is_plain
        and (problem.penalties or _has_photons(problem))
        and summary.used >= _LEAST_MEASUREMENTS * unknowns
    )


def _has_photons(problem: Problem) -> bool:
    summary = problem.likelihood.summary
    return (
        bool(summary.fractional) or summary.signal >= _LEAST_PHOTONS * problem.domain.real_unknowns
    )


def _has_no_shallow_minima(problem: Problem) -> bool:
    """Whether any wrong minimum fits so much worse that no chance in the noise looks like it."""
    likelihood, unknowns = problem.likelihood, problem.domain.real_unknowns
    return (
        likelihood.summary.used >= _AMPLE_MEASUREMENTS * unknowns
        and likelihood.summary.signal >= _AMPLE_PHOTONS * unknowns
        and problem.domain.is_complex
        and np.iscomplexobj(likelihood.matrix)
        and likelihood.is_global
    )


def _candidate(problem: Problem, rng: np.random.Generator) -> tuple[str, Array | None]:
    if problem.likelihood.transmission is not None:
        return EMPTY, problem.flat_x
    constant, resembles = scaled(problem, np.ones(problem.domain.size, problem.domain.dtype))
    if resembles:
        return CONSTANT, constant
    if not _has_photons(problem):  # A penalty makes up for them only from a start that is near.
        return EIGENVECTOR, None
    metric, start = problem.gram.approximate(damped=True), random_direction(problem, rng)
    direction = spectral_candidate(problem.likelihood, metric, start, is_rough=True)
    return EIGENVECTOR, scaled(problem, direction).x


def one_descent(problem: Problem, rng: np.random.Generator) -> tuple[Start, Accelerated] | None:
    """Where the descent has got to when it fits or has slowed down, and the descent itself."""
    name, x = _candidate(problem, rng)
    if x is None:
        return None
    x = kicked(problem, x, rng) if name == EIGENVECTOR and is_on_the_real_axis(x) else x
    # A sample's field never vanishes, so it meets no pole.
    loss = None if name == EMPTY else smoothed_loss(problem, _OFFSET)
    steps = Accelerated(problem, x, opens=False, loss=loss)
    # A start that resembles the counts need only come down to the noise of the truth.
    fitted = problem.real_unknowns if name == EIGENVECTOR and not problem.has_a_prior else 0
    minimize(steps, _SMOOTHED if fitted else _SMOOTHED_TO_A_FIT)
    for rule in _STRETCHES if fitted else (None, *_STRETCHES):
        if rule is not None:
            if steps.has_a_stand_in:
                steps.restart(problem, steps.x)
            minimize(steps, rule)
        score = judge(
            problem.likelihood, steps.x, fitted, _CHANCE * _has_no_shallow_minima(problem)
        )
        if fits := bool(score.fits.all()):
            break
    cost = float(score.loss.sum()) + problem.prior_value(steps.x)
    return Start(name, steps.x, cost, fits and not is_on_the_real_axis(steps.x)), steps
