"""A background that nobody has asked for, as a candidate for ``refine="auto"``."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._initialization.unknown_background import with_first_guess
from .._model.background import background_of
from .._model.unknowns import Point, Settle, Unknown

#: It starts at no more than this share of the mean count, since x has been fitted without it.
_LARGEST_SHARE = 0.005


class StrayLight(Unknown):
    """Offers the problem with ``background=kind``."""

    name = "background"

    def __init__(self, kind: str) -> None:
        self._kind, self.is_slow = kind, kind == "pattern"

    def offers(self, point: Point, settle: Settle) -> Iterator[Point]:
        problem, x = point
        model, others = problem.measurements, tuple(u for u in problem.unknowns if u is not self)
        bare = model.with_background(0.0).summarised()
        try:
            guessed = with_first_guess(
                replace(problem, measurements=bare, background=self._kind, unknowns=others)
            )
        except ValueError:  # The frames cannot tell a pattern from x.
            return
        level = np.minimum(background_of(guessed.measurements), _LARGEST_SHARE * model.summary.mean)
        level = np.maximum(level, background_of(model))
        model = model.with_background(level if level.ndim else float(level))
        yield Point(replace(guessed, measurements=model), x)
