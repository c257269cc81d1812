"""Quantities in SI units, from units as people write them, or from their size alone."""

import functools
import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

import scipy.constants

from ..._engine.machine import checks

#: Spellings that mean something else to Pint, or nothing, once they are in lower case.
_SPELLINGS = {
    "a": "angstrom",
    "\u00e5": "angstrom",
    "ang": "angstrom",
    "j": "J",
    "ev": "eV",
    "kev": "keV",
    "v": "V",
    "kv": "kV",
    "electronvolt": "eV",
    "kiloelectronvolt": "keV",
}
#: These are read without Pint, which takes half a second to load.
_COMMON = {
    "m": {"m": 1.0, "mm": 1e-3, "um": 1e-6, "nm": 1e-9},
    "J": {"J": 1.0, "eV": scipy.constants.eV, "keV": 1e3 * scipy.constants.eV},
}
_TYPED = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*", re.ASCII)
#: Signs and spaces that come with text which is copied from a document.
PLAIN_SIGNS = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u2009": " ", "\u202f": " "})


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def factor_to(si_unit: str, unit: str) -> float | None:
    """What one ``unit`` is in ``si_unit``. None if it is not known, or measures something else."""
    # The second is how a micro sign looks once UTF-8 has been taken for Latin-1.
    unit = unicodedata.normalize("NFKC", unit.replace("\u00c2\u00b5", "u")).strip().strip("[]")
    unit = unit.replace("\u03bc", "u").replace("\u039c", "u")
    if unit in _COMMON.get(si_unit, {}):
        return _COMMON[si_unit][unit]
    plain = "".join(unit.lower().replace("-", " ").split())
    # Nobody means megametres or petametres, but MeV is not meV.
    exact = [] if si_unit == "m" else [unit]
    for spelling in (*exact, _SPELLINGS.get(plain.removesuffix("s"), plain)):
        if spelling.isalpha() or spelling == "\u00b0":
            try:
                return float(_registry().Quantity(1.0, spelling).m_as(si_unit))
            except (AttributeError, TypeError, ValueError):  # Pint's errors are of these kinds.
                continue
    return None


def measured_in(si_unit: str, text: str) -> float:
    """The value of a ``text`` such as ``"3.65 mm"``. An error says only what is wrong with it."""
    if match := _TYPED.fullmatch(text.translate(PLAIN_SIGNS)):
        if not match[2]:
            raise ValueError("has no unit")
        factor = factor_to(si_unit, match[2])
        if factor is None and si_unit == "V":  # Electrons are spoken of in keV too.
            factor = (factor_to("J", match[2]) or 0.0) / scipy.constants.e
        if factor and math.isfinite(value := float(match[1]) * factor):
            return value
    raise ValueError("is not understood")


class Kind(NamedTuple):
    """A kind of quantity, and the values that it can have in any instrument."""

    si_unit: str
    #: A bare number in this range is in SI units, as the CXI specification says.
    believable: tuple[float, float]
    #: Any other may be in one of these units, if that puts it in the ``usual`` range.
    others: Mapping[str, float]
    usual: tuple[float, float]

    def readings(self, number: float) -> dict[str, float]:
        """The units that a bare ``number`` may be in, and the factor of each."""
        if self.believable[0] <= number <= self.believable[1]:
            return {self.si_unit: 1.0}
        low, high = self.usual
        return {unit: f for unit, f in self.others.items() if low <= number * f <= high}


_EV = scipy.constants.eV
_LENGTHS = {"mm": 1e-3, "um": 1e-6}
#: From the infrared to hard X-rays. So a bare number from 1 to 200 may be in eV or in keV.
ENERGY = Kind("J", (1e-20, 1e-12), {"eV": _EV, "keV": 1e3 * _EV}, (_EV, 2e5 * _EV))
WAVELENGTH = Kind("m", (1e-13, 2e-5), {"um": 1e-6, "nm": 1e-9, "angstrom": 1e-10}, (1e-12, 2e-6))
PIXEL = Kind("m", (1e-10, 2e-3), _LENGTHS, (3e-7, 1e-3))
DISTANCE = Kind("m", (1e-6, 50), _LENGTHS, (1e-2, 50))
#: How far a scan reaches. In other units than metres, its size says too little to tell which.
TRAVEL = Kind("m", (0, 0.2), {}, (0, 0))


def given_quantity(value: Any, name: str, kind: Kind, example: str) -> float:
    """An argument in SI units. It is a number in metres or electronvolts, or has its unit."""
    bare = "electronvolts" if kind is ENERGY else "metres"
    if isinstance(value, str) or hasattr(value, "units"):
        try:
            size = measured_in(kind.si_unit, str(value))
        except ValueError as error:
            raise ValueError(f"{name}={value!r} {error}. Write it like {example!r}.") from None
    else:
        size = checks.number(value, name, positive=True) * (_EV if kind is ENERGY else 1)
    if not kind.believable[0] <= size <= kind.believable[1]:
        hint = f" A bare number is in {bare}. Or give its unit, like {example!r}."
        raise ValueError(
            f"{name}= is {size / (_EV if kind is ENERGY else 1):.4g} {bare}, which no instrument "
            f"has.{hint * (not isinstance(value, str))}"
        )
    return size


def readable(value: float, unit: str = "m") -> str:
    """``value`` to three digits, with the prefix that suits it, in plain ASCII."""
    from matplotlib.ticker import EngFormatter

    text = EngFormatter(unit)(float(f"{value:.3g}"))
    return text.replace("\u00b5", "u").replace("\u2212", "-")
