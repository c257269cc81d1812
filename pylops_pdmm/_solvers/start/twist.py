"""A whole turn of phase round a ring, which is the usual local minimum of local measurements.

The twist is spread so thinly that no measurement fits badly, and descent cannot undo it. But the
same x with one turn more, or one less, has a lower cost: at once, or after a few steps where the
twist is uneven. An x without a twist pays alike for either turn.
"""

from dataclasses import replace

import numpy as np

from ..._problem.model.problem import Problem
from ..run.run import Run
from ..run.state import State

#: A turn that adds this share of the photons to the cost meets no local operator.
_NOT_LOCAL = 0.1
#: A turn that costs less than this share of the opposite one is worth a few steps.
_ONE_SIDED = 0.25
_NAME = "twist"


def can_be_twisted(problem: Problem) -> bool:
    """Whether x is a complex signal that may be measured locally."""
    domain, likelihood = problem.domain, problem.likelihood
    is_a_line = max(domain.dims) == domain.size > 1
    return is_a_line and domain.is_complex and domain.known is None and not likelihood.is_global


def untwist(run: Run, state: State) -> State:
    """The periodic stage. It never looks again at an operator that proves not to be local."""
    if not state.is_worth_trying(_NAME):
        return state
    problem, x, lowest = run.problem(state), state.x, state.cost
    turn = np.exp(2j * np.pi * np.arange(x.size) / x.size).astype(x.dtype)
    turned = []
    for factor in turn, turn.conj():
        while (cost := problem.cost(trial := problem.project_feasible(x * factor))) < lowest:
            x, lowest = trial, cost
        if x is not state.x:
            return replace(state, x=x)
        if cost - lowest > _NOT_LOCAL * problem.likelihood.summary.signal:
            return replace(state, declined={**state.declined, _NAME: 0.0})
        turned.append((cost - lowest, trial))
    (least, trial), (most, _) = sorted(turned, key=lambda pair: pair[0])
    return replace(state, x=trial) if least < _ONE_SIDED * most else state
