"""The level of a sample that is not negative, behind a ``phase`` that is a number.

A constant on c is a global phase, which no count sees, or at most a faint attenuation. So descent
would take thousands of steps to bring empty space down to zero. One search along that line does it.
"""

import functools
from dataclasses import replace

import numpy as np

from ..._core.arrays import Array
from ..._problem.model.problem import Problem
from ..run.run import Run
from ..run.search import lowest_on_a_line
from ..run.state import State

#: Empty space is sought at these quantiles of c, and found to this share of the last.
_QUANTILES, _ACCURACY = (0.0, 0.02, 0.2, 0.6), 0.01
#: A change begins the steps afresh, so it must gain this much: a chi-square of two.
_WORTHWHILE = 1.0


def has_a_free_level(problem: Problem) -> bool:
    """Whether only the bound at zero can tell a constant on c."""
    sample, domain = problem.likelihood.transmission, problem.domain
    return (
        sample is not None
        and sample.operator is None
        and domain.nonnegative
        and domain.support is None
    )


def lower_the_sample(run: Run, state: State) -> State:
    """The stage, also periodic, that takes a constant off c if hardly any of it is zero."""
    problem, levels = run.problem(state), np.quantile(state.x, _QUANTILES)
    if levels[1] <= 0 or levels[0] == levels[-1]:
        return state

    def lowered(level: float) -> Array:
        return problem.project_feasible(np.maximum(state.x - state.x.dtype.type(level), 0))

    cost = functools.cache(lambda level: problem.cost(lowered(level)))
    level = lowest_on_a_line(cost, levels, _ACCURACY * levels[-1])
    present = state.cost if state.costs else np.inf
    return replace(state, x=lowered(level)) if cost(level) < present - _WORTHWHILE else state
