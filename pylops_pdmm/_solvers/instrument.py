"""The one seam between a run and an experiment: all that a run asks of an instrument.

`PlainInstrument` gives the answers for any operator. An operator of this package may name another,
which then changes only the answers that differ. A run holds its instrument, so here a run, its plan
and its result go without their types.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._core.arrays import Array, Shape
from .._core.stepper import Values
from .._engine.data.likelihood import BatchedLikelihood
from .._problem.model.parameters import Refinable
from .._problem.model.problem import Problem
from .._problem.priors.quadratic import Quadratic
from .calibration.holding_out import Split
from .run.state import State


class ValueInfo(NamedTuple):
    """What a run must know of one of the values in its state."""

    #: Whether it was found in the counts, and means nothing beside other counts.
    is_of_the_counts: bool = False
    #: Whether it is a setting of the operator that no parameter moves.
    is_fixed: bool = False
    #: Whether only its last two axes need to match the operator's own.
    has_modes: bool = False
    #: Its shape, unless it has a row for each frame or the operator holds it.
    shape: Shape | None = None


class Cause(NamedTuple):
    """A fault, the argument that mends it, and that argument's name in the table of options."""

    fault: str
    remedy: str = ""
    feature: str = ""

    def __str__(self) -> str:
        return f"{self.fault} ({self.remedy})" if self.remedy else self.fault


class Instrument(Protocol):
    """One call's view of the experiment."""

    @property
    def values(self) -> Mapping[str, ValueInfo]:
        """The values that are anything but the settings of a parameter, by name."""

    def adapt(self, likelihood: BatchedLikelihood, earlier: Any) -> BatchedLikelihood:
        """``likelihood`` on the grids that the options, or an ``earlier`` result, call for."""

    def carried(self, x0: Any, values: Values) -> tuple[Any, Values]:
        """A start and its ``values``, on those grids."""

    def parameters(self, problem: Problem) -> list[Refinable]:
        """All that can be found beside x."""

    def at(self, likelihood: BatchedLikelihood, settings: Values) -> BatchedLikelihood:
        """``likelihood`` in the shapes that these ``settings`` need."""

    def penalties(self, problem: Problem, values: Values) -> tuple[Quadratic, ...]:
        """Terms of its own in the cost."""

    def starts(self, problem: Problem) -> Mapping[str, Array]:
        """Directions of x, or samples c, by name. If there are any, no others are searched."""

    def plan(self, run: Any, x0: Array | None) -> list[Any]:
        """The stages of a ``run``, in order."""

    def split(self, likelihood: BatchedLikelihood, rng: np.random.Generator) -> Split:
        """The data that are fitted in the search for a weight, and those that score the fit."""

    def causes(self, problem: Problem, is_gross: bool) -> list[Cause]:
        """What may have left a misfit, beside its parameters."""

    def fault(self, run: Any, state: State) -> str:
        """A sentence on what is known to be wrong, which takes the place of all guesses."""

    def result(self, run: Any, state: State, fields: Callable[..., dict[str, Any]]) -> Any:
        """The result. ``fields`` gives the usual ones, from the likelihood as it is to be shown."""
