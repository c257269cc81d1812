"""The stages of a run on a known operator. The first function lists them in their order."""

import functools
from collections.abc import Sequence
from dataclasses import replace

from ..._core.arrays import Array
from ..._core.stepper import Rule
from ..._problem.model.brightness import Brightness
from ..._problem.model.parameters import Parameter
from ..._problem.model.precision import in_own_precision, single_precision
from ..._problem.priors.learnt import Denoiser
from ..calibration.background import (
    ABSORBING,
    correct_background,
    fit_background,
    guess_background,
    hold_background,
)
from ..calibration.outliers import Outliers, judge_frames
from ..calibration.parametrised import OwnValue, search_value
from ..calibration.weight import search_strength, search_weight
from ..start.column_starts import find_column_starts
from ..start.empty_space import has_a_free_level, lower_the_sample
from ..start.one_descent import EMPTY, one_descent, suits_one_descent
from ..start.shrink_wrap import find_support
from ..start.start import find_start, leave_a_saddle, random_start
from ..start.twist import can_be_twisted, untwist
from .run import Descent, Plan, Run, Stage
from .stages import PERIOD, through
from .state import State

#: When a pilot run ends.
_PILOT = Rule(niter=200, tol=1e-6, gain=1e-3, patience=1, span=PERIOD + 1)


def known_operator_plan(
    run: Run,
    x0: Array | None,
    searches: Sequence[Stage] = (),
    periodic: Sequence[Stage] = (),
    *,
    opening: Stage | None = None,
    own_pilot: Stage | None = None,
) -> Plan:
    """The stages of `pdmm` and of the baselines.

    An instrument may add ``searches`` for its parameters, and ``periodic`` stages of the descent.
    Its ``opening`` and its ``own_pilot`` take the place of the rough start and the pilot run.
    """
    problem, named = run.given, run.named()
    parameters = [entry for entry in named if isinstance(entry, Parameter)]
    periodic_stages = list(periodic)
    if any(isinstance(entry, Outliers) for entry in named):
        periodic_stages.append(Stage("judge the frames", judge_frames))
    if problem.likelihood.transmission is None and run.learnt is None:
        periodic_stages.append(Stage("leave a saddle", leave_a_saddle))
    if can_be_twisted(problem):
        periodic_stages.append(Stage("undo a twist", untwist))
    lowering = [Stage("lower the sample", lower_the_sample)] if has_a_free_level(problem) else []
    descent = Descent("descend", periodic_stages=(*periodic_stages, *lowering))

    stages: Plan = []
    if run.background:
        stages.append(Stage("guess the background", guess_background))

    # A start and a weight that are chosen for the wrong instrument are wrong: out of focus, an
    # automatic weight collapses. So a pilot run finds the instrument first, at the natural weight.
    if Brightness.name in run.refine and not Brightness().holds_its_mean(problem):
        stages.append(Stage("match the flux", _match_the_flux))
    if opening:
        stages.append(opening)
    elif named and x0 is None:
        stages.append(Stage("find a rough start", _find_a_rough_start))
    if parameters:
        stages.append(freeing(parameters))
    stages += searches
    for parameter in parameters:
        if isinstance(parameter, OwnValue):
            stages.append(
                Stage(f"search {parameter.name}", functools.partial(search_value, parameter))
            )
    if named:
        stages.append(own_pilot or pilot([descent], _PILOT))

    if run.shrink_wrap:
        stages.append(Stage("shrink-wrap", find_support))
    elif x0 is None:
        stages += [Stage("find the start", _find_the_start), *lowering]

    priors = prior_stages(run)
    if run.background == "auto" or (run.background and priors):
        stages.append(Stage("fit the background", fit_background))
    if run.background == "auto":
        if problem.real_unknowns > ABSORBING * problem.likelihood.summary.used:
            stages.append(Stage("correct the background", correct_background))
        stages.append(Stage("hold the background", hold_background))
    stages += priors

    if x0 is not None and stages and not run.shrink_wrap:
        stages.append(returning_to(x0))
    if run.nstarts > 1:
        further = functools.partial(_best_of_starts, descent)
        stages.append(Stage("try further starts", further))
    return [*stages, descent]


def prior_stages(run: Run) -> list[Stage]:
    """The search for the strength of a prior, if that was left open."""
    learnt = run.learnt
    if isinstance(learnt, Denoiser):
        return [Stage("search the strength", search_strength)] if learnt.strength == "auto" else []
    return [] if run.given.automatic is None else [Stage("search the weight", search_weight)]


def freeing(parameters: list[Parameter], instead_of: tuple[str, ...] = ()) -> Stage:
    """The stage from which on descent moves these ``parameters`` too."""
    keys = [parameter.key for parameter in parameters]
    name = f"free the {' and the '.join(keys)}"
    return Stage(name, lambda _, state: state.freeing(*keys, instead_of=instead_of))


def pilot(stages: Plan, rule: Rule, *, penalised: bool = True) -> Stage:
    """The stage that goes through other ``stages``, whose iterations are not the run's."""

    def act(run: Run, state: State) -> State:
        found = through(run if penalised else run.unpenalised(), stages, state, rule)
        run.report(f"Pilot run: cost {found.cost:.8g}")
        return replace(found, count=0, stop=None)

    return Stage("pilot run", act)


def returning_to(x0: Array) -> Stage:
    """The stage that makes the user's ``x0`` the start again, whatever was fitted meanwhile."""
    return Stage("return to x0", lambda _, state: replace(state, x=x0))


def _match_the_flux(run: Run, state: State) -> State:
    problem, brightness = run.problem(state), Brightness()
    x = state.x if state.x.size else problem.flat_x
    return state.with_values(
        brightness.from_the_counts(brightness.installed(problem.likelihood), x)
    )


def _find_a_rough_start(run: Run, state: State) -> State:
    find = functools.partial(find_start, own=run.instrument.starts, patient=False)
    return replace(state, x=find(run.problem(state), run.rng, run.report))


def _find_the_start(run: Run, state: State) -> State:
    problem, own = run.problem(state), run.instrument.starts
    # Where the empty sample is the only candidate, nothing is left to search for.
    is_settled = problem.likelihood.transmission is not None and list(own(problem)) == [EMPTY]
    if state.x.size and is_settled:
        return state
    if state.x.size:
        return replace(state, x=find_start(problem, run.rng, run.report, own=own, pilot=state.x))
    single, tried = single_precision(problem), None
    if problem.domain.columns > 1:
        x = find_column_starts(single, run.rng, run.report)
        return replace(state, x=in_own_precision(x, problem))
    directions = own(single) if single.likelihood.transmission is None else None
    if not directions and suits_one_descent(single) and (found := one_descent(single, run.rng)):
        tried = found[0]
        if tried.fits or is_settled:
            run.report(
                f"Start from {tried.name}: cost {tried.cost:.8g}{', which fits' * tried.fits}"
            )
            return run.hand_over(replace(state, x=in_own_precision(tried.x, problem)), found[1])
        del found  # Its history would stay beside that of the search.
    known = own if directions is None else lambda _: directions
    x = find_start(single, run.rng, run.report, own=known, tried=tried)
    return replace(state, x=in_own_precision(x, problem))


def _best_of_starts(descent: Descent, run: Run, state: State) -> State:
    """Of this start and some random ones, the one whose whole run ends at the lowest cost."""
    starts = (
        replace(state, x=random_start(run.problem(state), run.rng)) if number else state
        for number in range(run.nstarts)
    )

    def final_cost(start: State) -> float:
        return through(run, [descent], start, run.with_the_noise(run.limits)).cost

    return min(starts, key=final_cost)
