"""Ptychographic scans in CXI files. Needs the extra ``cxi``.

In a CXI file z points downstream and y up, and ``translation`` is the displacement of the sample.
The probe's position on the sample is therefore minus the translation, along the detector's own
axes.
"""

import importlib
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.constants
from numpy.typing import ArrayLike, DTypeLike

from ._core import checks
from ._core.arrays import Array
from ._operators.fresnel import Fresnel
from ._operators.ptychography import Ptychography
from ._solvers.probe_guess import guess_probe

__all__ = ["Scan", "read_cxi"]

_DETECTOR = "entry_1/instrument_1/detector_1"
_SOURCE = "entry_1/instrument_1/source_1"
_FRAMES = (f"{_DETECTOR}/data", "entry_1/data_1/data")
_TRANSLATIONS = (
    "entry_1/sample_1/geometry_1/translation",
    "entry_1/data_1/translation",
    f"{_DETECTOR}/translation",
)
#: The bits of the mask that mark a bad pixel. Higher ones, such as "has signal", do not.
_BAD_BITS = 0x7FF
_METRES = {
    "m": 1,
    "cm": 1e-2,
    "mm": 1e-3,
    "um": 1e-6,
    "\u00b5m": 1e-6,
    "\u03bcm": 1e-6,
    "nm": 1e-9,
    "pm": 1e-12,
}
_METRES |= {"meter": 1, "metre": 1, "micron": 1e-6, "angstrom": 1e-10, "a": 1e-10, "\u00e5": 1e-10}
_JOULES = {"j": 1, "joule": 1, "ev": scipy.constants.eV, "kev": 1e3 * scipy.constants.eV}
#: The pixels by which the object is wider than the scan on each side, so that positions can move.
_MARGIN = 8


@dataclass(frozen=True, eq=False)
class Scan:
    """A scan, as :func:`read_cxi` returns it. All lengths are in metres.

    Attributes
    ----------
    counts : h5py.Dataset
        The frames, of shape ``(M, rows, columns)``. They stay in the file, which stays open for as
        long as they are in use, and solvers read them a block at a time.
    valid : numpy.ndarray
        True where a pixel is good.
    dark : numpy.ndarray or None
        The dark frame, if the file has one. Pass it as a ``background``, or as a detector's offset.
    positions : numpy.ndarray
        The row and column of the probe on the sample, for each frame.
    wavelength, distance : float
        The second is from the sample to the detector.
    pixel_size : float or numpy.ndarray
        The detector's; its height and width if they differ.
    """

    counts: Any = field(repr=False)
    valid: Array = field(repr=False)
    dark: Array | None = field(repr=False)
    positions: Array = field(repr=False)
    wavelength: float
    distance: float
    pixel_size: Any

    def far_field(
        self, probe: ArrayLike | None = None, *, dtype: DTypeLike = "complex64"
    ) -> Ptychography:
        """The operator for centred far-field frames. Without a ``probe``, one is guessed.

        A pixel of the object is the wavelength times the distance, over the detector's width.
        """
        pixel = (
            self.wavelength * self.distance / (np.array(self.counts.shape[1:]) * self.pixel_size)
        )
        return self._operator(probe, pixel, dtype, fftshift=True)

    def near_field(
        self,
        focus_distance: float | None = None,
        probe: ArrayLike | None = None,
        *,
        dtype: DTypeLike = "complex64",
    ) -> Ptychography:
        """The operator for near-field frames. Without a ``probe``, one is guessed.

        ``focus_distance`` is from the focus to the sample, and None is a parallel beam. A cone beam
        magnifies by ``1 + distance / focus_distance``. It is treated as a parallel one, with the
        pixel and the distance both divided by that.
        """
        magnification = 1.0
        if focus_distance is not None:
            magnification += self.distance / checks.number(
                focus_distance, "focus_distance", positive=True
            )
        pixel, distance = self.pixel_size / magnification, self.distance / magnification
        propagator = Fresnel(self.counts.shape[1:], distance, self.wavelength, pixel)
        return self._operator(probe, pixel, dtype, propagator=propagator)

    def _operator(self, probe: Any, pixel: Any, dtype: DTypeLike, **optics: Any) -> Ptychography:
        positions, frame = self.positions / pixel, self.counts.shape[1:]
        if probe is None:
            probe = guess_probe(self.counts, positions, valid=self.valid, **optics)
        if np.shape(probe)[-2:] != frame:
            raise ValueError(f"probe must have the frames' shape {frame}, got {np.shape(probe)}.")
        origin = np.floor(positions.min(axis=0)).astype(int) - _MARGIN
        dims = np.ceil(positions.max(axis=0)).astype(int) - origin + frame + _MARGIN
        Op = Ptychography(probe, positions - origin, dims.tolist(), dtype=dtype, **optics)
        Op.origin = tuple(origin.tolist())
        return Op


