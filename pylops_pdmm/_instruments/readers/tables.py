"""A table of positions, as people save it.

The header is a line before the numbers that names a column x and a column y. Whatever else lies
there is a title or a comment, and further columns are passed over. Nothing is guessed that could be
wrong: the error then names the line.
"""

import codecs
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array
from .headers import (
    COMMENT,
    SEPARATORS,
    Header,
    axis_of,
    cells_of,
    header_in,
    names_in,
    speaks_of_positions,
    units_of,
)
from .numerals import decimal_mark, is_a_number, value_of
from .units import PLAIN_SIGNS

#: Bare numbers are metres only if they span less than this. A longer scan may be in millimetres.
_PLAINLY_METRES = 1e-3
#: No stage is this many metres from its zero.
_FARTHEST = 0.5
#: A row of a thousand columns is shorter than this.
_LONGEST_LINE = 2**16


class _Body(NamedTuple):
    """How the rows are laid out."""

    separator: str
    #: One if each begins with a label that the header leaves out, as R and pandas write them.
    labels: int = 0


def read_positions(path: Path) -> Array:
    """The x and the y in each row, in metres."""
    try:
        return _positions(_decoded(path.read_bytes()).translate(PLAIN_SIGNS).splitlines())
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content:
        raise ValueError("it is no table of text. Save a spreadsheet as CSV.")
    with suppress(UnicodeDecodeError):
        return content.decode("utf-8-sig").rstrip("\x1a")
    return content.decode("cp1252", "replace")


def _row_cells(line: str, separator: str) -> list[str]:
    return cells_of(re.sub(r"\s#.*", "", line), separator)


def _is_a_row(line: str) -> bool:
    """Whether ``line`` has two numbers that are cells of their own."""
    return not COMMENT.match(line) and any(
        sum(map(is_a_number, cells_of(line, separator))) >= 2 for separator in SEPARATORS
    )


def _positions(lines: list[str]) -> Array:
    for number, line in enumerate(lines, 1):
        if len(line) > _LONGEST_LINE:
            raise ValueError(
                f"line {number} has {len(line)} characters. A table has a line for each position."
            )
    rows = [k for k, line in enumerate(lines) if _is_a_row(line)]
    if not rows:
        raise ValueError("it has no row with two numbers.")
    others = sorted({*range(rows[-1])} - {*rows})
    headers = [header for k in others if (header := header_in(lines[k], k))]
    header = _the_header(headers, lines, rows) if headers else _unnamed(lines, rows)
    if -1 in header.columns:
        rivals = ", ".join(name for name in header.names if axis_of(name))
        raise ValueError(f"the columns {rivals} leave open which are x and y. Rename them.")
    below = [k for k in rows if k > header.line]
    body = _body(header, [lines[k] for k in below]) or _Body(header.separator)
    cells, factors = _cells(lines, header, body), units_of(header, lines, below[0])
    # Only spreadsheets group thousands, and they put no comment's sign before a header.
    is_a_comment = header.line >= 0 and COMMENT.match(lines[header.line])
    largest = 0.0 if is_a_comment else _FARTHEST / min(factor or 1.0 for factor in factors)
    mark = decimal_mark(cells, body.separator, largest)
    values = np.reshape([value_of(cell, mark) for _, cell in cells], (-1, 2))
    if factors == [None, None] and np.ptp(values, axis=0).max() < _PLAINLY_METRES:
        return values
    if None in factors:
        raise ValueError(
            "it does not give the unit of both x and y. Put that in the header, as in "
            f'"{body.separator.join(["x (um)", "y (um)"])}".'
        )
    return values * np.array(factors)


