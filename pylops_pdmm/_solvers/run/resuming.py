"""The state that a run begins in, if ``x0`` is a result or there is a checkpoint.

With the same counts and the same options, a run goes on in the stage where it was. Otherwise it
begins at its first stage, from the earlier x and with what was found of the instrument. What was
found in the counts themselves, such as a weight or bad frames, says nothing of other counts.
And nothing that was found under one operator holds under another.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.stepper import Stop, Values
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.devices.array import to_host
from ..._engine.devices.device import is_foreign
from ..._engine.kernels.vectors import norm
from ..._problem.model.arguments import checked_start, checked_x
from ..._problem.model.background import background_of
from ..._problem.model.placing import given_to
from ..._problem.model.problem import Problem
from ..._problem.model.settings import setting_of
from ..._problem.priors.learnt import NonLocal
from ..calibration.weight import pilot_values
from ..results.call import OPERATOR, Call
from ..results.checkpoint import Checkpoint
from ..results.result import Result
from .fingerprint import described, hashed, of_the_operator
from .run import Run
from .state import State

#: A wave that differs by this share has not merely been rounded otherwise.
_EDITED = 1e-5


def checked_call(run: Run, x0: Any, tol: float | None, checkpoint: Checkpoint | None) -> Call:
    """The fingerprint of this call, which must be that of its ``checkpoint``."""
    call = described(run, thorough=checkpoint is not None)
    call = replace(call, tol=tol and float(tol), writes=run.given.likelihood.ranks.rank == 0)
    if checkpoint is None:
        return call
    call = replace(call, x0=None if x0 is None else hashed(np.asarray(to_host(x0))))
    checkpoint.require_the_same(call)
    before = None if checkpoint.earlier is None else checkpoint.earlier._call
    return call if before is None else replace(call, x0=before.x0)


def first_state(
    run: Run, call: Call, Op: Any, x0: Any, earlier: Result | None, is_resumed: bool
) -> tuple[State, Array | None]:
    """The state to begin in, and the start that the user has given, if any."""
    problem, state = run.given, earlier._state if earlier else None
    values = {} if state is None else dict(state.values)
    if earlier and Op is earlier.Op and "amplitudes" not in run.original.operator.settings:
        values.pop("amplitudes", None)  # They are a factor of Op already.
    if earlier and not is_resumed and _has_another_operator(run, call, Op, earlier):
        state, values = None, {}
    is_untouched = earlier is not None and not _was_edited(earlier, problem)
    if earlier and state and is_untouched and (is_resumed or is_the_same_run(call, earlier)):
        state = replace(state, values=usable(run, values))
        if state.x.size == problem.domain.size:
            state = state if is_resumed else replace(state, costs=(), stop=None)
            start = (
                None if x0 is None else checked_start(run.instrument.carried(x0, {})[0], problem)
            )
            return continued(run, state), start
    if earlier is not None:
        x0 = given_to(problem.domain, earlier.x, "x0") if is_foreign(earlier.x) else earlier.x
        values = dict(carried_over(run, call, earlier, values))
    if x0 is None:
        return State(), None
    x0, carried = run.instrument.carried(x0, values)
    sample = earlier.refined.get("phase") if earlier and problem.likelihood.transmission else None
    if (
        sample is not None
        and np.size(sample) == problem.domain.size
        and not _wave_was_edited(earlier, problem)
    ):
        start = problem.project_feasible(checked_x(np.ravel(sample), "x0", problem.likelihood))
    else:
        start = checked_start(x0, problem)
    return State(start, usable(run, carried)), start


def _has_another_operator(run: Run, call: Call, Op: Any, earlier: Result) -> bool:
    """Whether ``Op`` is neither the one that ``earlier`` was given nor the one that it found."""
    known, state = earlier._call, earlier._state
    if known is None or state is None or not state.values or OPERATOR not in known.checksums:
        return False
    if "phase" in call.checksums and Call({}, {"phase": call.checksums["phase"]}).differences(
        known
    ):
        return True
    if Op is earlier.Op and run.settings_in(state.values):
        return False
    mine = call.checksums.get(OPERATOR) or of_the_operator(run.original.of_the_wave)
    return bool(Call({}, {OPERATOR: mine}).differences(known))


def _was_edited(earlier: Result, problem: Problem) -> bool:
    """Whether the user has changed the estimate in a result since it was returned."""
    if earlier._state is None:
        return False
    shown = earlier.refined.get("phase", earlier.x)
    return not np.array_equal(
        np.ravel(to_host(shown)), to_host(earlier._state.x)
    ) or _wave_was_edited(earlier, problem)


def _wave_was_edited(earlier: Result | None, problem: Problem) -> bool:
    """With ``phase=``: whether x differs from the wave behind the sample that was found."""
    sample = problem.likelihood.transmission
    if earlier is None or earlier._state is None or sample is None:
        return False
    c = earlier._state.x
    if c.size != problem.domain.size or earlier.x.size != sample.domain.size:
        return False
    wave = sample.with_settings(earlier._state.values).wave(c.astype(problem.domain.dtype))
    return norm(np.ravel(earlier.x) - wave) > _EDITED * norm(wave)


def has_ended(resumed: Result, stop: Stop | None, tol: float | None) -> bool:
    """Whether a checkpoint's run has ended, and no smaller ``tol`` asks it to go further."""
    before = resumed._call.tol if resumed._call else None
    asks_for_more = tol is not None and (before is None or tol < before)
    return stop is not None and stop.is_final and not asks_for_more


