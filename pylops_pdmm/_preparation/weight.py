"""The regularisation weight, chosen by fitting part of the counts and scoring the rest."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._descent.accelerated import descent
from .._priors.norms import Norm
from .._problem.problem import Problem
from .holding_out import split_counts
from .start import Report

#: The search gives up this many octaves from where it began.
_OCTAVES = 14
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


def search_weight(
    problem: Problem, x: Array, rng: np.random.Generator, report: Report
) -> tuple[WeightSearch, Array]:
    """Walk from the natural weight by octaves until the score rises. Also returns the best fit."""
    centre, summary = natural_weight(problem), problem.measurements.summary
    if summary.photons == 0:
        return WeightSearch(centre, np.array([centre]), np.array([summary.background])), x
    fitted, held_out, factor = split_counts(problem.measurements, rng)
    training, judge = replace(problem, measurements=fitted), Problem(held_out, problem.gram)
    gain = min(_GAIN, _GAIN_OF_EXPLAINED * problem.domain.count / summary.used)
    scores: dict[int, float] = {}
    best = 0

    def improves(octave: int) -> bool:
        nonlocal x, best
        weighted = training.weighted(factor * centre * 2.0**octave)
        fit = descent(weighted, x).descend(_STEPS, _TOL, gain)
        scores[octave] = judge.cost(fit)
        report(f"Weight {centre * 2.0**octave:.4g}: held-out cost {scores[octave]:.8g}")
        if octave and scores[octave] >= scores[best] * (1 - _TIE):
            return octave < 0 and not fit.any()  # Still flattened to zero: go on down.
        best, x = octave, fit if fit.any() else x
        return True

    improves(0)
    direction = 1 if improves(1) else -1
    octave = best + direction
    while abs(octave) <= _OCTAVES and improves(octave):
        octave += direction
    choice = float(best)
    if best - 1 in scores and best + 1 in scores:
        below, above = scores[best - 1] - scores[best], scores[best + 1] - scores[best]
        choice += 0.5 * (below - above) / (below + above) if min(below, above) > 0 else 0.0
    octaves = sorted(scores)
    curve = centre * 2.0 ** np.array(octaves), np.array([scores[k] for k in octaves])
    return WeightSearch(centre * 2.0**choice, *curve), x
