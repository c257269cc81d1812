"""The values of a `Parametrised`, whose derivatives are central differences of the cost.

Their units are unknown. So each number's step is first found by trial: it must bend the cost by far
more than rounding does, and by little beside the noise. That bend is also its curvature.
"""

from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.stepper import Values
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.machine.totals import Totals
from ..._engine.operators.parametrised import setting_name
from ..._problem.model.parameters import Parameter
from ..._problem.model.problem import Problem
from ..._problem.model.settings import setting_of
from ..run.run import Run
from ..run.state import State
from .settings import search_setting

#: A step should bend the cost by this many times its rounding, and by at least the second number.
_ABOVE_ROUNDING, _LEAST_BEND = 1e3, 1e-2
#: The first step to try, as a share of the value, and the most by which one trial changes it.
_FIRST_STEP, _JUMP = 1e-4, 30.0
#: The trials, which reach over the units of any physical quantity.
_TRIALS = 12
#: The coarse search ends at this share of the value.
_WELL = 0.02


class OwnValue(Parameter):
    """One value, which is a number or a short array."""

    def __init__(self, name: str) -> None:
        self.name, self._setting = name, setting_name(name)
        self.fault = f"the value of {name} is off"
        self._steps: Array | None = None

    @property
    def key(self) -> str:
        return self._setting

    @property
    def sets(self) -> tuple[str, ...]:
        return (self._setting,)

    def shown(self, likelihood: BatchedLikelihood) -> Any:
        value = setting_of(likelihood, self._setting)
        return value.copy() if value.ndim else float(value)

    def _sides(self, model: BatchedLikelihood, x: Array, index: int, step: float) -> list[float]:
        """The cost a step ahead and a step behind."""
        value = setting_of(model, self._setting)
        change = np.eye(1, value.size, index).reshape(value.shape) * step
        return [model.at({self._setting: value + sign * change}).cost(x) for sign in (1, -1)]

    def _step_and_bend(self, model: BatchedLikelihood, x: Array, index: int) -> tuple[float, float]:
        middle = model.cost(x)
        wanted = max(_ABOVE_ROUNDING * self._roundoff(middle), _LEAST_BEND)
        step = _FIRST_STEP * (abs(setting_of(model, self._setting).flat[index]) or 1.0)
        step = step if self._steps is None else self._steps[index]
        for _ in range(_TRIALS):
            bend = abs(sum(self._sides(model, x, index, step)) - 2 * middle)
            if wanted / _JUMP < bend < wanted * _JUMP:
                return step, bend
            step *= float(np.clip(np.sqrt(wanted / (bend or wanted / _JUMP**2)), 1 / _JUMP, _JUMP))
        raise ValueError(
            f"refine={self.name!r} is refused: the counts do not change smoothly with "
            f"{f'entry {index} of it' if self._start.size > 1 else 'it'}, or not at all."
        )

    def _measure(self, model: BatchedLikelihood, x: Array) -> Array:
        """Choose the steps, and return the curvatures."""
        found = [self._step_and_bend(model, x, index) for index in range(self._start.size)]
        self._steps, bends = np.transpose(found)
        return bends / (2 * self._steps**2)

    def begin(self, problem: Problem) -> Array:
        self._start = setting_of(problem.likelihood, self._setting)
        self._roundoff = problem.roundoff
        return np.zeros(self._start.size)

    def values(self, coordinates: Array) -> Values:
        return {
            self._setting: np.asarray(self._start + coordinates.real.reshape(self._start.shape))
        }

    def gradient(
        self, model: BatchedLikelihood, x: Array, coordinates: Array, totals: Totals
    ) -> Array:
        if self._steps is None:
            self._measure(model, x)
        assert self._steps is not None
        sides = [self._sides(model, x, *entry) for entry in enumerate(self._steps)]
        return np.subtract(*np.transpose(sides)) / (4 * self._steps)

    def curvature(self, model: BatchedLikelihood, x: Array, coordinates: Array) -> Array:
        return self._measure(model, x)


def search_value(value: OwnValue, run: Run, state: State) -> State:
    """The stage that brings one ``value`` near enough for descent."""
    given = setting_of(run.problem(state).likelihood, value.key)
    if not given.any():
        return state
    return search_setting(run, state, value, lambda factor: {value.key: factor * given}, _WELL)
