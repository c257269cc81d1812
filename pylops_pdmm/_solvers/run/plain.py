"""The instrument of any operator, and how to find that of a particular one."""

from collections.abc import Callable, Mapping
from typing import Any

from ..._core.arrays import Array
from ..._core.stepper import Values
from ..._engine.data.distributed import local_operators
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.machine.ranks import Ranks
from ..._engine.operators.blocks import BlockOperator, applies_as
from ..._engine.operators.parametrised import setting_name
from ..._problem.model.brightness import Brightness
from ..._problem.model.parameters import Refinable
from ..._problem.model.problem import Problem
from ..._problem.priors.quadratic import Quadratic
from ..calibration.background import BACKGROUNDS
from ..calibration.outliers import Outliers
from ..calibration.parametrised import OwnValue
from ..instrument import Cause, Instrument, ValueInfo
from ..results.result import Result
from .plan import known_operator_plan
from .run import PILOT, Plan, Run
from .state import State

_OF_THE_COUNTS = (
    "background", "outliers", "outlier_costs", "weight", "image_support", "is_disputed", *PILOT,
)  # fmt: skip


class PlainInstrument:
    """The `Instrument` of an operator of which nothing is known."""

    values: Mapping[str, ValueInfo] = dict.fromkeys(
        _OF_THE_COUNTS, ValueInfo(is_of_the_counts=True)
    )

    def adapt(self, likelihood: BatchedLikelihood, earlier: Any) -> BatchedLikelihood:
        return likelihood

    def carried(self, x0: Any, values: Values) -> tuple[Any, Values]:
        return x0, values

    def parameters(self, problem: Problem) -> list[Refinable]:
        settings, prefix = problem.likelihood.operator.settings, setting_name("")
        values = [OwnValue(n.removeprefix(prefix)) for n in settings if n.startswith(prefix)]
        return [Brightness(), Outliers(), *values, *BACKGROUNDS]

    def at(self, likelihood: BatchedLikelihood, settings: Values) -> BatchedLikelihood:
        return likelihood

    def penalties(self, problem: Problem, values: Values) -> tuple[Quadratic, ...]:
        return ()

    def starts(self, problem: Problem) -> Mapping[str, Array]:
        return {}

    def plan(self, run: Run, x0: Array | None) -> Plan:
        return known_operator_plan(run, x0)

    def causes(self, problem: Problem, is_gross: bool) -> list[Cause]:
        return []

    def fault(self, state: State) -> str:
        return ""

    def result(self, run: Run, state: State, fields: Callable[..., dict[str, Any]]) -> Result:
        return Result(**fields(run.problem(state).likelihood))


def instrument_of(Op: Any, ranks: Ranks) -> Instrument:
    """The one that all operators of all ranks name, or else the plain one."""
    with ranks.together():
        operators = local_operators(Op, ranks)
        named: set[Any] = {
            part._instrument if applies_as(part, BlockOperator) else None for part in operators
        }
        kinds = set[Any]().union(*ranks.gather(named, "instrument"))
    return (kinds.pop() if len(kinds) == 1 and None not in kinds else PlainInstrument)()
