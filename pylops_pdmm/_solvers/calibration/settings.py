"""A coarse search for a setting whose well in the cost is too narrow for descent to find.

The setting is held at multiples of its given value, while the rest takes a few steps.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._core.stepper import Values
from ..._problem.model.parameters import Parameter
from ..run.run import Run
from ..run.search import lowest_on_a_line
from ..run.state import State

#: The steps of a trial.
_STEPS = 12
#: The logarithms of the multiples that are tried first.
_GRID = np.linspace(-1, 1, 17) * math.log(1.4)


def search_setting(
    run: Run, state: State, parameter: Parameter, times: Callable[[float], Values], well: float
) -> State:
    """``state`` at the best multiple, to within the share ``well``. ``times`` gives its values."""
    others = state.freeing(instead_of=(parameter.key,))

    def trial(logarithm: float) -> State:
        return run.trial(others.with_values(times(math.exp(logarithm))), _STEPS)

    best = lowest_on_a_line(lambda logarithm: trial(logarithm).cost, _GRID, well / 2)
    return trial(best).freeing(parameter.key)
