"""The two stages that calibrate a tomogram.

The first leaves gross strays out, and brings the axis near. ``refine="auto"`` frees the axis on
trial, since no other test means anything while that is off. The second fits c with all that is
free, roughly and then well. After each fit the strays are judged again, views may jump, and
``"auto"`` takes one fault at a time until the residual asks for no more.
"""

import math
from dataclasses import replace

import numpy as np

from ..._problem.model.settings import left_out
from ..._solvers.run.run import Run, natural_weight
from ..._solvers.run.state import State
from .axis import mirrored_axis, places_to_scan
from .faults import IN_QUESTION, faults_found
from .parameters import Alignment, Axis
from .recording import Recording, dispersion_of
from .registration import jumps_of
from .strays import BAD_VIEW, GROSSLY_BAD_VIEW, Strays, strays_in
from .views import ALIGNMENT, AXIS, EXPOSURES

AUTO = "auto"
#: At an empty sample a shift changes nothing, so c gets so many steps first. A scan has fewer.
_FIRST_STEPS, _SCAN_STEPS = 3, 2
#: A fit that is to be tested ends at so many steps, or once they gain such a share of the cost.
_STEPS, _GAINS = 60, (3e-2, 3e-4)
#: The most times that views are let jump. Each sharpens c, against which they are matched.
_REGISTRATIONS = 4
#: An axis is taken if it is off by so many pixels, which blurs c about as much as its grid does.
_LEAST_AXIS = 0.1
#: Likewise if it is this many of its own standard errors, were c known. c hides most of it.
_AXIS_SIGMAS = 15


def open_the_views(recording: Recording, run: Run, state: State) -> State:
    """The first stage."""
    names, given = set(run.refine), state.x if state.x.size else run.given.flat_x
    state, problem = replace(state, x=given), run.problem(state)
    if problem.automatic is not None and problem.likelihood.summary.fractional:
        # Views that were divided by their flats have far less noise than so few photons would.
        weight = natural_weight(problem) * math.sqrt(dispersion_of(problem.likelihood))
        state = state.with_values({"weight": weight})
    if names & {AUTO, Strays.name}:
        rough = run.trial(state, _FIRST_STEPS)
        state = replace(_judged(recording, run, rough, GROSSLY_BAD_VIEW), x=given)
    if names & {AUTO, AXIS, ALIGNMENT} and state.values.keys().isdisjoint((AXIS, ALIGNMENT)):
        state = _at_the_best_axis(recording, run, state)
    state = run.trial(state, _FIRST_STEPS)
    return state.freeing(AXIS) if AUTO in names else state


def _at_the_best_axis(recording: Recording, run: Run, state: State) -> State:
    problem, alignment = run.problem(state), run.parameters[ALIGNMENT]
    assert isinstance(alignment, Alignment)
    mirrored = mirrored_axis(recording, problem.likelihood)
    places = places_to_scan(problem.likelihood) if mirrored is None else [0.0, mirrored]
    trials = (replace(state, x=problem.flat_x).with_values({AXIS: place}) for place in places)
    axis = run.best_of(trials, _SCAN_STEPS).values[AXIS]
    run.report(f"Axis {axis:.1f}, from {'a scan' if mirrored is None else 'opposite views'}")
    if AXIS in run.refine or AUTO in run.refine:
        return state.with_values({AXIS: axis})
    return state.with_values(alignment.values_for(axis * alignment.sideways, has_an_axis=False))


def _fitted(recording: Recording, run: Run, state: State, gain: float) -> State:
    """Where descent leads, once no view would gain by a jump."""
    state, alignment = run.trial(state, _STEPS, gain), run.parameters[ALIGNMENT]
    assert isinstance(alignment, Alignment)
    for _ in range(_REGISTRATIONS * (ALIGNMENT in state.free)):
        if not (jumps := jumps_of(recording, run.problem(state).likelihood, state.x)).any():
            break
        values = state.values
        shifts = values[ALIGNMENT] + jumps + values.get(AXIS, 0.0) * alignment.sideways
        moved = state.with_values(alignment.values_for(shifts, has_an_axis=AXIS in values))
        state = run.trial(moved, _STEPS, gain)
    return state


def _judged(recording: Recording, run: Run, state: State, bad_view: float) -> State:
    """``state`` without the counts that it does not explain, and with all others."""
    all_in = state.without(Strays.name, "outlier_costs")
    mask = strays_in(recording, run.problem(all_in).likelihood, state.x, bad_view)
    if np.array_equal(mask, left_out(run.problem(state).likelihood)):
        return state
    return all_in.with_values({Strays.name: mask}) if mask.any() else all_in


def calibrate(recording: Recording, run: Run, state: State) -> State:
    """The second stage."""
    names = set(run.refine)

    def judged(state: State, bad_view: float, gain: float) -> State:
        if names.isdisjoint((AUTO, Strays.name)):
            return state
        other = _judged(recording, run, state, bad_view)
        return state if other is state else run.trial(other, _STEPS, gain)

    for gain in _GAINS:
        state = judged(_fitted(recording, run, state, gain), GROSSLY_BAD_VIEW, gain)
        # Flicker shows at once. A rough fit, whose axis is still on its way, can mimic the others.
        asked = (EXPOSURES,) if gain == _GAINS[0] else IN_QUESTION
        while AUTO in names:
            if not (found := [p for p in faults_found(recording, run, state) if p.name in asked]):
                break
            run.report(f"Taking {found[0].name}")
            state = _fitted(recording, run, state.freeing(found[0].key), gain)
    state = judged(state, BAD_VIEW, _GAINS[-1])
    if AUTO not in names:
        return state
    if AXIS not in names and not _is_off_centre(recording, run, state):
        state = state.without(AXIS).freeing(instead_of=(AXIS,))
    taken = {*state.free, *state.values} - names
    return replace(state, taken=tuple(n for n in (*IN_QUESTION, Strays.name) if n in taken))


def _is_off_centre(recording: Recording, run: Run, state: State) -> bool:
    model, axis = run.problem(state).likelihood, abs(float(state.values[AXIS]))
    information = 2 * Axis(recording, ()).information(model, state.x)
    dispersion = 2 * model.cost(state.x) / model.summary.used
    return axis > _LEAST_AXIS and axis**2 * information > _AXIS_SIGMAS**2 * dispersion
