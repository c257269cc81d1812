"""The instrument behind `Fresnel`."""

from ..._core.arrays import Array
from ..._problem.model.parameters import Refinable
from ..._problem.model.problem import Problem
from ..._solvers.run.plain import PlainInstrument
from ..._solvers.run.plan import known_operator_plan
from ..._solvers.run.run import Plan, Run, Stage
from .parameters import Distances, Drifts, Magnifications, search_distances


class Holograms(PlainInstrument):
    """In-line holograms, whose distances, drifts and magnifications can be refined."""

    def parameters(self, problem: Problem) -> list[Refinable]:
        brightness, *others = super().parameters(problem)
        return [brightness, Distances(), Drifts(), Magnifications(), *others]

    def plan(self, run: Run, x0: Array | None) -> Plan:
        is_named = Distances.name in run.refine
        searches = [Stage("search the distances", search_distances)] if is_named else []
        return known_operator_plan(run, x0, searches=searches)
