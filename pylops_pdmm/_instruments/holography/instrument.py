"""The instrument behind `Fresnel`."""

from ..._problem.model.parameters import Refinable
from ..._problem.model.problem import Problem
from ..._solvers.run.plain import PlainInstrument
from ..._solvers.run.run import Run, Stage
from .parameters import Distances, Drifts, Magnifications, search_distances


class Holograms(PlainInstrument):
    """In-line holograms, whose distances, drifts and magnifications can be refined."""

    def parameters(self, problem: Problem) -> list[Refinable]:
        brightness, *others = super().parameters(problem)
        return [brightness, Distances(), Drifts(), Magnifications(), *others]

    def searches(self, run: Run) -> list[Stage]:
        is_named = Distances.name in run.refine
        return [Stage("search the distances", search_distances)] if is_named else []
