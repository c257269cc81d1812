"""The sample's x and y, from an array, a dataset or a table of text."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array
from ..._engine.machine import checks
from ..._engine.machine.hdf5 import is_dataset
from . import geometry, units
from .fields import MOST_FRAMES, Field, find, need, opened
from .stacks import EXPOSURE, Stack, files_of, is_hdf5, is_path, split_source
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
    table = geometry.translation_table(field, stack.exposures, _most_rows(stack))
    return Moves(geometry.in_metres(field, table), field.name)


def _of_a_motor(field: Field, stack: Stack) -> Array:
    if not stack.exposures <= field.dataset.size <= _most_rows(stack):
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
    if not stack.exposures <= len(table) <= _most_rows(stack):
        raise ValueError(f"{name} has {len(table)} positions, but there are {stack.frames} frames.")
    known = table[np.isfinite(table).all(axis=1)]
    if known.size and (travel := np.ptp(known, axis=0).max()) > units.TRAVEL.believable[1]:
        raise ValueError(f"{name} spans {travel:.4g} metres, which no stage does. Check its unit.")
    return Moves(table, name)


def moves_of(positions: Any, stack: Stack) -> Moves | None:
    """The argument ``positions`` or, without it, what the file of ``stack`` holds."""
    moves = _of_the_files(stack) if positions is None else _given(positions, stack)
    if moves is None or len(moves.values) >= stack.frames:
        return moves
    if len(moves.values) != stack.exposures:
        raise ValueError(
            f"{moves.name} has {len(moves.values)} positions, but there are {stack.frames} frames, "
            f"of which image_key calls {stack.exposures} exposures."
        )
    values = np.full((stack.frames, moves.values.shape[1]), np.nan)
    values[stack.keys == EXPOSURE] = moves.values
    return moves._replace(values=values)


def _of_the_files(stack: Stack) -> Moves | None:
    if not stack.parts:
        field = find(stack.layout.file, *stack.layout.translations)
        return None if field is None else _of_a_field(field, stack)
    found = [(moves_of(None, part), part.frames) for part in stack.parts]
    tables = [moves.values[:frames] for moves, frames in found if moves is not None]
    is_whole = sum(map(len, tables)) == stack.frames and len({t.shape[1] for t in tables}) == 1
    return Moves(np.concatenate(tables), stack.name) if is_whole else None


def _of_an_archive(path: Path, inner: str) -> Array:
    """The positions in an ``.npz``: the named array or arrays, or else the only ones there are."""
    with np.load(path) as content:
        tables = [name for name in content if content[name].ndim == 2]
        usual = ["x", "y"] if {"x", "y"} <= {*content} else tables if len(tables) == 1 else []
        names = [name.strip("/ ") for name in inner.split(",")] if inner else usual
        if not names or not {*names} <= {*content}:
            raise ValueError(
                f"{path} holds {', '.join(content)}. Name the positions among them, as in "
                f"{path}::xy or {path}::x,y."
            )
        arrays = [content[name] for name in names]
    return arrays[0] if len(arrays) == 1 else np.transpose([a.ravel() for a in arrays])


def _given(positions: Any, stack: Stack) -> Moves:
    if is_dataset(positions):
        return _of_a_field(Field(positions.name, positions), stack)
    if not is_path(positions):
        return _of_an_array(positions, "positions", stack)
    path, inner = split_source(positions)
    if files_of(path) != [path]:
        raise ValueError(f"positions must be one file, and {path} is a pattern.")
    if path.suffix.lower() == ".npz":
        return _of_an_array(_of_an_archive(path, inner), str(path), stack)
    if not is_hdf5(path):
        if inner:
            raise ValueError(f"{path} holds one table, so there is no {inner} in it.")
        values = np.load(path) if path.suffix.lower() == ".npy" else read_positions(path)
        return _of_an_array(values, str(path), stack)
    if not inner:
        raise ValueError(f"Name the positions in {path}, as in {path}::/entry/xy or {path}::/x,/y.")
    with opened(path) as file:
        fields = [need(file, name.strip("/ ")) for name in inner.split(",")]
        if len(fields) == 1:
            return _of_a_field(fields[0], stack)
        return _of_an_array(np.transpose([_of_a_motor(f, stack) for f in fields]), inner, stack)