def is_the_same_run(call: Call, earlier: Result) -> bool:
    """Whether ``earlier`` is known to be of these counts and options."""
    known = earlier._call
    return known is not None and "totals" in known.checksums and not call.differences(known)


def continued(run: Run, state: State) -> State:
    """The ``state`` of an earlier run, if this one can go on from it."""
    domain = run.given.domain
    x = state.x if run.given.likelihood.engine == "device" else to_host(state.x)
    state = replace(state, x=domain.vectors.cast(x, domain.dtype))
    lacks_its_pilot = "weight" in state.values and "pilot" not in state.values
    if isinstance(run.learnt, NonLocal) and lacks_its_pilot:
        # Format version 1 did not hold the groups.
        state = state.with_values(pilot_values(run.problem(state), state.x))
    return state


def carried_over(run: Run, call: Call, earlier: Result, values: Values) -> Values:
    """Those of the ``values`` of ``earlier`` that hold for a run with other counts or options."""
    kept = run.settings_in(values)
    known = earlier._call
    if (
        known is not None
        and "totals" in known.checksums
        and "totals" not in call.differences(known)
    ):
        kept |= {name: values[name] for name in ("outliers", "outlier_costs") if name in values}
        if "background" in values and has_no_background(run.given.likelihood):
            kept["background"] = values["background"]
    return kept


def has_no_background(likelihood: BatchedLikelihood) -> bool:
    """Whether none was given."""
    mine = not np.any(background_of(likelihood))
    return all(likelihood.ranks.gather(mine, "background"))


def usable(run: Run, values: Values) -> Values:
    """``values`` in this run's precision. Raises if its operator has no place for one of them."""
    model, dtype = run.given.likelihood, run.given.wave_domain.dtype
    infos = run.instrument.values
    settable = {name for name, info in infos.items() if info.is_fixed or info.is_of_the_counts}
    for parameter in run.parameters.values():
        settable.update(parameter.sets if not parameter.why_unavailable(run.given) else ())
    blocks, kept = model.operator, {}
    for name, value in values.items():
        present = setting_of(model, name) if name in blocks.settings else None
        if run.value_info(name).has_modes:
            fits = present is None or present.shape[-2:] == value.shape[-2:]
        elif present is not None:
            fits = present.shape == value.shape
        elif (shape := run.value_info(name).shape) is not None:
            fits = value.shape == shape
        else:
            fits = run.value_info(name).is_of_the_counts or len(value) == model.frames
        if fits and name in settable:
            kept[name] = value.astype(dtype, copy=False) if value.dtype.kind == "c" else value
        elif present is None or not np.array_equal(present, value):
            raise ValueError(
                f"x0 is a result that holds refined {name}, which this solver and Op cannot take "
                "over. Pass its Op, or its x alone as x0."
            )
    return kept
