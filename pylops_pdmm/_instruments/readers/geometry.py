"""The geometry that a CXI or NeXus file holds. Each function gives None for what it lacks.

In CXI, z points downstream and y up, and ``translation`` is the displacement of the sample. The
probe's position on the sample is therefore minus the translation, along the detector's own axes.
Any field may be stored once or for each frame. ``kept`` is True for the frames that are used.
"""

import math
from typing import Any

import numpy as np
import scipy.constants

from ..._core.arrays import Array
from ..._engine.machine import checks
from ..._engine.machine.hdf5 import survey
from . import units
from .fields import Field, find
from .layout import Layout

#: The names that CXI and NeXus give the light's wavelength and energy.
WAVELENGTHS = "wavelength", "incident_wavelength"
ENERGIES = "energy", "incident_energy", "incident_beam_energy"
#: The steps from one row to the next and from one column to the next, unless a file says otherwise.
USUAL_DIRECTIONS = np.array([[0.0, -1, 0], [-1, 0, 0]])
#: Planck's constant times the speed of light: a photon's energy times its wavelength.
PLANCK_C = scipy.constants.h * scipy.constants.c
#: A setting that varies by the first share moves the rim of a scan of 1,000 pixels by one, and is
#: worth a word. Beyond the second, no single operator describes the scan.
_JITTER, _CHANGE = 1e-3, 1e-2
#: A detector whose normal is further than this from the beam, in degrees, has been swung aside.
_SWUNG = 1.0


def translation_table(field: Field, count: int, most: int) -> Array:
    """Rows of x, y and perhaps z, as they are stored, and NaN where none was written.

    There must be one for each of ``count`` frames, or up to ``most`` if the scan was cut short.
    """
    shape, size = field.shape, math.prod(field.shape)
    readings = [(shape[end], end) for end in (-1, 0) if shape and shape[end] in (2, 3)]
    readings = [(axes, end) for axes, end in readings if count <= size // axes <= most]
    if not readings:
        raise ValueError(
            f"{field.name} has shape {shape}, but must hold {count} x 3 or {count} x 2 values."
        )
    if not survey(field.dataset).frames.any():
        raise ValueError(f"{field.name} was never written.")
    (axes, end), values = readings[0], field.numbers()
    return values.reshape(-1, axes) if end else values.reshape(axes, -1).T


def in_metres(field: Field, values: Array) -> Array:
    """The ``values`` of a table or of one motor. Rows that were never written are passed over."""
    known = values[np.isfinite(values).reshape(len(values), -1).all(axis=1)]
    return values * field.factor(
        units.TRAVEL, float(np.ptp(known, axis=0).max()) if known.size else 0
    )


def positions(moves: Array, directions: Array) -> Array:
    """The probe's row and column on the sample, from the sample's ``moves``."""
    return -moves @ directions.T[: moves.shape[1]]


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


def differ(first: Any, second: Any) -> bool:
    """Whether two values of a setting are too far apart for one operator."""
    return bool(np.abs(np.subtract(first, second)).max() > _CHANGE * np.abs(first).max())


def _bare_number(field: Field, kept: Array) -> float:
    mean = float(_steady(field, field.for_each_frame((), kept)))
    return checks.number(mean, field.name, positive=True)


def number(field: Field, kind: units.Kind, kept: Array) -> float:
    """A positive setting, in SI units."""
    value = _bare_number(field, kept)
    return value * field.factor(kind, value)


def wavelength(layout: Layout, kept: Array) -> float | None:
    """From the first beam that has a wavelength or an energy. If it has both, they must agree."""
    for beam in layout.beams:
        length, energy = (
            find(layout.file, *(f"{beam}/{name}" for name in names))
            for names in (WAVELENGTHS, ENERGIES)
        )
        if length is not None and energy is not None:
            return _agreed_wavelength(length, energy, kept)
        if length is not None:
            return number(length, units.WAVELENGTH, kept)
        if energy is not None:
            return PLANCK_C / number(energy, units.ENERGY, kept)
    return None


def _agreed_wavelength(length: Field, energy: Field, kept: Array) -> float:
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


def _basis_vectors(layout: Layout, kept: Array) -> tuple[Field, Array] | None:
    if (field := layout.of_the_detector("basis_vectors")) is None:
        return None
    vectors = _steady(field, field.for_each_frame((2, 3), kept))
    lengths = np.linalg.norm(vectors, axis=1)
    if not lengths.all() or abs(vectors[0] @ vectors[1]) > _CHANGE * lengths.prod():
        raise ValueError(f"{field.name} must hold two perpendicular vectors that are not zero.")
    return field, vectors


def directions(layout: Layout, kept: Array) -> Array:
    """Those in space from one row of the detector to the next, and from one column to the next."""
    if (basis := _basis_vectors(layout, kept)) is None:
        return USUAL_DIRECTIONS
    found = basis[1] / np.linalg.norm(basis[1], axis=1, keepdims=True)
    if (tilt := math.degrees(math.acos(min(abs(np.cross(*found)[2]), 1)))) > _SWUNG:
        checks.warn(
            f"By basis_vectors, the detector is swung {tilt:.1f} degrees off the beam. The picture "
            "is that of the sample as seen from there."
        )
    return found


def pixel_sizes(layout: Layout, kept: Array) -> Array | None:
    """The height and the width of a pixel. Basis vectors and pixel sizes must agree."""
    fields = [layout.of_the_detector(f"{axis}_pixel_size") for axis in "yx"]
    sizes = np.array([number(field, units.PIXEL, kept) for field in fields if field is not None])
    if (basis := _basis_vectors(layout, kept)) is None:
        return sizes if len(sizes) == 2 else None
    field, lengths = basis[0], np.linalg.norm(basis[1], axis=1)
    if np.allclose(lengths, 1, atol=_JITTER) and field.unit in ("", "m"):
        if len(sizes) < 2:
            raise ValueError(
                f"{field.name} holds unit vectors, and x_pixel_size or y_pixel_size is missing."
            )
        checks.warn(f"{field.name} holds unit vectors. Their lengths are the pixel sizes.")
        return sizes
    lengths = lengths * field.factor(units.PIXEL, float(lengths.mean()))
    # Which of the two is called x depends on the writer.
    if len(sizes) == 2 and not np.allclose(np.sort(lengths), np.sort(sizes), _CHANGE, 0):
        raise ValueError(
            f"by {field.name} a pixel is {lengths[0]:.4g} x {lengths[1]:.4g} m, but by "
            f"y_pixel_size and x_pixel_size {sizes[0]:.4g} x {sizes[1]:.4g} m. Give read_scan the "
            "right pixel_size=."
        )
    return lengths


def distance(layout: Layout, directions: Array, kept: Array) -> float | None:
    """From the sample to the plane of the detector, along its normal."""
    if (field := layout.of_the_detector("distance", "detector_distance")) is not None:
        return number(field, units.DISTANCE, kept)
    if (field := layout.of_the_detector("corner_position")) is None:
        return None
    normal = np.cross(*directions)
    height = float(_steady(field, np.abs(field.for_each_frame((3,), kept) @ normal)))
    checks.number(height, f"the distance that {field.name} gives", positive=True)
    return height * field.factor(units.DISTANCE, height)
