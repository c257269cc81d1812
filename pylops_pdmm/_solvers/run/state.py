"""The state of a run. A result, a checkpoint, ``x0=result`` and a trial all hold one.

Every rank has the values for all frames, so a run can go on with any number of ranks.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from ..._core.arrays import Array
from ..._core.stepper import Stop, Values
from .search import WeightSearch

#: What was tried in vain is tried again once the cost has fallen to this share.
_CHANGED = 0.8


@dataclass(frozen=True, eq=False)
class State:
    """All that a run has found, and where it is in its list of stages."""

    #: Flat, and empty until there is a start. With ``phase=`` it is c.
    x: Array = field(default_factory=lambda: np.zeros(0))
    values: Values = field(default_factory=dict)
    #: The keys of the parameters that descent moves beside x.
    free: tuple[str, ...] = ()
    #: The stage that is under way, and the iterations that have been done in it.
    stage: str = ""
    count: int = 0
    #: The cost at the start and after each iteration. A trial has only its last.
    costs: tuple[float, ...] = ()
    stop: Stop | None = None
    #: How an automatic weight was chosen.
    search: WeightSearch | None = None
    #: What ``refine="auto"`` has taken, and the cost at which anything else was last tried.
    taken: tuple[str, ...] = ()
    declined: Mapping[str, float] = field(default_factory=dict)

    @property
    def cost(self) -> float:
        """The latest."""
        return self.costs[-1]

    @property
    def iterations(self) -> int:
        """Those done so far, in all stages."""
        return max(len(self.costs) - 1, 0)

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """The same state with further values, or with other ones."""
        if not values:
            return self
        arrays = {name: np.asarray(value) for name, value in values.items()}
        return replace(self, values={**self.values, **arrays})

    def without(self, *names: str) -> Self:
        """The same state without these values."""
        return replace(self, values={k: v for k, v in self.values.items() if k not in names})

    def freeing(self, *keys: str, instead_of: tuple[str, ...] = ()) -> Self:
        """The same state with these parameters free too."""
        kept = [key for key in self.free if key not in instead_of]
        return replace(self, free=tuple(dict.fromkeys([*kept, *keys])))

    def declining(self, name: str) -> Self:
        """The same state, with a note that ``name`` has been tried at its cost."""
        return replace(self, declined={**self.declined, name: self.cost})

    def is_worth_trying(self, name: str) -> bool:
        """Whether ``name`` is untried, or the fit has changed much since it was."""
        return self.cost < _CHANGED * self.declined.get(name, math.inf)

    def is_at(self, other: "State") -> bool:
        """Whether descent would go on from ``other`` just as from here."""
        return self.x is other.x and self.values is other.values and self.free == other.free
