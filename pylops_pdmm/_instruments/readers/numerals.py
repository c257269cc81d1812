"""Numbers as spreadsheets write them, with either decimal mark and with thousands in groups.

"1,100" alone does not tell which its comma is. So a table's cells are read together: any that can
be read in only one way decides for all. If none does, the separator may, and otherwise it is
refused.
"""

import re
from collections.abc import Sequence

_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
#: Blanks and apostrophes between groups of three digits mean nothing else.
_SPACED = re.compile(r"[-+]?\d{1,3}(?:[ '\u2019]\d{3})+(?:[.,]\d*)?", re.ASCII)
#: For each decimal mark, a number without groups and one with them.
_PLAIN = {m: re.compile(rf"[-+]?(\d+[{m}]?\d*|[{m}]\d+){_EXPONENT}", re.ASCII) for m in ".,"}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+(?:[{mark}]\d*)?", re.ASCII)
    for mark, other in (".,", ",.")
}
_NAMES = {".": "point", ",": "comma"}


def _marks_of(cell: str) -> set[str]:
    """The decimal marks under which ``cell`` is a number."""
    cell = re.sub("[ '\u2019]", "", cell) if _SPACED.fullmatch(cell) else cell
    return {m for m in ".," if _PLAIN[m].fullmatch(cell) or _GROUPED[m].fullmatch(cell)}


def is_a_number(cell: str) -> bool:
    """Whether it is one under either decimal mark."""
    return bool(_PLAIN["."].fullmatch(cell) or _marks_of(cell))


def value_of(cell: str, mark: str) -> float:
    """The number, with this decimal ``mark``."""
    digits = re.sub(f"[ '\u2019{'.,'.replace(mark, '')}]", "", cell)
    return float(re.sub("[dD]", "e", digits.replace(mark, ".")))


def decimal_mark(cells: Sequence[tuple[int, str]], separator: str, largest: float) -> str:
    """That of these ``cells``, each with its line. No number can exceed the ``largest``."""
    possible = {".", ","}
    for line, cell in cells:
        if not (possible := possible & _marks_of(cell)):
            raise ValueError(f"up to line {line} it has both decimal points and decimal commas.")
    marked = [(line, cell) for line, cell in cells if re.search("[.,]", cell)]
    if not marked:
        return "."
    marks = {mark for _, cell in marked for mark in ".," if mark in cell}
    whole = [re.sub(r"\D", "", cell) for _, cell in cells if not re.search("[.,]", cell)]
    if len(possible) == 1:
        mark = possible.pop()
        is_ungrouped = any(re.match(r"[-+]?\d{4}", cell) for _, cell in cells)
        # Beside a decimal point, "1,250" could still be a slip. Only a grouped table has it thus.
        lone = [line for line, cell in marked if mark not in cell]
        if lone and (is_ungrouped or (len(marks) > 1 and _are_mostly_small(cells, mark))):
            raise ValueError(
                f"up to line {lone[-1]} it has both decimal points and decimal commas."
            )
        return mark
    if len(marks) > 1:
        raise ValueError(
            f"up to line {marked[-1][0]} it has both decimal points and decimal commas."
        )
    mark = marks.pop()
    other = ".,".replace(mark, "")
    if any(len(digits) > 3 for digits in whole):
        return mark  # What groups thousands would have grouped these.
    # Spreadsheets put semicolons between cells only with decimal commas, and tabs with either mark.
    is_usual = separator == ";" if mark == "," else separator in " ,|"
    if is_usual or max(abs(value_of(cell, other)) for _, cell in cells) > largest:
        return mark
    if any(len(digits) == 3 for digits in whole) and any(c.endswith("0") for _, c in marked):
        return other  # What drops the zeros of "800.000" drops those of "1.100".
    line, cell = marked[0]
    raise ValueError(
        f"line {line} has {cell!r}, and nothing tells whether its {_NAMES[mark]} marks decimals or "
        "thousands. Save it without separators of thousands, or with a fourth decimal."
    )


def _are_mostly_small(cells: Sequence[tuple[int, str]], mark: str) -> bool:
    """Whether most cells are so small that a thousand would be out of place among them."""
    sizes = [abs(value_of(cell, mark)) for _, cell in cells if _PLAIN[mark].fullmatch(cell)]
    return bool(sizes) and max(sizes) < 100 and len(sizes) > len(cells) / 2
