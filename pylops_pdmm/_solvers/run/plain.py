"""The instrument of any operator, and how to find that of a particular one."""

import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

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
from ..calibration.holding_out import Split, split_counts
from ..calibration.outliers import Outliers
from ..calibration.parametrised import OwnValue
from ..instrument import Cause, Instrument, ValueInfo
from ..results.result import SIDE_OF_C, Result
from .plan import known_operator_plan
from .run import PILOT, Plan, Run, Stage
from .state import State

_OF_THE_COUNTS = (
    "background", "outliers", "outlier_costs", "weight", "image_support", "is_disputed", *PILOT,
    SIDE_OF_C,
)  # fmt: skip


#: Where ``phase`` is the user's own operator, none of ours is there to name an instrument. So the
#: package lists functions here, by the number of axes of x that they look for and by their path.
#: Each gets the call's instrument and its likelihood, and returns that instrument or a better one.
BEHIND_A_SAMPLE: dict[int, str] = {}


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
        return known_operator_plan(run, x0, self.searches(run))

    def searches(self, run: Run) -> list[Stage]:
        """The stages that bring its parameters near enough for descent."""
        return []

    def split(self, likelihood: BatchedLikelihood, rng: np.random.Generator) -> Split:
        return split_counts(likelihood, rng)

    def causes(self, problem: Problem, is_gross: bool) -> list[Cause]:
        return []

    def fault(self, run: Run, state: State) -> str:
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


def knowing_the_sample(instrument: Instrument, likelihood: BatchedLikelihood) -> Instrument:
    """``instrument``, or one that also knows the map from c to x."""
    sample = likelihood.transmission
    path = sample and sample.operator and BEHIND_A_SAMPLE.get(len(sample.operator.dimsd))
    return pkgutil.resolve_name(path)(instrument, likelihood) if path else instrument
