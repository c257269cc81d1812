"""How a state is taken through a list of stages, one iteration at a time.

The stages before the first `Descent` prepare the run: they find a start, a weight, a background.
From there on the cost is recorded, and it must never rise. So what a later stage returns is only a
*proposal*. It gets a few steps to come below the present cost, and is dropped if it does not. A
proposal that is kept counts as one iteration. That is the only way in which a run changes course.

Unless the user has set ``tol``, a run also ends once further steps cannot matter beside the noise.
The cost is half a chi-square. Noise moves the optimum from the truth by a cost of one half for each
unknown that it fits, so a fall that is a tiny share of that moves x by a tiny share of its error.
Slow directions, such as the low frequencies of a hologram, go on moving x by more than any small
``tol`` long after that. Data that fit far better than noise allows keep a cost that falls by a
large share of itself, and so converge fully.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

from ..._core.stepper import Stepper, Stop
from ..._engine.machine.checks import NonFiniteError
from ..._problem.priors.learnt import Denoiser
from .run import Descent, Plan, Run, Stage, reached
from .state import State

#: The steps that a proposal has to come below the present cost. It gets up to the second number if,
#: at its pace, it would do so in that many more.
_PATIENCE, _MOST_PATIENCE = 10, 60
#: The iterations between two reviews. Each costs a pass or more, so after the second number, when
#: little is left to change, they are three times as far apart.
PERIOD, _EARLY = 10, 60
#: A run is at the noise once a review's interval has gained less than this for each unknown, and
#: less than this share of the cost.
_NEGLIGIBLE = 1e-5
#: A run that converges steadily also ends once two steps gain this multiple of that, and half as
#: much as the two before.
_QUICK = 10


class Walk:
    """A run through its ``plan``. ``state`` is always whole, also after an interrupt."""

    def __init__(self, run: Run, plan: Plan, state: State, until_the_noise: bool = False) -> None:
        self.run, self.plan = run, plan
        names = [stage.name for stage in plan]
        if state.stage not in names:
            first = next(s for s in plan if isinstance(s, Descent)) if state.stage else plan[0]
            state = replace(state, stage=first.name, count=0)
        self.state = state
        #: The stage at work, which may be a review.
        self.activity = state.stage
        self._stepper: Stepper | None = None
        self._steps_taken = 0
        is_monotone = run.algorithm.is_monotone and not isinstance(run.request.learnt, Denoiser)
        # Values in unknown units have an unknown noise.
        is_counted = not run.request.problem.likelihood.summary.fractional
        self._until_the_noise = until_the_noise and is_monotone and is_counted
        self._unknowns = run.request.problem.domain.real_unknowns
        self._ends_quickly = run.request.problem.converges_steadily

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

    def move_to(self, state: State) -> None:
        """Begin the algorithm afresh from ``state``, at the next step."""
        self.state, self._stepper = state, None

    def step(self, tol: float) -> None:
        """Do one iteration."""
        before, stepper, self._stepper = self.state, self._stepper, None
        state, proposed = self._propose(before, has_converged=False)
        stop = None
        if proposed is None:
            if stepper is None:
                stepper, self._steps_taken = self.run.stepper(state), 0
            stop = stepper.advance(tol)
            if not math.isfinite(stepper.cost):
                raise NonFiniteError
            self._steps_taken += 1
            state = reached(state, stepper)
            state = replace(state, costs=(*before.costs, state.cost))
            if stop := stop or self._at_the_noise(state):
                stage = state.stage
                state, proposed = self._propose(state, has_converged=True)
                stop = None if proposed or state.stage != stage else stop
        if proposed is not None:
            stepper, self._steps_taken = proposed, 0
        costs = (*before.costs, state.cost)
        self.state = replace(state, costs=costs, count=state.count + 1, stop=stop)
        self._stepper = stepper

    def finish(self, niter: int, tol: float, gain: float = 0.0) -> State:
        """Go through the plan, or until a review's interval gains less than that share."""
        self.prepare()
        self.begin()
        while self.state.iterations < niter and not self.state.stop:
            self.step(tol)
            earlier = self.state.costs[: -PERIOD - 1]
            if earlier and earlier[-1] - self.state.cost < gain * self.state.cost:
                break
        return self.state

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
            stepper = self.run.stepper(proposal)
            for count in range(1, 1 + _MOST_PATIENCE):
                before, stop = stepper.cost, stepper.advance(0.0)
                behind = (trial := reached(proposal, stepper)).cost - state.cost
                is_hopeless = behind > _MOST_PATIENCE * (before - stepper.cost)
                if behind < 0 or stop or (count >= _PATIENCE and is_hopeless):
                    break
            if trial.cost < state.cost:
                self.run.report(f"Stage: {stage.name}")
                costs = (*state.costs[:-1], trial.cost)
                state = replace(trial, stage=state.stage, count=state.count, costs=costs)
                kept = stepper
        self.activity = state.stage
        return state, kept

    def _at_the_noise(self, state: State) -> Stop | None:
        if not self._until_the_noise:
            return None
        costs = state.costs[-1 - self._steps_taken :]
        negligible = _NEGLIGIBLE * min(self._unknowns, state.cost)
        if len(costs) > PERIOD and 0 < costs[-1 - PERIOD] - costs[-1] < negligible:
            return Stop.NOISE
        if self._ends_quickly and len(costs) > 4:
            earlier, latest = costs[-5] - costs[-3], costs[-3] - costs[-1]
            if 0 < latest < min(earlier / 2, _QUICK * negligible):
                return Stop.NOISE
        return None
