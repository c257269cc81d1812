"""Which fault a tomogram has. ``refine="auto"`` takes what this finds, and the message names it.

The scores of Rao's test do not tell the faults apart by themselves: with the axis far off, its own
score can vanish while that of the flux is the highest. So they are asked in a fixed order, from the
fault that mimics the others best: stray counts, the axis, each view's own, and the flux last.
"""

from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._problem.model.brightness import Brightness
from ..._problem.model.problem import Problem
from ..._solvers.calibration.scores import Score, all_scores, is_worthwhile
from ..._solvers.run.run import Run
from ..._solvers.run.state import State
from .geometry import turns_between
from .recording import Recording, counts_of
from .views import ALIGNMENT, AXIS, EXPOSURES

#: The least ratio to chance, for each unknown, at which a fault is believed. Without the fault, one
#: number reaches about 10, and the mean of many is below one.
_OF_ONE_NUMBER, _OF_EACH_VIEW = 25, 2.5
#: That for the axis is lower, since c has smeared to take up much of its fault. A wobble scores for
#: it as for any other pattern of shifts, and seldom by the second number more.
_OF_THE_AXIS, _ABOVE_THE_WOBBLE = 10, 5
#: Angles that span less than this are radians that a projector took for degrees.
_LEAST_SPAN = np.radians(2 * np.pi + 1)
#: The tracks give the mean step between views to within this angle.
_SAME_STEP = 0.01
#: Logarithms of a transmission stay below this, and beside the sample below this share of their
#: mean.
_LARGEST_LOGARITHM, _EMPTY_EDGE = 20, 0.3


class Flux(Brightness):
    """The brightness at each distance, which the counts of an absorbing sample cannot betray."""

    complaint, fault = Brightness.fault, ""


#: What the tests can find.
IN_QUESTION = AXIS, ALIGNMENT, EXPOSURES, Flux.name


def faults_found(recording: Recording, run: Run, state: State) -> list[Any]:
    """The parameters that are not free and that the residual asks for, the likeliest first."""
    problem = run.problem(state)
    own = [run.parameters[name] for name in IN_QUESTION]
    own = [parameter for parameter in own if not parameter.why_unavailable(problem)]
    scores, loss = all_scores(problem, state.x, [*own, *run.candidates(state)])
    held = {s.parameter.name: s for s in scores if s.parameter.name not in state.free}
    if AXIS in held:
        parameter, gain, ratio = held[AXIS]
        share = recording.geometry.seen_of_the_axis
        held[AXIS] = Score(parameter, gain / share, ratio / share)
    wobble = held[ALIGNMENT].ratio if ALIGNMENT in held else 0.0

    def above(limit: float, *names: str) -> list[Score]:
        passed = [s for n, s in held.items() if n in names and s.ratio > limit]
        return sorted((s for s in passed if is_worthwhile(s, loss)), key=lambda s: -s.ratio)

    found = above(max(_OF_THE_AXIS, _ABOVE_THE_WOBBLE * wobble), AXIS)
    found += above(_OF_EACH_VIEW, ALIGNMENT, EXPOSURES)
    # A wrong distance, or stray light, scores for the flux too. Those are for the general tests.
    others = max((s.gain for name, s in held.items() if name not in IN_QUESTION), default=0)
    found = found or [s for s in above(_OF_ONE_NUMBER, Flux.name) if s.gain > others]
    return [score.parameter for score in found]


def mistaken_input(recording: Recording, problem: Problem, misfits: bool) -> str:
    """A sentence if the counts look like logarithms, or the angles are in the wrong unit."""
    if _are_logarithms(problem):
        return (
            "The values in y look like logarithms: small, and near zero beside the sample. Pass "
            "the counts themselves, with the flat and the dark frames in detector="
        )
    angles = recording.geometry.angles
    if (span := np.ptp(turns_between(angles[0], angles))) < _LEAST_SPAN:
        return (
            f"The views of phase span only about {np.degrees(span):.0f} degrees. Its angles may be "
            "in radians, where the projector takes degrees"
        )
    if misfits and _are_degrees(turns_between(angles[:-1], angles[1:])):
        return (
            "The views of phase jump about as if its angles were in degrees, where the projector "
            "takes radians"
        )
    return ""


def _are_logarithms(problem: Problem) -> bool:
    summary = problem.likelihood.summary
    if not summary.fractional or summary.peak > _LARGEST_LOGARITHM:
        return False
    values = counts_of(problem.likelihood)
    return bool(values[..., [0, -1]].mean() < _EMPTY_EDGE * values.mean())


def _are_degrees(steps: Array) -> bool:
    """Whether the ``steps`` are those of a half or a whole turn in degrees, taken for radians."""
    step = abs(np.angle(np.exp(1j * steps).mean()))
    meant = np.outer([180, 360], 1 / np.array([len(steps), len(steps) + 1]))
    goes_round_and_round = step * len(steps) > 4 * np.pi
    as_meant = abs(abs(turns_between(np.zeros(1), meant)) - step).min() < _SAME_STEP
    is_a_plain_turn = abs(np.radians(meant) - step).min() < _SAME_STEP
    return bool(goes_round_and_round or (as_meant and not is_a_plain_turn))
