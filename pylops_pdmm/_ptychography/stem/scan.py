"""4D-STEM: a scan from an electron microscope, whose geometry the counts themselves give."""

import math
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np
import scipy.constants
from numpy.typing import ArrayLike, DTypeLike

from ..._backend import checks
from ..._backend.arrays import Array
from ..._backend.ranks import Ranks
from ..._data.stored import Frames
from ..._model.arguments import checked_measurements
from ..centres import Tilt
from ..geometry import mean_frame
from ..instruments import Instrument
from ..probe_guess import Beam, ProbeSearch
from ..ptychography import Ptychography
from ..scan import Scan
from .geometry import (
    Orientation,
    bright_disc,
    orientations,
    settled,
    shows_atoms_as_dips,
    turned,
)

#: A voltage below this is in kilovolts, an aperture above the second in milliradians, and a step or
#: a defocus above the third in nanometres or angstroms.
_LEAST_VOLTAGE, _WIDEST_APERTURE, _LONGEST = 1001.0, 0.5, 1e-3
#: The probe may have light up to this multiple of the aperture, and this many pixels beyond.
_PUPIL, _PUPIL_PIXELS = 1.1, 1.5
#: A disc that is less than this many pixels off the middle is taken to be centred.
_CENTRED = 0.05
#: The frames in the trials for the probe, and in those for the rotation and the atoms.
_PATCHES = 48, 200


def wavelength_of(voltage: float) -> float:
    """The relativistic wavelength of an electron."""
    energy = scipy.constants.e * voltage
    rest = scipy.constants.m_e * scipy.constants.c**2
    return scipy.constants.h * scipy.constants.c / math.sqrt(energy * (energy + 2 * rest))


