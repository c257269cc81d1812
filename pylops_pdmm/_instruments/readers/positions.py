"""The sample's x and y, from an array, a dataset or a table of text."""

from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array
from ..._engine.machine import checks
from ..._engine.machine.hdf5 import is_dataset
from . import geometry, units
from .fields import MOST_FRAMES, Field, find, need, opened
from .stacks import Stack, files_of, is_hdf5, is_path, split_source
from .tables import read_positions


class Moves(NamedTuple):
    """A row for each frame that was planned, in metres, with NaN where none was written."""

    values: Array
    name: str


def _most_rows(stack: Stack) -> int:
    """A dataset that grows as the scan goes on is shorter than the plan, if that was cut short."""
    grows = is_dataset(stack.values) and stack.values.maxshape != stack.shape
    return MOST_FRAMES if grows else stack.frames


def _of_a_field(field: Field, stack: Stack) -> Moves:
    table = geometry.translation_table(field, stack.frames, _most_rows(stack))
    return Moves(geometry.in_metres(field, table), field.name)


def _of_a_motor(field: Field, stack: Stack) -> Array:
    if not stack.frames <= field.dataset.size <= _most_rows(stack):
        raise ValueError(
            f"{field.name} has {field.dataset.size} values, for {stack.frames} frames."
        )
    return geometry.in_metres(field, field.numbers().ravel())


def _of_an_array(values: Any, name: str, stack: Stack) -> Moves:
    table = checks.numeric(values, name, real=True).astype(float)
    if table.ndim == 2 and table.shape[1] not in (2, 3):
        table = table.T
    if table.ndim < 2 or table.shape[-1] not in (2, 3):
        raise ValueError(
            f"{name} must have a row of x and y for each frame, got {np.shape(values)}."
        )
    table = table.reshape(-1, table.shape[-1])
    if not stack.frames <= len(table) <= _most_rows(stack):
        raise ValueError(f"{name} has {len(table)} positions, but there are {stack.frames} frames.")
    known = table[np.isfinite(table).all(axis=1)]
    if known.size and (travel := np.ptp(known, axis=0).max()) > units.TRAVEL.believable[1]:
        raise ValueError(f"{name} spans {travel:.4g} metres, which no stage does. Check its unit.")
    return Moves(table, name)


def moves_of(positions: Any, stack: Stack) -> Moves | None:
    """The argument ``positions`` or, without it, what the file of ``stack`` holds."""
    if positions is None:
        field = find(stack.layout.file, *stack.layout.translations)
        return None if field is None else _of_a_field(field, stack)
    if is_dataset(positions):
        return _of_a_field(Field(positions.name, positions), stack)
    if not is_path(positions):
        return _of_an_array(positions, "positions", stack)
    path, inner = split_source(positions)
    if files_of(path) != [path]:
        raise ValueError(f"positions must be one file, and {path} is a pattern.")
    if not is_hdf5(path):
        values = np.load(path) if path.suffix.lower() == ".npy" else read_positions(path)
        return _of_an_array(values, str(path), stack)
    if not inner:
        raise ValueError(f"Name the positions in {path}, as in {path}::/entry/xy or {path}::/x,/y.")
    with opened(path) as file:
        fields = [need(file, name.strip("/ ")) for name in inner.split(",")]
        if len(fields) == 1:
            return _of_a_field(fields[0], stack)
        return _of_an_array(np.transpose([_of_a_motor(f, stack) for f in fields]), inner, stack)
