"""Quantities as people type them, and as they like to read them."""

import argparse
import math
import re
from dataclasses import dataclass

import scipy.constants
from matplotlib.ticker import EngFormatter

from .._io.units import factor_to

_TYPED = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", re.ASCII)
#: Signs and spaces that come with text which is copied from a document.
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u2009": " ", "\u202f": " "})


@dataclass(frozen=True)
class Quantity:
    """Reads a number and its unit, as an argparse type."""

    si_unit: str
    example: str
    is_signed: bool = False

    def factor(self, unit: str) -> float | None:
        """What one ``unit`` is, if it measures this."""
        factor = factor_to(self.si_unit, unit) if unit else None
        if unit and factor is None and self.si_unit == "V":  # Electrons are spoken of in keV too.
            return (factor_to("J", unit) or 0.0) / scipy.constants.e or None
        return factor

    def __call__(self, text: str) -> float:
        match = _TYPED.fullmatch(text.translate(_PLAIN))
        factor = None if match is None else self.factor(match[2])
        if match is None or factor is None:
            fault = "has no unit" if match and not match[2] else "is not understood"
            raise argparse.ArgumentTypeError(f"{text!r} {fault}. Write it like {self.example}.")
        value = float(match[1]) * factor
        if not math.isfinite(value) or not (value > 0 or self.is_signed):
            raise argparse.ArgumentTypeError(f"{text!r} must be finite and positive.")
        return value


def readable(value: float, unit: str = "m") -> str:
    """``value`` to three digits, with the prefix that suits it, in plain ASCII."""
    text = EngFormatter(unit)(float(f"{value:.3g}"))
    return text.replace("\u00b5", "u").replace("\u2212", "-")