@dataclass(frozen=True, eq=False)
class ElectronScan(Scan):
    """See `stem_scan`. At a ``distance`` of one metre, ``pixel_size`` is an angle."""

    _: KW_ONLY
    rotation: float
    mirrored: bool
    defocus: float
    #: The row and the column of the bright disc's centre, and its radius, in pixels.
    centre: Array
    radius: float
    _probe: Array = field(repr=False)
    _thickest: ClassVar[float] = _LONGEST

    def far_field(
        self, probe: ArrayLike | None = None, *, dtype: DTypeLike = "complex64"
    ) -> Ptychography:
        Op = super().far_field(self._probe if probe is None else probe, dtype=dtype)
        scan, frame = Op._blocks, np.array(self.counts.shape[1:])
        assert isinstance(scan, Instrument)
        pupil = (_PUPIL * self.radius + _PUPIL_PIXELS) / frame.min()
        scan = scan.with_settings({"pupil": np.array(pupil)})
        # A ramp on the probe would move the disc too, but would tilt the beam through the slices.
        if abs(offset := self.centre - frame // 2).max() > _CENTRED:
            centres = np.tile(offset, (len(self.positions), 1))
            scan = scan.with_element(Tilt, len(scan.elements) - 1, centres=centres)
        return Op._on(scan)

    def near_field(self, *_: Any, **__: Any) -> Ptychography:
        raise ValueError("The frames of 4D-STEM are in the far field. Call far_field.")

    def _geometry(self) -> dict[str, str]:
        """What was found, in the units of the field."""
        (row, column), degrees = self.centre, round(math.degrees(self.rotation), 1) + 0
        angstroms = 1e10 * self._far_pixel[0]
        return {
            "Wavelength": f"{1e12 * self.wavelength:.4g} pm",
            "Bright disc": f"{self.radius:.2f} pixels in radius, about ({row:.2f}, {column:.2f})",
            "Pixel": f"{1e3 * self.pixel_size:.4g} mrad; the object has {angstroms:.3g} angstrom",
            "Rotation": f"{degrees:.1f} degrees, {'' if self.mirrored else 'not '}mirrored",
            "Defocus": f"{1e9 * self.defocus + 0:.3g} nm",
        }

    def __str__(self) -> str:
        return "\n".join(f"{name:16}{text}" for name, text in self._geometry().items())


def _checked(value: Any, name: str, low: float, high: float, unit: str, example: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    is_signed = low < 0 and isinstance(value, int | float | np.number)
    checks.number(abs(value) if is_signed else value, name, positive=low >= 0)
    if not low <= value <= high:
        raise ValueError(f"{name} must be in {unit}, such as {example}; got {value:g}.")
    return float(value)


def _frames_of(y: Any) -> Any:
    if not (hasattr(y, "shape") and hasattr(y, "dtype")):
        raise TypeError(
            f"y must be an array, got {type(y).__name__}. Of a DataCube or a Signal2D, pass .data."
        )
    if len(y.shape) != 4 or min(y.shape) < 2:
        raise ValueError(f"y must have shape (rows, columns, k, k), got {tuple(y.shape)}.")
    is_plain = isinstance(y, np.ndarray) and (y.flags.c_contiguous or np.ma.isMaskedArray(y))
    return y.reshape(-1, *y.shape[2:]) if is_plain else Frames(y)


def stem_scan(
    y: Any,
    *,
    voltage: float,
    step: float,
    aperture: float,
    rotation: float | None = None,
    defocus: float | None = None,
) -> Scan:
    """A scan from the 4D-STEM counts of an electron microscope. It prints the geometry.

    Parameters
    ----------
    y : array_like
        Electrons, of shape ``(rows, columns, k, k)``, as py4DSTEM, HyperSpy and LiberTEM hold them.
        A memory map or an h5py, zarr or dask array is read a block at a time.
    voltage : float
        In volts.
    step : float
        Between two positions, in metres.
    aperture : float
        The convergence semi-angle, in radians.
    rotation : float, optional
        In radians: a step down the rows of the scan points this far from the detector's rows,
        towards its columns. By default it is found from the counts. Any mirroring always is.
    defocus : float, optional
        In metres, and positive if the focus lies beyond the entrance of the sample. By default it
        is found from the counts, with any astigmatism. That of a thick sample is to its middle.

    Returns
    -------
    Scan
        Its ``far_field()`` has the probe. The object comes out along the axes of the detector, with
        atoms as peaks of phase. The scan also has ``rotation``, ``mirrored`` and ``defocus``, and
        the ``centre`` and ``radius`` of the bright disc in pixels. See :doc:`/thick`.
    """
    voltage = _checked(voltage, "voltage", _LEAST_VOLTAGE, math.inf, "volts", "80e3 for 80 kV")
    step = _checked(step, "step", 0, _LONGEST, "metres", "0.6e-10 for 0.6 angstrom")
    aperture = _checked(aperture, "aperture", 0, _WIDEST_APERTURE, "radians", "25e-3 for 25 mrad")
    if rotation is not None:
        rotation = _checked(rotation, "rotation", -math.tau, math.tau, "radians", "np.deg2rad(37)")
    if defocus is not None:
        defocus = _checked(defocus, "defocus", -_LONGEST, _LONGEST, "metres", "6e-9 for 6 nm")
    counts, frame = _frames_of(y), np.array(y.shape[2:])
    anywhere = Ptychography(
        np.ones(frame), np.indices(y.shape[:2]).reshape(2, -1).T, None, True, "complex64"
    )
    measurements = checked_measurements(anywhere, counts, Ranks())
    with measurements.working():
        mean = mean_frame(measurements)[0]
        centre, radius = bright_disc(mean)
        candidates = orientations(measurements, tuple(y.shape[:2]), rotation)
    wavelength, angle = wavelength_of(voltage), aperture / radius
    pixel = wavelength / (frame * angle)
    grid = step * np.indices(y.shape[:2]).reshape(2, -1).T
    inside = np.clip(radius + 0.5 - np.hypot(*(np.indices(mean.shape).T - centre).T), 0, 1)
    disc = np.fft.ifftshift(inside**2 * mean.sum() / np.sum(inside**2))
    few, many = (ProbeSearch(measurements, disc, patch) for patch in _PATCHES)
    # The defocus that widens the beam by a pixel.
    unit = -pixel.prod() / (wavelength * few.aperture)

    def along(search: ProbeSearch, orientation: Orientation) -> ProbeSearch:
        return search.moved(lambda positions: turned(step * positions, *orientation) / pixel)

    def best_beam(orientation: Orientation) -> tuple[float, Orientation, Beam]:
        search = along(few, orientation)
        beams = (
            [search.defocus()] if defocus is None else [Beam(s * defocus / unit) for s in (1, -1)]
        )
        return min((search.cost(beam), orientation, beam) for beam in beams)

    _, orientation, beam = min(map(best_beam, candidates))
    if rotation is None:
        orientation = settled(lambda other: along(many, other).cost(beam), orientation)
    if defocus is None:
        beam = along(few, orientation).with_astigmatism(beam)
    if shows_atoms_as_dips(along(many, orientation), beam):
        if rotation is None:
            orientation = orientation._replace(rotation=orientation.rotation + math.pi)
            beam = Beam(*(-np.array(beam)))
        else:
            checks.warn("Atoms come out as dips of phase. The rotation may be off by half a turn.")
    if defocus is not None and beam.radius * unit * defocus < 0 and abs(beam.radius) > 1:
        checks.warn(f"The counts show a defocus of {-defocus:g}, which is used. Check its sign.")
    scan = ElectronScan(
        counts, np.ones(mean.shape, bool), None, turned(grid, *orientation), wavelength, 1.0, angle,
        rotation=math.remainder(orientation.rotation, math.tau), mirrored=orientation.mirrored,
        defocus=float(beam.radius * unit), centre=centre, radius=radius,
        _probe=_on_the_axis(few.probe(beam), centre - frame // 2),
    )  # fmt: skip
    print(scan)
    return scan


def _on_the_axis(probe: Array, offset: Array) -> Array:
    """``probe`` without the ramp that puts its disc so many pixels off the middle."""
    down, across = (
        o * (np.arange(n) - n // 2) / n for o, n in zip(offset, probe.shape, strict=True)
    )
    return probe * np.exp(-2j * np.pi * np.add.outer(down, across))
