"""``refine="auto"``: take the parameters that the counts support, and no others.

More unknowns always fit better, so each must gain far more than its numbers would by fitting noise.
At each turn, the score test asks the gradient of all candidates at once. The likeliest is set free,
and after a few steps those that also passed are asked again, since one fault can mimic another.

Further modes and a finer grid have no gradient where they begin. They get a trial on a patch of the
scan, beside a control, once the score test has nothing more to say. It is judged on photons that it
has not seen.

A flipped axis leaves a misfit that every candidate would lessen a little, so the orientation is
tested before any is taken. So do positions that are too far off to be found: see ``lost_frames``.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._problem.model.background import Level, Pattern
from ..._problem.model.deviance import frame_deviance, noise_in
from ..._problem.model.options import GEOMETRY
from ..._problem.model.parameters import Parameter, Refinable
from ..._solvers.calibration.background import (
    correct_background,
    fit_background,
    require_distinct_frames,
    with_background,
)
from ..._solvers.calibration.holding_out import split_counts
from ..._solvers.calibration.outliers import Outliers, judge_frames
from ..._solvers.calibration.scores import significant_scores
from ..._solvers.run.resuming import has_no_background
from ..._solvers.run.run import Run, Stage
from ..._solvers.run.stages import PERIOD
from ..._solvers.run.state import State
from . import rehearsal
from .algorithm import Blind
from .centres import Centres
from .fourier.board import Board
from .fourier.elements import LedScan
from .lost_frames import are_lost, may_be_lost
from .models import absorbs_the_background, scans_of
from .orientation import better_orientation
from .oversampling import finer
from .parameters import Positions
from .patch import patch_of
from .probe_modes import add_modes
from .trials import trials_on

NAME = "auto"

#: Before the run, a guess must take this share off a typical frame's deviance, in so many steps.
_GROSS, _GROSS_STEPS = 0.2, 12
#: A misfit is in excess from this share of the cost on. Below it, the estimate of the noise is in
#: doubt.
_EXCESS = 0.02
#: A fault must promise more than the latest iteration gained, or under LEDs so many. Their dark
#: field converges slowly, and until then looks like flicker or a changing pupil.
_RECENT_UNDER_LEDS = 10
#: The steps after which candidates are asked again.
_SETTLING = 4
#: A background starts at this share of the mean count, since x has been fitted without it.
_FIRST_BACKGROUND = 0.005
#: The least and the most frames in a patch, which is otherwise a quarter of the scan, and the steps
#: of a trial on it.
_PATCH, _STEPS = (36, 64), 35
#: Modes and a finer grid make each step several times as slow, so must gain this share of the
#: held-out cost. A finer grid is tried from the second share of excess on.
_WORTH_SLOWER_STEPS, _UNDERSAMPLED = 0.025, 0.1
#: Trials are dear, so they wait while a period takes this share off the excess.
_STILL_FALLING = 0.4
#: Modes come in pairs, one for each axis of a jitter, up to this many in all.
_MOST_MODES = 5
#: Beside lost frames, any further unknown must take this share of the excess. A score shows the
#: second share of what it would take.
_BESIDE_LOST_FRAMES, _SHOWN = 0.4, 0.2
#: If no score promises this share of the cost, positions that pass are taken first and alone.
_EXPLAINED = 0.06


class Automatic(Refinable):
    """The name that asks for whatever the counts support."""

    name = NAME


def take_if_gross(name: str, guess: Stage, run: Run, state: State) -> State:
    """Do the stage that makes a ``guess`` at ``name``, and keep it only for a gross gain."""
    if name == Centres.name and (
        Centres().why_unavailable(problem := run.problem(state))
        or not Centres().shows_in_the_counts(problem)
    ):
        return state
    guessed = guess.act(run, state)
    if guessed.values is state.values:
        return state

    def typical_deviance(start: State) -> float:
        found = run.trial(start, _GROSS_STEPS)
        deviance = frame_deviance(run.problem(found).likelihood, found.x, thorough=False)
        return float(np.median(deviance.observed))

    is_gross = typical_deviance(guessed) < (1 - _GROSS) * typical_deviance(state)
    return _taking(name, run, guessed) if is_gross else state


def take_what_the_counts_support(run: Run, state: State) -> State:
    """The periodic stage."""
    if "orientation" in state.values:
        return state
    problem = run.problem(state)
    found = frame_deviance(problem.likelihood, state.x, thorough=False)
    deviance, summary = float(found.observed.sum()), problem.likelihood.summary
    noise = 0.0 if summary.fractional else noise_in(problem, found)[1] * summary.used
    excess = 1 - noise / max(deviance, np.finfo(float).tiny)
    if GEOMETRY not in state.declined:
        state = state.declining(GEOMETRY)
        # The probe may have adapted to a wrong orientation. But a descan would mislead the test.
        descan = {name: value for name, value in state.values.items() if name == Centres.name}
        if (matrix := better_orientation(run.likelihood_at(descan, []))) is not None:
            return state.with_values({"orientation": matrix})

    is_wary = are_lost(run.given.likelihood, problem.likelihood, excess)
    least = _BESIDE_LOST_FRAMES * excess * is_wary
    may_judge = Outliers.name not in run.refine and (Outliers.name in state.values or not is_wary)
    if may_judge and not Outliers().why_unavailable(problem):
        judged = judge_frames(run, state, found)
        if not judged.is_at(state):
            return _taking(Outliers.name, run, judged)
    scored = _take_by_scores(run, state, least) if excess > _EXCESS else state
    fall = state.costs[-PERIOD - 1 :][0] - state.cost
    if not scored.is_at(state) or fall > _STILL_FALLING * max(excess, _EXCESS) * state.cost:
        return scored
    return _take_by_trials(run, scored, excess, least)


def _taking(name: str, run: Run, state: State) -> State:
    run.report(f'refine="auto" takes {name}')
    return replace(state, taken=tuple(dict.fromkeys((*state.taken, name))))


def _candidates(run: Run, state: State) -> list[Parameter]:
    """The parameters that are neither free nor named. Those that are named join in their turn."""
    problem = run.problem(state)
    found = [p for p in run.candidates(state) if p.name not in (*run.refine, Level.name)]
    if Board.key in state.free and Board.name not in run.refine:
        found.append(run.parameters[Board.name])
    if has_no_background(run.given.likelihood):
        found += [Level()] * ("background" not in state.values)
        if np.ndim(state.values.get("background", 0)) == 0 and problem.likelihood.frames > 1:
            found.append(Pattern())
    return found


def _take_by_scores(run: Run, state: State, least: float) -> State:
    # What x and the probe have yet to gain shows in every gradient, so a fault must promise more.
    has_leds = isinstance(scans_of(run.given.likelihood)[0], LedScan)
    falling = state.costs[-1 - (_RECENT_UNDER_LEDS if has_leds else 1) :][0] - state.cost
    candidates, costs = _candidates(run, state), state.costs
    while candidates:
        scores = significant_scores(run.problem(state), state.x, candidates)
        # Far from their places, positions score for a tiny part of their fault, and mimic the rest.
        is_unexplained = all(score.gain < _EXPLAINED * state.cost for score in scores)
        if is_unexplained and may_be_lost(run.given.likelihood):
            scores = [s for s in scores if s.parameter.name == Positions.name] or scores
        enough = max(falling, _SHOWN * least * state.cost)
        if not (candidates := [score.parameter for score in scores if score.gain > enough]):
            break
        best = candidates.pop(0)
        state = _taking(best.name, run, _freeing(best, run, state))
        if candidates:
            state = replace(run.trial(state, _SETTLING), costs=costs)
    return state


def _freeing(parameter: Parameter, run: Run, state: State) -> State:
    if not isinstance(parameter, Level):
        return state.freeing(
            parameter.key, instead_of=(Board.key,) * (parameter.name == Board.name)
        )
    problem = run.problem(state)
    if isinstance(parameter, Pattern):
        try:
            require_distinct_frames(problem)
        except ValueError:
            parameter = Level()
    least = _FIRST_BACKGROUND * problem.likelihood.summary.mean
    state = with_background(
        state, parameter, max(float(state.values.get("background", 0)), least), problem
    )
    if not absorbs_the_background(problem.likelihood):
        return state
    return replace(correct_background(run, fit_background(run, state)), costs=state.costs)


def _take_by_trials(run: Run, state: State, excess: float, least: float) -> State:
    options, model = run.algorithm, run.problem(state).likelihood
    assert isinstance(options, Blind)
    scan, response = scans_of(model)[0], model.responses[0]
    changes: dict[str, Callable[[Run, State], State]] = {}
    takes_each_mode = response is not None and response.modes != scan.modes
    if options.modes is None and scan.modes + 2 <= _MOST_MODES and not takes_each_mode:
        changes["modes"] = functools.partial(add_modes, scan.modes + 2)
    # A penalty would mean something else on another grid.
    if options.oversampling is None and scan.oversampling == 1 and "reg" not in run.features:
        changes["oversampling"] = _oversampled
    changes = {name: change for name, change in changes.items() if state.is_worth_trying(name)}
    if excess < _UNDERSAMPLED:  # Only a lack of modes can hide in x, and fit to the noise.
        changes.pop("oversampling", None)
    if excess < _EXCESS and "modes" in state.declined:  # At the noise, one trial is enough.
        changes.pop("modes", None)
    if not changes:
        return state

    patch, x = patch_of(model, state.x, int(np.clip(model.frames // 4, *_PATCH)))
    split = split_counts(patch, run.rng)
    trials, judge = trials_on(split.training), trials_on(split.held_out)
    start = State(x, {"probe": scan.settings["probe"]}, ("probe",))
    found = {name: trials.trial(change(trials, start), _STEPS) for name, change in changes.items()}
    control, *costs = (
        judge.problem(s).cost(s.x) for s in (trials.trial(start, _STEPS), *found.values())
    )
    gains = {name: 1 - cost / control for name, cost in zip(found, costs, strict=True)}
    for name, gain in gains.items():
        run.report(f"Trial of {name} on a patch: it gains {gain:.1%} on photons that were held out")
    if gains[best := max(gains, key=gains.__getitem__)] < max(_WORTH_SLOWER_STEPS, least):
        return functools.reduce(State.declining, changes, state)
    state = changes[best](run, state.declining(best))
    if best == "modes" and rehearsal.pays(run) and "patterns" not in state.values:
        settled = trials.trial(found[best], rehearsal.STEPS_WITH_MODES)
        state = state.with_values({"probe": settled.values["probe"]})
    return _taking(best, run, state)


def _oversampled(run: Run, state: State) -> State:
    """``state`` with two sub-pixels on a side."""
    change = finer(run.given.likelihood, 2)
    state = replace(state, values=change.values(state.values))
    return replace(state, x=run.problem(state).project_feasible(change.image(state.x)))
