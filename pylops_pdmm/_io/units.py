"""Quantities in SI units, from units as people write them, or from their size alone."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import scipy.constants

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
_COMMON = {"m": {"m": 1.0, "mm": 1e-3, "um": 1e-6}, "J": {"J": 1.0}}


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def factor_to(si_unit: str, unit: str) -> float | None:
    """What one ``unit`` is in ``si_unit``. None if it is not known, or measures something else."""
    unit = unit.strip().strip("[]")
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
