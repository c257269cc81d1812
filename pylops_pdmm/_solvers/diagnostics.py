"""What a solver checks about its result before it returns it."""

from collections.abc import Sequence

import numpy as np

from .._assessment.fit import describe_fit
from .._assessment.symptoms import SHIFTED, looks_shifted
from .._core import checks
from .._core.arrays import Array
from .._data.measurements import Measurements
from .._problem.problem import Problem


def warn_if_shifted(model: Measurements, images: Sequence[Array]) -> None:
    """Warn if any of the estimated ``images`` shows that the frames are centred the wrong way."""
    with np.errstate(all="ignore"):
        shifted = any(looks_shifted(model, image) for image in images)
    if shifted and model.ranks.rank == 0:
        checks.warn(SHIFTED)


def fit_in_words(problem: Problem, model: Measurements, x: Array) -> str:
    """The last lines of the log."""
    with model.working():
        return describe_fit(problem.with_model(model), x)
