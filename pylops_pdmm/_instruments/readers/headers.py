"""The words of a table: which columns are x and y, and in what unit."""

import csv
import math
import re
from typing import NamedTuple

from .units import factor_to

#: In the order in which they are tried. The last stands for any run of blanks.
SEPARATORS = "\t", ";", "|", ",", " "
COMMENT = re.compile(r"\s*(#[LC]\s|#+|%+|//+|!+)\s*")
#: What a motor's name may have beside its letter, without a break.
_AFFIX = (
    r"(?:pos(?:ition)?s?|sam(?:p|ple)?|stage|motor|piezo|scan|trans(?:lation)?|enc|delta|[spd])?"
)
_AXIS = re.compile(rf"{_AFFIX}([xy]){_AFFIX}")
#: A unit in brackets, after a slash or after "in".
_MARKED_UNIT = re.compile(r"[(\[{<]\s*([^)\]}>]*?)\s*[)\]}>]|(?:/|\bin\s)\s*(\w+)\s*$")
#: A phrase that gives a unit, and what stands before it in its clause.
_UNIT_PHRASE = re.compile(
    r"([^;.:\n]*?):?\s*\b(?:units?\s*[:=,;\s]\s*(?:are\s|in\s)?|in\s)\s*[(\[]?(\w+)\b(?!\W*[:=]\s*\d)",
    re.IGNORECASE,
)
#: The words by which a comment speaks of the positions, and those that say nothing.
_OF_POSITIONS = re.compile(
    rf"{_AFFIX}[xy]{_AFFIX}|(?:position|coordinate|motor|translation|value|length|column)s?|data"
)
_IDLE = re.compile(r"all|both|the|and|are|is|of|given|measured|stage|sample|scan|piezo|raster")
#: A column's name has at most so many words. What has more is a sentence.
_MOST_WORDS = 4


class Header(NamedTuple):
    """A line that names a column x and a column y."""

    line: int
    separator: str
    names: list[str]
    #: The columns of x and of y, or -1 where several could be.
    columns: list[int]


def cells_of(line: str, separator: str) -> list[str]:
    """Those of a line, without quotes, and without empty ones at its end."""
    line = " ".join(line.split()) if separator == " " else line
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def length_of(word: str) -> float | None:
    """One ``word`` in metres, if that is a metric unit. A pixel or a point is none."""
    factor = factor_to("m", word) if word else None
    return factor if factor and math.isclose(factor, 10.0 ** round(math.log10(factor))) else None


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))


def axis_of(name: str) -> str:
    """``"x"`` or ``"y"``, if it is the name of such a column."""
    found = {m[1] for w in _words(_MARKED_UNIT.sub(" ", name)) if (m := _AXIS.fullmatch(w.lower()))}
    return found.pop() if len(found) == 1 else ""


def names_in(line: str, separator: str) -> list[str]:
    """The cells of a header. Between blanks, a unit stays with the name before it."""
    is_specs = line.startswith("#L") and "  " in line.strip()[3:].strip()
    if match := COMMENT.match(line):
        line = re.sub(r"^(?i:columns?|fields?)\s*:\s*", "", line[match.end() :])
    if separator != " ":
        return cells_of(line, separator)
    if is_specs:  # SPEC puts two blanks between names, which may hold one.
        return re.split(r"\s{2,}", line.strip())
    names: list[str] = []
    for cell in cells_of(re.sub(r"\s*/\s*|\s+in\s+", "/", line), " "):
        follows_an_axis = names and axis_of(names[-1]) and len(cell) > 1 and length_of(cell)
        if names and (cell[:1] in "([{<" or follows_an_axis):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names


def header_in(line: str, number: int) -> Header | None:
    """The header, if ``line`` is one and no sentence about x and y."""
    for separator in SEPARATORS if re.search("(?is)x.*y|y.*x", line) else ():
        names = names_in(line, separator) if separator in line else []
        axes = list(map(axis_of, names))
        if "x" in axes and "y" in axes:
            bare = (_MARKED_UNIT.sub(" ", n) for n, a in zip(names, axes, strict=True) if a)
            if max(len(name.split()) for name in bare) > _MOST_WORDS:
                return None
            return Header(number, separator, names, [_column(names, axes, axis) for axis in "xy"])
    return None


def _column(names: list[str], axes: list[str], axis: str) -> int:
    """The only column of this ``axis``, or the only one that is called nothing more."""
    own = [k for k, found in enumerate(axes) if found == axis]
    words = {k: _words(_MARKED_UNIT.sub(" ", names[k])) for k in own}
    plain = [k for k in own if [w.lower() for w in words[k] if not length_of(w)] == [axis]]
    return own[0] if len(own) == 1 else plain[0] if len(plain) == 1 else -1


def speaks_of_positions(text: str) -> bool:
    """Whether ``text`` has no subject but the positions."""
    words = [word.lower() for word in _words(text)]
    return all(_OF_POSITIONS.fullmatch(word) or _IDLE.fullmatch(word) for word in words)


def _unit_in(name: str) -> float | None:
    if marked := [a or b for a, b in _MARKED_UNIT.findall(name)]:
        if (factor := length_of(marked[-1])) is None:
            raise ValueError(
                f"the column {name!r} has the unit {marked[-1]!r}, which is no length."
            )
        return factor
    words = _words(name)
    return length_of(words[-1]) if len(words) > 1 else None


def units_of(header: Header, lines: list[str], first_row: int) -> list[float | None]:
    """Those of x and y, from their names, from the line below them, or from a comment."""
    factors = [_unit_in(header.names[column]) for column in header.columns]
    below = names_in("".join(lines[header.line + 1 : first_row][:1]), header.separator)
    if len(below) == 1 and header.separator == " ":  # Units in brackets were taken for one name.
        below = below[0].split()
    if None in factors and len(below) > max(header.columns):
        cells = [below[column].strip("()[]{} ") for column in header.columns]
        factors = [own or length_of(cell) for own, cell in zip(factors, cells, strict=True)]
    last = int(header.columns[1] > header.columns[0])
    is_a_pair = abs(header.columns[0] - header.columns[1]) == 1
    if (
        is_a_pair
        and factors[1 - last] is None
        and _MARKED_UNIT.search(header.names[max(header.columns)])
    ):
        return 2 * [factors[last]]  # As in "x, y in um".
    if factors != [None, None]:
        return factors
    text = "\n".join(COMMENT.sub("", line, count=1) for line in lines[:first_row])
    stated = {
        length_of(word)
        for subject, word in _UNIT_PHRASE.findall(text)
        if (len(word) > 1 or word == "m") and speaks_of_positions(subject.rpartition(",")[2])
    } - {None}
    if len(stated) > 1:
        raise ValueError("its comments give the positions several units. Keep one.")
    return 2 * [stated.pop()] if stated else factors
