"""What a solver checks about its result before it returns it."""

import math
from collections.abc import Sequence

import numpy as np

from .._assessment.advice import causes_of_misfit, lack_of_data
from .._assessment.fit import describe_fit
from .._assessment.misfit import Misfit, measure_misfit
from .._assessment.symptoms import SHIFTED, looks_shifted
from .._core import checks
from .._core.arrays import Array
from .._core.checks import NonFiniteError
from .._data.measurements import Measurements
from .._descent.stepper import Stop
from .._problem.problem import Problem

#: The brightest counts pull hardest, so this many iterations explain them if any x can.
_SETTLED = 10


def warn_if_shifted(model: Measurements, images: Sequence[Array]) -> None:
    """Warn if any of the estimated ``images`` shows that the frames are centred the wrong way."""
    with np.errstate(all="ignore"):
        shifted = any(looks_shifted(model, image) for image in images)
    if shifted and model.ranks.rank == 0:
        checks.warn(SHIFTED)


def fit_in_words(problem: Problem, model: Measurements, x: Array) -> str:
    """The last lines of the log."""
    return describe_fit(problem.with_model(model), x)


def examine(
    problem: Problem, model: Measurements, x: Array, stop: Stop, iterations: int
) -> tuple[Misfit, str]:
    """The misfit of ``x``, and the result's message. Warns of counts that look like flags."""
    try:
        misfit = measure_misfit(problem, model, x, stop.converged or iterations >= _SETTLED)
    except NonFiniteError:
        return Misfit(math.nan, math.nan, False, 0, []), stop.value
    if misfit.flags and model.ranks.rank == 0 and not model.summary.saturated:
        checks.warn(
            f"{misfit.flags} counts of up to {model.summary.peak:.10g}, at "
            f"{', '.join(map(str, misfit.flagged))}{', ...' * (misfit.flags > len(misfit.flagged))}"
            ", look like a detector's flags for bad or saturated pixels, and distort the whole "
            "result. Leave them out with valid=."
        )
    sentences = [stop.value]
    # A run that the user has cut short is not expected to fit.
    if misfit.far_above_noise and stop not in (Stop.CALLBACK, Stop.INTERRUPTED, Stop.NONFINITE):
        sentences.append(
            f"The misfit is far above the noise: the deviance is {misfit.deviance:.3g} a "
            f"measurement, where noise would leave {misfit.expected:.3g}"
        )
        sentences.append(causes_of_misfit(problem).rstrip("."))
    if misfit.bad_columns and stop is not Stop.CALLBACK:
        listed = ", ".join(map(str, misfit.bad_columns))
        sentences.append(f"These columns fit far worse than the noise and the others: {listed}")
    if lack := lack_of_data(problem, x):
        sentences.append(lack.rstrip("."))
    return misfit, ". ".join(sentences) + "." * (len(sentences) > 1)
