"""The state of a run: the unknowns' values and the place in the schedule, and how to go on from it.

Every rank has the values for all frames, so a run can go on with any number of ranks.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._backend.arrays import Array
from .._calibration.outliers import leaving_out, left_out
from .._data.measurements import Measurements
from .._model.background import background_of
from .._model.problem import Problem
from .._model.settings import setting_of, with_settings
from .._model.unknowns import Stage, Unknown


@dataclass(frozen=True)
class State:
    """What a result holds beside its public fields."""

    #: The operator's settings, and which of them were found and not given.
    settings: dict[str, Array]
    found: tuple[str, ...]
    outliers: Array | None
    #: ``"auto"`` or ``"pattern"``, if the background was found.
    background: str | None
    #: Unknowns go by their keys here.
    joined: tuple[str, ...]
    schedule: tuple[tuple[int, str], ...]
    clock: int
    taken: tuple[tuple[str, float, float], ...]
    #: What tells the options from others and, in a checkpoint, the counts and the operator too.
    options: dict[str, Any]
    checksums: dict[str, Any]
    #: Whether this process is the one that writes files.
    writes: bool = True


def state_of(problem: Problem, model: Measurements, earlier: State | None, **call: Any) -> State:
    """That of ``problem``, whose values are in ``model``. The run may go on from ``earlier``."""
    settings = {name: np.copy(setting_of(model, name)) for name in model.parts[0].blocks.settings}
    found = {name for unknown in problem.unknowns for name in unknown.sets}
    found |= set(earlier.found if earlier else ())
    has_outliers = any(part.counts.outliers is not None for part in model.parts)
    return State(
        settings=settings,
        found=tuple(sorted(found & settings.keys())),
        outliers=left_out(model) if has_outliers else None,
        background=problem.background,
        joined=tuple(unknown.key for unknown in problem.unknowns),
        schedule=tuple((at, unknown.key) for at, unknown in problem.schedule),
        clock=problem.clock,
        taken=problem.taken,
        writes=model.ranks.rank == 0,
        **call,
    )


def with_values(
    model: Measurements, values: Mapping[str, Array], unknowns: list[Unknown]
) -> Measurements:
    """``model`` with these settings, which must be those of the ``unknowns``, or be there."""
    for unknown in unknowns:
        if unknown.sets and values.keys() >= set(unknown.sets):
            model = unknown.installed(model)
    blocks, settable = model.parts[0].blocks, {name for u in unknowns for name in u.sets}
    for name, value in values.items():
        present = setting_of(model, name) if name in blocks.settings else np.zeros(0)
        if present.shape != value.shape or not (name in settable or np.array_equal(present, value)):
            raise ValueError(
                f"x0 is a result that holds refined {name}, which this solver and Op cannot take "
                "over. Pass its Op, or its x alone as x0."
            )
    return with_settings(model, **{name: values[name] for name in values.keys() & settable})


def with_outliers(model: Measurements, state: State) -> Measurements:
    """``model`` without the frames that ``state`` leaves out."""
    if state.outliers is None:
        return model
    if len(state.outliers) != len(left_out(model)):
        raise ValueError(f"x0 is a result of {len(state.outliers)} frames. Pass its x alone as x0.")
    return leaving_out(model, state.outliers)


def with_found_background(problem: Problem, kind: str, level: Any) -> Problem:
    """``problem`` over the background that an earlier run has found."""
    frame = problem.measurements.parts[0].counts.values.shape[1:]
    if np.shape(level) not in ((), frame):
        raise ValueError(f"x0 is a result for frames of shape {np.shape(level)}, not {frame}.")
    model = problem.measurements.with_background(level).summarised()
    return replace(problem, measurements=model, background=kind)


def has_no_background(measurements: Measurements) -> bool:
    """Whether none was given."""
    mine = not np.any(background_of(measurements))
    return all(measurements.ranks.gather(mine, "background"))


def at_its_place(problem: Problem, state: State, unknowns: list[Unknown]) -> Problem:
    """``problem`` with the unknowns and the schedule of ``state``."""
    by_key = {unknown.key: unknown for unknown in unknowns}
    schedule = tuple(Stage(at, by_key[key]) for at, key in state.schedule)
    problem = replace(problem, unknowns=(), schedule=schedule, clock=state.clock, taken=state.taken)
    for key in state.joined:
        problem = problem.joined(by_key[key])
    return problem


def summarised(options: Mapping[str, Any]) -> dict[str, Any]:
    """``options`` as JSON can hold them, with a hash for each array."""

    def short(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return hashlib.blake2b(np.ascontiguousarray(value).data, digest_size=8).hexdigest()
        return value.item() if isinstance(value, np.generic) else type(value).__name__

    return json.loads(json.dumps(options, default=short))
