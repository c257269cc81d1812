"""The types of the command's flags."""

import argparse
import re
from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._instruments.readers.units import PLAIN_SIGNS, measured_in


@dataclass(frozen=True)
class Quantity:
    """Reads a number and its unit."""

    si_unit: str
    example: str
    is_signed: bool = False

    def is_a_unit(self, word: str) -> bool:
        """Whether ``word`` measures this."""
        try:
            return not word[:1].isdigit() and bool(measured_in(self.si_unit, f"1 {word}"))
        except ValueError:
            return False

    def __call__(self, text: str) -> float:
        try:
            value = measured_in(self.si_unit, text)
        except ValueError as error:
            message = f"{text!r} {error}. Write it like {self.example}."
            raise argparse.ArgumentTypeError(message) from None
        if not (value > 0 or self.is_signed):
            raise argparse.ArgumentTypeError(f"{text!r} must be positive.")
        return value


def count(text: str) -> int:
    """A whole number above zero."""
    if not (text.isascii() and text.strip().isdigit() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} must be a whole number above zero.")
    return int(text)


def names(text: str) -> list[str]:
    """Words between commas."""
    return re.findall(r"[^,\s]+", text.lower())


def size(text: str) -> tuple[int, int]:
    """``128``, or ``128x96``."""
    rows, _, columns = text.lower().replace(",", "x").partition("x")
    return count(rows), count(columns or rows)


def point(text: str) -> tuple[float, float]:
    """A row and a column."""
    try:
        row, column = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be a row and a column: 260,247.") from None
    return row, column


def frames(text: str) -> list[slice | int]:
    """Ranges as Python writes them, and single numbers, between commas."""
    parts: list[slice | int] = []
    try:
        for part in text.translate(PLAIN_SIGNS).split(","):
            numbers = [int(word) if word.strip() else None for word in part.split(":")]
            parts.append(slice(*numbers) if len(numbers) > 1 else int(part))
            range(1)[slice(*numbers) if len(numbers) > 1 else 0]  # A step of zero raises.
    except (ValueError, TypeError):
        message = f"{text!r} must be like 0:400, or ::2, or 0:100,150:200."
        raise argparse.ArgumentTypeError(message) from None
    return parts


def orientation(text: str) -> Array | None:
    """What the new x and y are, as in ``y,-x``: a matrix on the row and the column, or None."""
    plain = "".join(text.translate(PLAIN_SIGNS).lower().split())
    if plain == "auto":
        return None
    match = re.fullmatch(r"([-+]?)([xy]),([-+]?)([xy])", "x,y" if plain == "none" else plain)
    if match is None or match[2] == match[4]:
        raise argparse.ArgumentTypeError(f"{text!r} must be auto, none, or like x,-y or y,x.")
    rows = [
        (-1 if match[k] == "-" else 1) * np.eye(2, dtype=int)["yx".index(match[k + 1])]
        for k in (3, 1)
    ]
    return np.array(rows)


def as_typed(matrix: Array) -> str:
    """The inverse of `orientation`."""
    return ",".join("-" * int(row.sum() < 0) + "yx"[int(abs(row).argmax())] for row in matrix[::-1])