def read_cxi(path: str | os.PathLike[str]) -> Scan:
    """Open a ptychographic scan in a CXI file, for reading only.

    Parameters
    ----------
    path : str or path-like
        The file. Fields may be links, and may carry a ``units`` attribute.

    Returns
    -------
    Scan
        The counts and the geometry. Its methods give the operator.

    Raises
    ------
    ValueError
        If the file is damaged, holds no scan, lacks a field, or needs a compression filter that is
        not installed. The message names which.
    """
    try:
        import h5py
    except ImportError as error:
        raise ImportError('read_cxi needs h5py: install the extra "cxi".') from error
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")  # It registers the filters that detectors use.
    try:
        file = h5py.File(path, "r")
    except (FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except OSError as error:
        raise ValueError(
            f"{path} is truncated or damaged, or is not an HDF5 file: {error}"
        ) from error
    try:
        return _Reader(file).scan()
    except (OSError, ValueError) as error:
        file.close()
        raise ValueError(f"{path}: {error}") from error


class _Reader:
    def __init__(self, file: Any) -> None:
        self._file = file

    def _find(self, *names: str) -> Any:
        """The first of these datasets that is there. A link that leads nowhere is not."""
        found = (self._file.get(name) for name in names)
        return next((item for item in found if hasattr(item, "dtype")), None)

    def _need(self, *names: str) -> Any:
        if (dataset := self._find(*names)) is None:
            raise ValueError(f"the field {' or '.join(names)} is missing.")
        return dataset

    def scan(self) -> Scan:
        counts = self._need(*_FRAMES)
        if counts.ndim != 3 or not counts.size:
            raise ValueError(
                f"it holds no scan: {counts.name} has shape {counts.shape}, and is not a stack "
                "of frames with a translation for each."
            )
        _require_readable(counts)
        basis = self._basis()
        sizes = np.linalg.norm(basis, axis=1)
        translations = _table(self._need(*_TRANSLATIONS), len(counts))
        mask, dark = (self._frame(counts, *names) for names in (["mask"], ["data_dark", "dark"]))
        return Scan(
            counts=counts,
            valid=np.ones(counts.shape[1:], bool)
            if mask is None
            else mask.astype(np.int64) & _BAD_BITS == 0,
            dark=dark,
            positions=-translations @ (basis / sizes[:, None]).T,
            wavelength=self._wavelength(),
            distance=self._distance(),
            pixel_size=float(sizes[0]) if np.isclose(sizes[0], sizes[1], atol=0) else sizes,
        )

    def _frame(self, counts: Any, *names: str) -> Array | None:
        if (dataset := self._find(*(f"{_DETECTOR}/{name}" for name in names))) is None:
            return None
        if dataset.shape not in (counts.shape, counts.shape[1:], (1, *counts.shape[1:])):
            raise ValueError(
                f"{dataset.name} has shape {dataset.shape}, but the frames {counts.shape}."
            )
        _require_readable(dataset)
        return dataset[()]

    def _basis(self) -> Array:
        """The step in space from one row to the next, and from one column to the next."""
        if (dataset := self._find(f"{_DETECTOR}/basis_vectors")) is not None:
            basis = _table(dataset, 2)
            if not basis.any(axis=1).all():
                raise ValueError(f"{dataset.name} holds a vector of zero length.")
            return basis
        width, height = (_number(self._need(f"{_DETECTOR}/{a}_pixel_size"), _METRES) for a in "xy")
        return np.array([[0, -height, 0], [-width, 0, 0]])

    def _wavelength(self) -> float:
        dataset = self._need(f"{_SOURCE}/wavelength", f"{_SOURCE}/energy")
        if self._find(f"{_SOURCE}/wavelength") is not None:
            return _number(dataset, _METRES)
        return scipy.constants.h * scipy.constants.c / _number(dataset, _JOULES)

    def _distance(self) -> float:
        dataset = self._need(f"{_DETECTOR}/distance", f"{_DETECTOR}/corner_position")
        if self._find(f"{_DETECTOR}/distance") is not None:
            return _number(dataset, _METRES)
        return checks.number(abs(_table(dataset, 1)[0, 2]), f"z in {dataset.name}", positive=True)


def _in_si_units(dataset: Any, units: Mapping[str, float]) -> Array:
    unit = np.ravel(dataset.attrs.get("units", ""))[0]
    name = (unit.decode() if isinstance(unit, bytes) else str(unit)).strip().lower()
    factor = units.get(name, units.get(name.removesuffix("s"))) if name else 1
    if factor is None:
        raise ValueError(f"{dataset.name} has the units {name!r}, which are not known.")
    values = np.asarray(dataset[()])
    if values.dtype.kind not in "iuf":
        raise ValueError(f"{dataset.name} must hold numbers, but holds {values.dtype}.")
    return checks.finite(values, dataset.name).astype(float) * factor


def _number(dataset: Any, units: Mapping[str, float]) -> float:
    """A positive number, which a writer may have repeated for every frame."""
    return checks.number(float(_in_si_units(dataset, units).mean()), dataset.name, positive=True)


def _table(dataset: Any, rows: int) -> Array:
    """``rows`` vectors in space, whichever way round they are stored."""
    values = np.atleast_2d(_in_si_units(dataset, _METRES))
    if (rows, 3) not in (values.shape, values.T.shape):
        raise ValueError(
            f"{dataset.name} has shape {dataset.shape}, but must hold {rows} x 3 values."
        )
    return values if values.shape == (rows, 3) else values.T


def _require_readable(dataset: Any) -> None:
    """Read the first and the last row, so that a missing filter or a damaged end shows at once."""
    import h5py

    try:
        dataset[0], dataset[-1]
    except OSError as error:
        settings = dataset.id.get_create_plist()
        for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise ValueError(
                    f"{dataset.name} needs the compression filter {code} {name.decode()!r}, "
                    "which is not installed. The package hdf5plugin has the common ones."
                ) from error
        raise ValueError(f"{dataset.name} is truncated or damaged: {error}") from error
