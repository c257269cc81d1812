"""The regularisation weight, chosen by fitting part of the counts and scoring the rest."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._algorithms.accelerated import descent
from .._backend.arrays import Array
from .._model.problem import Problem
from .._priors.norms import Norm
from .holding_out import split_counts
from .start import Report

#: The search gives up this many steps from where it began.
_LONGEST_WALK = 14
#: Each fit is warm-started, and ends at this many iterations or at this step.
_STEPS, _TOL = 60, 1e-5
#: It also ends once an iteration gains less than this share of the cost, or of the part of it that
#: the unknowns can explain, since scores differ by far more.
_GAIN, _GAIN_OF_EXPLAINED = 1e-4, 2e-3
#: Scores that differ by less than this share are equal.
_TIE = 1e-9


class WeightSearch(NamedTuple):
    """The weight that :func:`select_weight` chose, and the curve that it searched.

    Attributes
    ----------
    weight : float
        The choice: the lowest point of a parabola through the best three scores.
    weights : numpy.ndarray
        The weights that were tried, in rising order.
    scores : numpy.ndarray
        The cost of the held-out counts at each. Lower is better.
    """

    weight: float
    weights: Array
    scores: Array


def natural_weight(problem: Problem) -> float:
    """The weight at which the penalty's pull on an element equals that of the noise."""
    penalty = problem.penalties[problem.automatic or 0]
    assert isinstance(penalty, Norm)
    return 2 * math.sqrt(problem.gram.mean) / (penalty.gain() or 1.0)


class Trial(NamedTuple):
    """A problem on most of the photons, and one on the others that scores its fits."""

    training: Problem
    judge: Problem
    #: The factor on a penalty's weight that suits the greater noise of the first.
    factor: float


def held_out(problem: Problem, rng: np.random.Generator) -> Trial:
    """Deal the photons of ``problem``."""
    fitted, others, factor = split_counts(problem.measurements, rng)
    return Trial(replace(problem, measurements=fitted), Problem(others, problem.gram), factor)


def quick_fit(problem: Problem, x: Array) -> Array:
    """A fit from ``x`` that is good enough to be scored."""
    gain = min(_GAIN, _GAIN_OF_EXPLAINED * problem.domain.count / problem.measurements.summary.used)
    return descent(problem, x).descend(_STEPS, _TOL, gain)


def search_weight(
    problem: Problem, x: Array, trial: Trial | None, report: Report
) -> tuple[WeightSearch, Array]:
    """The automatic weight, and the best fit of the ``trial``, which is None without photons."""
    centre = natural_weight(problem)
    if trial is None:
        scores = np.array([problem.measurements.summary.background])
        return WeightSearch(centre, np.array([centre]), scores), x

    def fit(weight: float, x: Array) -> Array:
        return quick_fit(trial.training.weighted(trial.factor * weight), x)

    return walk(fit, trial.judge, centre, x, report)


def walk(
    fit: Callable[[float, Array], Array],
    judge: Problem,
    centre: float,
    x: Array,
    report: Report,
    ratio: float = 2.0,
) -> tuple[WeightSearch, Array]:
    """Go from ``centre`` by factors of ``ratio`` until the score rises; also give the best fit."""
    scores: dict[int, float] = {}
    best = 0

    def improves(step: int) -> bool:
        nonlocal x, best
        found = fit(centre * ratio**step, x)
        scores[step] = judge.cost(found)
        report(f"Weight {centre * ratio**step:.4g}: held-out cost {scores[step]:.8g}")
        if step and scores[step] >= scores[best] * (1 - _TIE):
            return step < 0 and not found.any()  # Still flattened to zero: go on down.
        best, x = step, found if found.any() else x
        return True

    improves(0)
    direction = 1 if improves(1) else -1
    step = best + direction
    while abs(step) <= _LONGEST_WALK and improves(step):
        step += direction
    choice = float(best)
    if best - 1 in scores and best + 1 in scores:
        below, above = scores[best - 1] - scores[best], scores[best + 1] - scores[best]
        choice += 0.5 * (below - above) / (below + above) if min(below, above) > 0 else 0.0
    steps = sorted(scores)
    curve = centre * ratio ** np.array(steps), np.array([scores[k] for k in steps])
    return WeightSearch(centre * ratio**choice, *curve), x
