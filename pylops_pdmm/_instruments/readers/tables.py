"""A table of positions, as people save it.

The header is the last line before the numbers that names a column x and a column y. It also tells
the separator. Whatever lies above it is a title, and further columns are passed over. A comma in a
cell is a decimal comma. Nothing is guessed that could be wrong: the error then names the line.
"""

import codecs
import csv
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array
from .units import PLAIN_SIGNS, factor_to

#: In the order in which they are tried. The last stands for any run of blanks.
_SEPARATORS = "\t", ";", "|", ",", " "
_COMMENT = re.compile(r"\s*(#L\s|#+|%+|//+|!+)\s*")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?", re.ASCII)
#: What a motor's name may have beside its letter, without a break.
_AFFIX = r"(?:pos(?:ition)?s?|sam(?:p|ple)?|stage|motor|piezo|scan|trans(?:lation)?|enc|s|p)?"
_AXIS = re.compile(rf"{_AFFIX}([xy]){_AFFIX}")
#: A unit in brackets, after a slash or after "in".
_MARKED_UNIT = re.compile(r"[(\[{<]\s*([^)\]}>]*?)\s*[)\]}>]|(?:/|\bin\s)\s*(\w+)\s*$")
#: A line that gives the unit of all columns.
_UNIT_LINE = re.compile(
    r"\b(?:units?\s*[:=,;\s]\s*(?:are\s|in\s)?|in\s)\s*[(\[]?(\w+)", re.IGNORECASE
)
#: Bare numbers are metres only if they span less than this. A longer scan may be in millimetres.
_PLAINLY_METRES = 1e-3


class _Header(NamedTuple):
    line: int
    separator: str
    names: list[str]
    #: The columns of x and of y.
    columns: list[int]


def read_positions(path: Path) -> Array:
    """The x and the y in each row, in metres."""
    try:
        return _positions(_decoded(path.read_bytes()).translate(PLAIN_SIGNS).splitlines())
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content:
        raise ValueError("it is no table of text. Save a spreadsheet as CSV.")
    with suppress(UnicodeDecodeError):
        return content.decode("utf-8-sig").rstrip("\x1a")
    return content.decode("cp1252", "replace")


def _cells(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    cells = [
        c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _length(word: str) -> float | None:
    """One ``word`` in metres, if that is a metric unit. A pixel or a point is none."""
    factor = factor_to("m", word) if word else None
    return factor if factor and math.isclose(factor, 10.0 ** round(math.log10(factor))) else None


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))


def _axis_of(name: str) -> str:
    found = {m[1] for w in _words(_MARKED_UNIT.sub(" ", name)) if (m := _AXIS.fullmatch(w.lower()))}
    return found.pop() if len(found) == 1 else ""


def _names(line: str, separator: str) -> list[str]:
    """The cells of a header. Between blanks, a unit stays with the name before it."""
    line = line[match.end() :] if (match := _COMMENT.match(line)) else line
    if separator != " ":
        return _cells(line, separator)
    names: list[str] = []
    for cell in _cells(re.sub(r"\s*/\s*|\s+in\s+", "/", line), " "):
        is_a_unit = cell[:1] in "([{<" or (
            names and _axis_of(names[-1]) and len(cell) > 1 and _length(cell)
        )
        if names and is_a_unit:
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names


def _header_in(line: str, number: int) -> _Header | None:
    for separator in _SEPARATORS:
        names = _names(line, separator) if separator in line else []
        axes = list(map(_axis_of, names))
        if "x" in axes and "y" in axes:
            return _Header(number, separator, names, [_column(names, axes, axis) for axis in "xy"])
    return None


def _column(names: list[str], axes: list[str], axis: str) -> int:
    """The only column of this ``axis``, or the only one that is called nothing more."""
    own = [k for k, found in enumerate(axes) if found == axis]
    words = {k: _words(_MARKED_UNIT.sub(" ", names[k])) for k in own}
    plain = [k for k in own if [w.lower() for w in words[k] if not _length(w)] == [axis]]
    return own[0] if len(own) == 1 else plain[0] if len(plain) == 1 else -1


def _is_a_row(line: str) -> bool:
    """Whether ``line`` has two numbers that are cells of their own."""
    return not _COMMENT.match(line) and any(
        sum(bool(_NUMBER.fullmatch(cell)) for cell in _cells(line, separator)) >= 2
        for separator in _SEPARATORS
    )


