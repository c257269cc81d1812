"""The level of a scan's background, which an object with many pixels would partly absorb."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from .._initialization.start import Report
from .._initialization.unknown_background import without_bias
from .._model.background import HeldPattern, Level, background_of
from .._model.problem import Problem
from .._model.unknowns import Point
from .instruments import lit_pixels

#: The bias of a fitted background grows with the object's unknowns per measurement. Below this
#: many it is not worth the several fits that correct it.
_ABSORBING = 0.04


def absorbs_the_background(problem: Problem) -> bool:
    """Whether the noise that the object fits would scatter enough light to bias a background."""
    return 2 * lit_pixels(problem.measurements)[0] > _ABSORBING * problem.measurements.summary.used


def with_corrected_background(
    problem: Problem, fitted: Point, rng: np.random.Generator, report: Report
) -> Problem:
    """``problem`` with the background that the ``fitted`` scan gives without bias.

    A level is then held. A pattern stays an unknown, with its level held.
    """
    own = tuple(unknown for unknown in problem.unknowns if isinstance(unknown, Level))
    known = replace(problem.with_model(fitted.problem.measurements), unknowns=own, schedule=())
    model, _ = without_bias(known.unpenalised(), fitted.x, rng, report)
    held = [HeldPattern()] * (problem.background == "pattern")
    unknowns = *held, *(unknown for unknown in problem.unknowns if unknown not in own)
    measurements = problem.measurements.with_background(background_of(model))
    return replace(problem, measurements=measurements, unknowns=unknowns)


def with_unbiased_stray_light(point: Point, taken: Collection[str]) -> Point | None:
    """What a review that has just ``taken`` a background had better go on from."""
    if Level.name not in taken or not absorbs_the_background(point.problem):
        return None
    return Point(
        with_corrected_background(point.problem, point, np.random.default_rng(0), id), point.x
    )
