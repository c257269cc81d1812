"""The instrument behind a scan whose probe is known, as `pdmm` takes it."""

from collections.abc import Mapping
from types import MappingProxyType

from ..._core.arrays import Array
from ..._problem.model.parameters import Refinable
from ..._problem.model.problem import Problem
from ..._solvers.calibration.background import BACKGROUNDS
from ..._solvers.calibration.outliers import Outliers
from ..._solvers.instrument import Cause, ValueInfo
from ..._solvers.run.plain import PlainInstrument
from ..._solvers.run.plan import known_operator_plan
from ..._solvers.run.run import Plan, Run
from ..._solvers.run.state import State
from .anchors import PERIODIC_STAGES
from .fourier.bright_field import bright_field
from .models import scans_of
from .parameters import Positions, ScanBrightness


class KnownScan(PlainInstrument):
    """A scan, whose positions and brightness can be refined."""

    values: Mapping[str, ValueInfo] = MappingProxyType(
        {
            **PlainInstrument.values,
            **dict.fromkeys(("slice_weight", "orientation"), ValueInfo(is_of_the_counts=True)),
            **dict.fromkeys(("probe", "patterns"), ValueInfo(has_modes=True)),
            "anchors": ValueInfo(is_fixed=True),
        }
    )

    def parameters(self, problem: Problem) -> list[Refinable]:
        return [ScanBrightness(), Positions(), Outliers(), *BACKGROUNDS]

    def starts(self, problem: Problem) -> Mapping[str, Array]:
        enlarged = None if problem.likelihood.transmission else bright_field(problem)
        return {} if enlarged is None else {"the bright-field frame": enlarged}

    def plan(self, run: Run, x0: Array | None) -> Plan:
        is_far_field = scans_of(run.given.likelihood)[0].fourier
        return known_operator_plan(run, x0, periodic=PERIODIC_STAGES if is_far_field else ())

    def causes(self, problem: Problem, is_gross: bool) -> list[Cause]:
        return [Cause(scans_of(problem.likelihood)[0].suspect)] if is_gross else []

    def fault(self, run: Run, state: State) -> str:
        if "orientation" not in state.values:
            return ""
        matrix = state.values["orientation"].T.astype(int).tolist()
        return (
            "An axis of the positions is flipped or swapped: a patch of the scan fits far better "
            f"at positions @ {matrix}. So nothing was refined in its place"
        )