def _positions(lines: list[str]) -> Array:
    rows = [k for k, line in enumerate(lines) if _is_a_row(line)]
    if not rows:
        raise ValueError("it has no row with two numbers.")
    # A title may hold numbers too, so the header is sought above the last run of rows.
    others = [
        k for k in range(rows[-1]) if not re.search(r"\d[.,]\d", lines[k]) and lines[k].strip()
    ]
    headers = [header for k in others if (header := _header_in(lines[k], k))]
    above = [header for header in headers if header.line < rows[len(rows) // 2]] or headers
    if not above:
        return _without_a_header(lines, rows)
    header = next(h for h in above if h.names == above[-1].names)
    if -1 in header.columns:
        rivals = [name for name in header.names if _axis_of(name)]
        raise ValueError(
            f"the columns {', '.join(rivals)} leave open which are x and y. Rename them."
        )
    return _in_metres(_numbers(lines, header), header, lines)


def _without_a_header(lines: list[str], rows: list[int]) -> Array:
    separator = next(
        s for s in (*_SEPARATORS[:3], " ", ",")
        if all(map(_NUMBER.fullmatch, _cells(lines[rows[-1]], s)[:2])) or s == ","
    )  # fmt: skip
    count, words = len(_cells(lines[rows[-1]], separator)), "".join(lines[: rows[0]][-1:])
    is_named = len(_names(words, separator)) == count and not _COMMENT.match(words)
    if count != 2 or is_named:
        raise ValueError(
            f"no header says which of its {count} columns are x and y. Begin it with a line like "
            f'"{separator.join(["x (um)", "y (um)"])}".'
        )
    header = _Header(rows[0] - 1, separator, ["x", "y"], [0, 1])
    return _in_metres(_numbers(lines, header), header, lines)


def _numbers(lines: list[str], header: _Header) -> Array:
    rows, marks = [], set[str]()
    for number, line in enumerate(lines[header.line + 1 :], header.line + 2):
        if _COMMENT.match(line) or not re.search(r"\d|\bnan\b", line, re.IGNORECASE):
            continue
        if not _is_a_row(line) and _names(line, header.separator) == header.names:
            continue
        cells = _cells(re.sub(r"\s#.*", "", line), header.separator)
        # Only a separator that marks empty cells shows which are missing.
        least = len(header.names) if header.separator == " " else max(header.columns) + 1
        if not least <= len(cells) <= len(header.names):
            hint = " With decimal commas, separate the columns by semicolons."
            raise ValueError(
                f"line {number} has {len(cells)} cells, but the header has {len(header.names)}."
                + hint * (header.separator == "," and len(cells) > len(header.names))
            )
        row = [cells[column] for column in header.columns]
        if bad := [cell for cell in row if not _NUMBER.fullmatch(cell)]:
            raise ValueError(f"line {number} has {bad[0]!r} where a number must be.")
        marks.update(mark for cell in row for mark in ".," if mark in cell)
        if len(marks) > 1:
            raise ValueError(f"up to line {number} it has both decimal points and decimal commas.")
        rows.append([float(re.sub("[dD]", "e", cell.replace(",", "."))) for cell in row])
    return np.array(rows).reshape(-1, 2)


def _unit_in(name: str) -> float | None:
    if marked := [a or b for a, b in _MARKED_UNIT.findall(name)]:
        if (factor := _length(marked[-1])) is None:
            raise ValueError(
                f"the column {name!r} has the unit {marked[-1]!r}, which is no length."
            )
        return factor
    words = _words(name)
    return _length(words[-1]) if len(words) > 1 else None


def _in_metres(values: Array, header: _Header, lines: list[str]) -> Array:
    """The unit is in a column's name, in the row below the header, or in a line above it."""
    factors = [_unit_in(header.names[column]) for column in header.columns]
    below = (
        _names("".join(lines[header.line + 1 :][:1]), header.separator) if None in factors else []
    )
    if len(below) == 1 and header.separator == " ":  # Units in brackets were taken for one name.
        below = below[0].split()
    if len(below) > max(header.columns):
        cells = [below[column].strip("()[]{} ") for column in header.columns]
        factors = [own or _length(cell) for own, cell in zip(factors, cells, strict=True)]
    if factors == [None, None]:
        said = _UNIT_LINE.findall("\n".join(lines[: header.line + 1]))
        if (
            len(stated := {_length(word) for word in said if len(word) > 1 or word == "m"} - {None})
            == 1
        ):
            factors = 2 * [stated.pop()]
        elif values.size and np.ptp(values, axis=0).max() < _PLAINLY_METRES:
            factors = [1.0, 1.0]
    if None in factors:
        raise ValueError(
            "it does not give the unit of both x and y. Put that in the header, as in "
            f'"{header.separator.join(["x (um)", "y (um)"])}".'
        )
    return values * np.array(factors)
