"""The stepper that takes a state through a list of stages, one iteration at a time.

The stages before the first `Descent` prepare the run: they find a start, a weight, a background.
From there on the cost is recorded, and it must never rise. So what a later stage returns is only a
*proposal*. It gets a few steps to come below the present cost, and is dropped if it does not. A
proposal that is kept counts as one iteration. That is the only way in which a run changes course.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

from ..._core.stepper import SETTLED_IF_STEADY, Rule, Step, Stepper, minimize
from ..._engine.machine.checks import NonFiniteError
from .run import Descent, Plan, Run, Stage, reached
from .state import State

#: The steps that a proposal has to come below the present cost. It gets up to the second number if,
#: at its pace, it would do so in that many more.
_PATIENCE, _MOST_PATIENCE = 10, 60
#: The iterations between two turns of the periodic stages. Each costs a pass or more, so after the
#: second number, when little is left to change, they are three times as far apart.
PERIOD, _EARLY = 10, 60


#: Stages that checkpoints may be in and no plan has, each with the one that takes its place.
_RETIRED = {"fit the low frequencies": "find the start"}


class StagedDescent(Stepper):
    """A run through its ``plan``. ``state`` is always whole, also after an interrupt."""

    def __init__(self, run: Run, plan: Plan, state: State, rule: Rule) -> None:
        self.run, self.plan, self._rule = run, plan, rule
        names = [stage.name for stage in plan]
        state = replace(state, stage=_RETIRED.get(state.stage, state.stage))
        if state.stage not in names:
            first = next(s for s in plan if isinstance(s, Descent)) if state.stage else plan[0]
            state = replace(state, stage=first.name, count=0)
        self.state = state
        #: The stage at work, which may be a periodic one.
        self.activity = state.stage
        self._stepper: Stepper | None = None
        self._steps_taken = 0

    def remaining(self, state: State) -> Plan:
        """The stage that ``state`` is in, and those after it."""
        return list(itertools.dropwhile(lambda stage: stage.name != state.stage, self.plan))

    def prepare(self) -> None:
        """Do the stages up to the first descent."""
        for stage, following in itertools.pairwise(self.remaining(self.state)):
            if isinstance(stage, Descent):
                break
            self.state = replace(self._act(stage, self.state), stage=following.name, costs=())
        self.activity = self.state.stage

    def begin(self) -> None:
        """Record the cost at the start, unless the run goes on from an earlier one."""
        if not self.state.costs:
            self._stepper = self.run.stepper(self.state)
            self.state = replace(self.state, costs=reached(self.state, self._stepper).costs)
        self.x, self.cost = self.state.x, self.state.cost

    def move_to(self, state: State) -> None:
        """Begin the algorithm afresh from ``state``, at the next step."""
        self.state, self._stepper = state, None

    def advance(self, tol: float) -> Step:
        before, stepper, self._stepper = self.state, self._stepper, None
        state, proposed = self._propose(before, has_converged=False)
        stop = None
        if proposed is None:
            if stepper is None:
                stepper, self._steps_taken = self.run.stepper(state), 0
            step = stepper.advance(tol)
            if not math.isfinite(stepper.cost):
                raise NonFiniteError
            self._steps_taken += 1
            state = reached(state, stepper, before.costs)
            # A descent that was taken over has not just started.
            settled = SETTLED_IF_STEADY if stepper.earlier else self._rule.settled
            rule = self._rule._replace(tol=tol, settled=settled)
            costs = (*stepper.earlier, *state.costs[-1 - self._steps_taken :])
            if stop := rule.verdict(costs, step):
                stage = state.stage
                state, proposed = self._propose(state, has_converged=True)
                stop = None if proposed or state.stage != stage else stop
        if proposed is not None:
            stepper, self._steps_taken = proposed, 0
        costs = (*before.costs, state.cost)
        self.state = replace(state, costs=costs, count=state.count + 1, stop=stop)
        self.x, self.cost, self._stepper = state.x, state.cost, stepper
        return Step(end=stop)

    def _act(self, stage: Stage, state: State) -> State:
        self.activity = stage.name
        if not state.costs:
            self.run.report(f"Stage: {stage.name}")
        return stage.act(self.run, state)

    def _due(self, state: State, has_converged: bool) -> tuple[Sequence[Stage], State]:
        """The stages whose turn it is, and ``state`` in the descent that follows them."""
        descent, *later = self.remaining(state)
        assert isinstance(descent, Descent)
        interval = PERIOD * (1 if state.iterations <= _EARLY else 3)
        is_time = has_converged or (state.iterations > 0 and state.iterations % interval == 0)
        due = list(descent.periodic_stages) if is_time else []
        if descent.steps is not None and (has_converged or state.count >= descent.steps):
            for stage in later:
                if isinstance(stage, Descent):
                    return due, replace(state, stage=stage.name, count=0)
                due.append(stage)
        return due, state

    def _propose(self, state: State, has_converged: bool) -> tuple[State, Stepper | None]:
        """The state after the stages that are due, and its stepper if any proposal was kept."""
        (stages, state), kept = self._due(state, has_converged), None
        for stage in stages:
            proposal = self._act(stage, state)
            state = replace(state, declined=proposal.declined)
            if proposal.is_at(state):
                continue
            stepper = _tried(self.run, proposal, state.cost)
            if (trial := reached(proposal, stepper)).cost < state.cost:
                self.run.report(f"Stage: {stage.name}")
                costs = (*state.costs[:-1], trial.cost)
                state = replace(trial, stage=state.stage, count=state.count, costs=costs)
                kept = stepper
        self.activity = state.stage
        return state, kept


def _tried(run: Run, proposal: State, present: float) -> Stepper:
    """Steps from a ``proposal``, until they are below the ``present`` cost or never will be."""
    stepper = run.stepper(proposal)

    def is_decided(costs: Sequence[float]) -> bool:
        behind = reached(proposal, stepper).cost - present
        is_hopeless = behind > _MOST_PATIENCE * (costs[-2] - costs[-1])
        return behind < 0 or (len(costs) > _PATIENCE and is_hopeless)

    return minimize(stepper, Rule(_MOST_PATIENCE, enough=is_decided))


def through(run: Run, plan: Plan, state: State, rule: Rule) -> State:
    """Where a whole ``plan`` leads from ``state``. Its iterations are not those of the run."""
    # A slow stretch ends the whole plan. Convergence ends only the descent that is under way.
    stages = StagedDescent(run, plan, replace(state, stage="", costs=()), rule._replace(gain=0.0))
    stages.prepare()
    stages.begin()
    minimize(stages, rule._replace(unknowns=0))
    return stages.state