def _the_header(headers: list[Header], lines: list[str], rows: list[int]) -> Header:
    """Of the lines that name x and y, the one that heads the columns."""
    # A title may hold numbers too, so the header is sought above most of the rows.
    above = [header for header in headers if header.line < rows[len(rows) // 2]] or headers
    above = [h for h in above if _body(h, [lines[k] for k in rows if k > h.line])] or above
    specs = [h for h in above if lines[h.line].startswith("#L")]
    plain = [h for h in above if not COMMENT.match(lines[h.line])]
    rivals = specs or plain[-1:] or above
    header = next(h for h in headers if h.names == rivals[-1].names)
    later = [h for h in headers if h.line > header.line and lines[h.line].startswith("#L")]
    if other := next((h for h in (*rivals, *later) if h.columns != header.columns), None):
        first, second = sorted((other.line + 1, header.line + 1))
        raise ValueError(f"lines {first} and {second} differ on which columns are x and y.")
    return header


def _unnamed(lines: list[str], rows: list[int]) -> Header:
    """The header of two columns of which nothing is said."""
    separator = next(
        s for s in (*SEPARATORS[:3], " ", ",")
        if sum(map(is_a_number, cells_of(lines[rows[-1]], s)[:2])) == 2 or s == ","
    )  # fmt: skip
    count = len(_row_cells(lines[rows[-1]], separator))

    def names_the_columns(line: str) -> bool:
        text = COMMENT.sub("", line, count=1)
        counts = {len(names_in(line, s)) for s in SEPARATORS}
        is_a_remark = speaks_of_positions(text) or re.search(r"(?i)\bunits?\b|\s\d+\s*$", text)
        return count in counts and not (COMMENT.match(line) and is_a_remark)

    if count != 2 or any(map(names_the_columns, lines[: rows[0]][-1:])):
        raise ValueError(
            f"no header says which of its {count} columns are x and y. Begin it with a line like "
            f'"{separator.join(["x (um)", "y (um)"])}".'
        )
    return Header(rows[0] - 1, separator, ["x", "y"], [0, 1])


def _body(header: Header, rows: list[str]) -> _Body | None:
    """The layout in which the ``rows`` have the cells of the ``header``, by any separator."""
    for separator in (header.separator, *SEPARATORS):
        cells, count = _row_cells(rows[-1], separator), len(header.names)
        labels = int(len(cells) == count + 1 and _are_labelled(rows, separator))
        may_be_short = separator == header.separator != " "
        fits = len(cells) - labels == count or (
            may_be_short and max(header.columns) < len(cells) < count
        )
        if fits and all(is_a_number(cells[labels + column]) for column in header.columns):
            return _Body(separator, labels)
    return None


def _are_labelled(rows: list[str], separator: str) -> bool:
    """Whether each row begins with its number, or with the only cell in quotes."""
    firsts = [_row_cells(row, separator)[0] for row in rows]
    is_counted = any(firsts == [str(k + first) for k in range(len(rows))] for first in (0, 1))
    is_quoted = all(row.lstrip().startswith('"') and row.count('"') == 2 for row in rows)
    return len(rows) > 2 and (is_counted or is_quoted)


def _cells(lines: list[str], header: Header, body: _Body) -> list[tuple[int, str]]:
    """Those of x and y in turn, each with the number of its line."""
    found = []
    for number, line in enumerate(lines[header.line + 1 :], header.line + 2):
        if COMMENT.match(line) or not re.search(r"\d|\b(nan|na|inf)\b", line, re.IGNORECASE):
            continue
        if not _is_a_row(line) and names_in(line, header.separator) == header.names:
            continue
        cells = _row_cells(line, body.separator)[body.labels :]
        # Only a separator that marks empty cells shows which are missing.
        least = len(header.names) if body.separator == " " else max(header.columns) + 1
        if not least <= len(cells) <= len(header.names):
            hint = " With decimal commas, separate the columns by semicolons."
            raise ValueError(
                f"line {number} has {len(cells)} cells, but the header has {len(header.names)}."
                + hint * (body.separator == "," and len(cells) > len(header.names))
            )
        row = [cells[column] for column in header.columns]
        if bad := [cell for cell in row if not is_a_number(cell)]:
            raise ValueError(f"line {number} has {bad[0]!r} where a number must be.")
        found += [(number, cell) for cell in row]
    return found
