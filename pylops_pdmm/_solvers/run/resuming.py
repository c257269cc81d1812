"""The state that a run begins in, if ``x0`` is a result or there is a checkpoint.

With the same counts and the same options, a run goes on in the stage where it was. Otherwise it
begins at its first stage, from the earlier x and with what was found of the instrument. What was
found in the counts themselves, such as a weight or bad frames, says nothing of other counts.
"""

from dataclasses import replace

import numpy as np

from ..._engine.data.likelihood import BatchedLikelihood
from ..._problem.model.background import background_of
from ..._problem.model.parameters import Values
from ..._problem.model.settings import setting_of
from ..._problem.priors.learnt import NonLocal
from ..calibration.weight import pilot_values
from ..results.call import Call
from ..results.result import Result
from .run import OF_THE_COUNTS, Run
from .state import State


def is_the_same_run(call: Call, earlier: Result) -> bool:
    """Whether ``earlier`` is known to be of these counts and options."""
    known = earlier._call
    return known is not None and "totals" in known.checksums and not call.differences(known)


def continued(run: Run, state: State) -> State:
    """The ``state`` of an earlier run, if this one can go on from it."""
    state = replace(state, x=state.x.astype(run.request.problem.domain.dtype, copy=False))
    lacks_its_pilot = "weight" in state.values and "pilot" not in state.values
    if isinstance(run.request.learnt, NonLocal) and lacks_its_pilot:
        # Format version 1 did not hold the groups.
        state = state.with_values(pilot_values(run.problem(state), state.x))
    return state


def carried_over(run: Run, call: Call, earlier: Result, values: Values) -> Values:
    """Those of the ``values`` of ``earlier`` that hold for a run with other counts or options."""
    kept = {name: value for name, value in values.items() if name not in OF_THE_COUNTS}
    known = earlier._call
    if (
        known is not None
        and "totals" in known.checksums
        and "totals" not in call.differences(known)
    ):
        kept |= {name: values[name] for name in ("outliers", "outlier_costs") if name in values}
        if "background" in values and has_no_background(run.request.problem.likelihood):
            kept["background"] = values["background"]
    return kept


def has_no_background(likelihood: BatchedLikelihood) -> bool:
    """Whether none was given."""
    mine = not np.any(background_of(likelihood))
    return all(likelihood.ranks.gather(mine, "background"))


def usable(run: Run, values: Values) -> Values:
    """``values`` in this run's precision. Raises if its operator has no place for one of them."""
    model, dtype = run.request.problem.likelihood, run.request.problem.wave_domain.dtype
    settable = {*run.further_values, *OF_THE_COUNTS}
    for parameter in run.parameters.values():
        settable.update(
            parameter.sets if not parameter.why_unavailable(run.request.problem) else ()
        )
    blocks, kept = model.operator, {}
    for name, value in values.items():
        present = setting_of(model, name) if name in blocks.settings else None
        if name in ("probe", "patterns"):  # They may have other modes.
            fits = present is None or present.shape[-2:] == value.shape[-2:]
        elif present is not None:
            fits = present.shape == value.shape
        else:
            fits = name in OF_THE_COUNTS or len(value) == model.frames
        if fits and name in settable:
            kept[name] = value.astype(dtype, copy=False) if value.dtype.kind == "c" else value
        elif present is None or not np.array_equal(present, value):
            raise ValueError(
                f"x0 is a result that holds refined {name}, which this solver and Op cannot take "
                "over. Pass its Op, or its x alone as x0."
            )
    return kept
