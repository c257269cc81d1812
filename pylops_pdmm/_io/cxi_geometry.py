"""The geometry in a CXI file.

There z points downstream and y up, and ``translation`` is the displacement of the sample. The
probe's position on the sample is therefore minus the translation, along the detector's own axes.
Any field may be stored once or for each frame. ``kept`` is True for the frames that are used.
"""

import math
from typing import Any

import numpy as np
import scipy.constants

from .._backend import checks
from .._backend.arrays import Array
from .._backend.hdf5 import survey
from . import units
from .fields import MOST_FRAMES, Field, find, need

DETECTOR = "entry_1/instrument_1/detector_1"
_SOURCE = "entry_1/instrument_1/source_1"
_TRANSLATIONS = (
    "entry_1/sample_1/geometry_1/translation",
    "entry_1/data_1/translation",
    f"{DETECTOR}/translation",
)
#: Planck's constant times the speed of light: a photon's energy times its wavelength.
PLANCK_C = scipy.constants.h * scipy.constants.c
#: A setting that varies by the first share moves the rim of a scan of 1,000 pixels by one, and is
#: worth a word. Beyond the second, no single operator describes the scan.
_JITTER, _CHANGE = 1e-3, 1e-2
#: A detector whose normal is further than this from the beam, in degrees, has been swung aside.
_SWUNG = 1.0


def translations(file: Any, frames: Field) -> tuple[Array, Field]:
    """The table as it is stored, with a row for each frame or more, and NaN where there is none."""
    field, count = need(file, *_TRANSLATIONS), math.prod(frames.shape[:-2])
    rows = math.prod(field.shape) // 3
    by_rows = field.shape[-1:] == (3,)
    # A dataset that grows as the scan goes on is shorter than the plan, if that was cut short.
    planned = frames.dataset.maxshape != frames.shape and count < rows <= MOST_FRAMES
    if not (by_rows or field.shape[:1] == (3,)) or not (rows == count or planned):
        raise ValueError(f"{field.name} has shape {field.shape}, but must hold {count} x 3 values.")
    if not survey(field.dataset).frames.any():
        raise ValueError(f"{field.name} was never written.")
    values = field.numbers()
    return values.reshape(-1, 3) if by_rows else values.reshape(3, -1).T, field


def positions(moves: Array, field: Field, basis: Array) -> Array:
    """The probe's row and column on the sample, in metres, from the sample's ``moves``."""
    travel = float(np.ptp(checks.finite(moves, field.name), axis=0).max())
    directions = basis / np.linalg.norm(basis, axis=1, keepdims=True)
    return -field.factor(units.TRAVEL, travel) * moves @ directions.T


def _steady(field: Field, values: Array) -> Array:
    """The mean over the frames of a setting that must not change."""
    mean = values.mean(axis=0)
    change = float(np.ptp(values, axis=0).max() / (np.abs(mean).max() or 1.0))
    words = f"{field.name} changes by {change:.2%} during the scan"
    if change > _CHANGE:
        raise ValueError(f"{words}, so one operator cannot describe it. Split the file.")
    if change > _JITTER:
        checks.warn(f"{words}. Its mean is used.")
    return mean


def _bare_number(field: Field, kept: Array) -> float:
    mean = float(_steady(field, field.for_each_frame((), kept)))
    return checks.number(mean, field.name, positive=True)


def number(field: Field, kind: units.Kind, kept: Array) -> float:
    """A positive setting, in SI units."""
    value = _bare_number(field, kept)
    return value * field.factor(kind, value)


def wavelength(file: Any, kept: Array) -> float:
    """From the wavelength or the energy. If there are both, they must agree."""
    names = f"{_SOURCE}/wavelength", f"{_SOURCE}/energy"
    need(file, *names)
    length, energy = (find(file, name) for name in names)
    if length is None or energy is None:
        if length is not None:
            return number(length, units.WAVELENGTH, kept)
        return PLANCK_C / number(need(file, names[1]), units.ENERGY, kept)
    lengths = _readings(length, units.WAVELENGTH, kept)
    energies = _readings(energy, units.ENERGY, kept)
    agreeing = [a for a in lengths for b in energies if abs(a * b / PLANCK_C - 1) < _CHANGE]
    if len(agreeing) != 1:
        raise ValueError(
            f"{length.name} and {energy.name} do not agree on one wavelength. Give each a units "
            "attribute, or remove the wrong one."
        )
    return agreeing[0]


def _readings(field: Field, kind: units.Kind, kept: Array) -> list[float]:
    value = _bare_number(field, kept)
    factors = [field.factor(kind, value)] if field.unit else kind.readings(value).values()
    return [value * factor for factor in factors]


def basis(file: Any, kept: Array) -> Array:
    """The step in space from one row to the next, and from one column to the next."""
    names = [f"{DETECTOR}/{axis}_pixel_size" for axis in "yx"]
    if (field := find(file, f"{DETECTOR}/basis_vectors")) is None:
        height, width = (number(need(file, name), units.PIXEL, kept) for name in names)
        return np.array([[0, -height, 0], [-width, 0, 0]])
    vectors = _steady(field, field.for_each_frame((2, 3), kept))
    lengths = np.linalg.norm(vectors, axis=1)
    if not lengths.all() or abs(vectors[0] @ vectors[1]) > _CHANGE * lengths.prod():
        raise ValueError(f"{field.name} must hold two perpendicular vectors that are not zero.")
    if not np.allclose(lengths, 1, atol=_JITTER) or field.unit not in ("", "m"):
        return vectors * field.factor(units.PIXEL, float(lengths.mean()))
    if any(find(file, name) is None for name in names):
        raise ValueError(
            f"{field.name} holds unit vectors, and x_pixel_size or y_pixel_size is missing."
        )
    sizes = np.array([number(need(file, name), units.PIXEL, kept) for name in names])
    checks.warn(f"{field.name} holds unit vectors. Their lengths are taken from the pixel sizes.")
    return vectors * (sizes / lengths)[:, None]


def distance(file: Any, basis: Array, kept: Array) -> float:
    """From the sample to the plane of the detector, along its normal."""
    normal = np.cross(*basis)
    normal /= np.linalg.norm(normal)
    if (tilt := math.degrees(math.acos(min(abs(normal[2]), 1)))) > _SWUNG:
        checks.warn(
            f"By basis_vectors, the detector is swung {tilt:.1f} degrees off the beam. The picture "
            "is that of the sample as seen from there."
        )
    field = need(file, f"{DETECTOR}/distance", f"{DETECTOR}/corner_position")
    if field.name.endswith("distance"):
        return number(field, units.DISTANCE, kept)
    height = float(_steady(field, np.abs(field.for_each_frame((3,), kept) @ normal)))
    checks.number(height, f"the distance that {field.name} gives", positive=True)
    return height * field.factor(units.DISTANCE, height)
