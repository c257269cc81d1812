"""``refine`` in `pdmm`: which names there are, and the pilot run that finds their values.

A start and a weight that are chosen for the wrong instrument are wrong: out of focus, an automatic
weight collapses, and x fits the noise. So a pilot run comes first, from the cheap starts alone and
at the natural weight. Then the start and the weight are chosen for the instrument that it has
found, and the unknowns stay free for the run itself.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._algorithms.joint import Joint
from .._algorithms.scheduled import Scheduled
from .._initialization.prepare import Prepared, prepare
from .._initialization.start import Report, find_start
from .._initialization.unknown_background import with_first_guess
from .._initialization.weight import natural_weight
from .._model.arguments import checked_start
from .._model.brightness import Brightness
from .._model.problem import Problem
from .._model.unknowns import Stage, Unknown
from .._operators.parametrised import setting_name
from .holograms import Distances, Drifts
from .outliers import Outliers
from .parameters import Parameter

#: The most iterations of the pilot, its ``tol``, and the share of the cost below which a gain ends
#: it.
_PILOT = 200, 1e-6, 1e-4
#: Frames are judged once x has taken shape, and again once it has recovered from the worst.
OUTLIER_STAGES = [Stage(at, outliers) for outliers in [Outliers()] for at in (10, 40)]


def refinable(problem: Problem) -> dict[str, Unknown]:
    """Every unknown that `pdmm` knows for this operator, by name."""
    settings, prefix = problem.measurements.parts[0].blocks.settings, setting_name("")
    own = [Parameter(name.removeprefix(prefix)) for name in settings if name.startswith(prefix)]
    return {
        unknown.name: unknown for unknown in (Brightness(), Distances(), Drifts(), Outliers(), *own)
    }


def checked_unknowns(
    names: Sequence[str], known: dict[str, Unknown], problem: Problem
) -> list[Unknown]:
    """The unknowns that ``refine`` names, if they can be found."""
    for name in names:
        if name not in known:
            raise ValueError(
                f"refine={name!r} is not known for this solver and operator, which have "
                f"{', '.join(map(repr, known))}."
            )
        if objection := known[name].objection(problem):
            raise ValueError(f"refine={name!r} is refused: {objection}.")
    return [known[name] for name in names]


def scheduled(problem: Problem, names: Sequence[str]) -> Problem:
    """``problem`` with a schedule for the unknowns of these ``names``."""
    stages = []
    for unknown in checked_unknowns(names, refinable(problem), problem):
        stages += OUTLIER_STAGES if isinstance(unknown, Outliers) else [Stage(0, unknown)]
        problem = replace(problem, measurements=unknown.installed(problem.measurements))
    return replace(problem, schedule=tuple(stages))


def calibrated(problem: Problem, x0: Any, rng: np.random.Generator, report: Report) -> Prepared:
    """As `prepare`, for a problem with a schedule."""
    x = None if x0 is None else checked_start(x0, problem)
    rough = with_first_guess(problem)
    for _, unknown in problem.schedule:
        if isinstance(unknown, Brightness) and not unknown.holds_its_mean(problem):
            rough = unknown.from_the_counts(rough, problem.flat_x if x is None else x)
    if problem.automatic is not None:
        rough = rough.weighted(natural_weight(rough))
    pilot = Scheduled(
        Joint, rough, find_start(rough, rng, report, patient=False) if x is None else x
    )
    last = max(stage.at for stage in problem.schedule)
    pilot.descend(last + 1, _PILOT[1], enough=lambda: pilot.reached.clock > last)
    pilot.descend(*_PILOT)
    report(f"Pilot run that refines the operator: cost {pilot.cost:.8g}")
    model = pilot.reached.measurements
    if problem.background:  # Its own preparation begins without one.
        model = model.with_background(0.0).summarised()
    found = replace(problem.with_model(model), clock=last + 1)
    return prepare(found, x0, rng, report, pilot.x)
