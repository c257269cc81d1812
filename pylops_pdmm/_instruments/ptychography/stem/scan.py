"""4D-STEM: a scan from an electron microscope, whose geometry the counts themselves give."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy.constants
from numpy.typing import ArrayLike, DTypeLike

from ...._core.arrays import Array
from ...._engine.data.detector import Detector
from ...._engine.data.likelihood import BatchedLikelihood
from ...._engine.machine import checks
from ...._solvers.results.result import Result
from ...holography.free_space import FreeSpace
from ...readers.masks import Mask
from ...readers.recording import Recording, kept_frames, recording_of, without_pixels
from ...readers.reframing import filled
from ...readers.stacks import Stack, opened_stack
from ..centres import Tilt, centres_of_mass
from ..geometry import mean_frame
from ..models import ScanModel
from ..probe_guess import Beam, ProbeSearch, resampled, without_a_probe
from ..ptychography import Ptychography
from ..scan import Scan
from . import geometry
from .disc import bright_disc, hot_pixels
from .geometry import Orientation, turned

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
    #: The row and the column of the bright disc's centre, and its radius, in pixels. The radius is
    #: one along the rows and one along the columns if they differ.
    centre: Array
    radius: Any
    #: The probe that was found, and the size of its pixels.
    _probe: Array = field(repr=False)
    _probe_pixel: Array = field(repr=False)
    _thickest: ClassVar[float] = _LONGEST

    @property
    def _beam(self) -> Array:
        return self.centre

    def _cropped(self, window: tuple[slice, ...]) -> Self:
        return replace(
            super()._cropped(window), centre=self.centre - [part.start for part in window]
        )

    def bin(self, factor: int) -> Self:
        binned = super().bin(factor)
        return replace(
            binned, centre=(self.centre + 0.5) / factor - 0.5, radius=self.radius / factor
        )

    def orient(
        self, matrix: ArrayLike | None = None, *, focus_distance: float | None = None
    ) -> Self:
        if focus_distance is not None:
            raise ValueError(
                "The frames of 4D-STEM are in the far field, and have no focus_distance."
            )
        return self if matrix is None else super().orient(matrix)  # Its rotation has been found.

    def far_field(
        self, probe: ArrayLike | Result | None = None, *, dtype: DTypeLike = "complex64"
    ) -> Ptychography:
        frame = np.array(self.counts.shape[1:])
        if probe is None:
            probe = self._probe
            if probe.shape != self.counts.shape[1:]:
                probe = resampled(probe, self._probe_pixel, self.counts.shape[1:], self._far_pixel)
        Op = super().far_field(probe, dtype=dtype)
        scan = Op._blocks
        assert isinstance(scan, ScanModel)
        pupil = np.max((_PUPIL * self.radius + _PUPIL_PIXELS) / frame)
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

        def sides(values: Any, form: str) -> str:
            return " x ".join(dict.fromkeys(format(value, form) for value in np.ravel(values)))

        radius, angle = sides(self.radius, ".2f"), sides(1e3 * self.pixel_size, ".4g")
        angstroms = sides(1e10 * self._far_pixel, ".3g")
        return {
            "Wavelength": f"{1e12 * self.wavelength:.4g} pm",
            "Bright disc": f"{radius} pixels in radius, about ({row:.2f}, {column:.2f})",
            "Pixel": f"{angle} mrad; the object has {angstroms} angstrom",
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


def _recording(y: Any, valid: Any, detector: Detector | None) -> tuple[Recording, Array]:
    """The frames, and True for each position of the raster that has one."""
    if not (hasattr(y, "shape") and hasattr(y, "dtype")):
        raise TypeError(
            f"y must be an array, got {type(y).__name__}. Of a DataCube or a Signal2D, pass .data."
        )
    if len(shape := tuple(y.shape)) != 4 or min(shape) < 2:
        raise ValueError(f"y must have shape (rows, columns, k, k), got {shape}.")
    if not isinstance(detector, Detector | None):
        raise TypeError(f"detector must be a Detector, got {detector!r}.")
    if np.ma.is_masked(y):
        valid = ~np.ma.getmaskarray(y) & (
            True if valid is None else checks.flags(valid, "valid") != 0
        )
    if valid is not None and np.shape(valid) not in (shape, (shape[0] * shape[1], *shape[2:])):
        flags = checks.flags(valid, "valid")
        try:
            valid = np.broadcast_to(flags, shape[2:] if flags.ndim < 3 else shape)
        except ValueError:
            raise ValueError(f"valid has shape {flags.shape}, but y has {shape}.") from None
    mask = None if valid is None else Mask(Stack(valid, "valid"), lambda values: values != 0)
    with opened_stack(np.ma.getdata(y) if np.ma.isMaskedArray(y) else y, "y") as stack:
        written, pixels = stack.written()
        kept = kept_frames(written, stack.name)
        return recording_of(stack, kept, pixels, mask=mask, detector=detector), kept.reshape(
            shape[:2]
        )


def _surveyed(recording: Recording, raster: Array) -> tuple[Recording, BatchedLikelihood, Array]:
    """The frames without their hot pixels, those as measurements, and their mean."""
    for is_checked in (False, True):
        counts, valid, _, detector = recording
        likelihood = without_a_probe(counts, raster, detector, valid, fftshift=True)
        with likelihood.working():
            mean, used = mean_frame(likelihood)
        if is_checked or not (hot := hot_pixels(filled(mean, used), len(raster)) & used).any():
            break
        first = tuple(np.argwhere(hot)[0].tolist())
        checks.warn(f"The scan's valid leaves out {hot.sum()} hot pixels, the first at {first}.")
        recording = without_pixels(recording, hot)
    return recording, likelihood, filled(mean, used)


def stem_scan(
    y: Any,
    *,
    voltage: float,
    step: float,
    aperture: float,
    rotation: float | None = None,
    defocus: float | None = None,
    valid: ArrayLike | None = None,
    detector: Detector | None = None,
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
        towards its columns. py4DSTEM's rotation has the opposite sign. By default it is found from
        the counts. Any mirroring always is.
    defocus : float, optional
        In metres, and positive if the focus lies beyond the entrance of the sample. By default it
        is found from the counts, with any astigmatism. That of a thick sample is to its middle.
    valid, detector
        As in :func:`pdmm`. The scan has them, and its ``valid`` also leaves out any hot pixels.

    Returns
    -------
    Scan
        Its ``far_field()`` has the probe. The object comes out along the axes of the detector, with
        atoms as peaks of phase. The scan also has ``rotation``, ``mirrored`` and ``defocus``, and
        the ``centre`` and ``radius`` of the bright disc in pixels. See ``docs/thick.rst``.

    Warns
    -----
    UserWarning
        Of hot pixels, of frames that were never written, and of a raster that looks wrongly folded.
    """
    voltage = _checked(voltage, "voltage", _LEAST_VOLTAGE, math.inf, "volts", "80e3 for 80 kV")
    step = _checked(step, "step", 0, _LONGEST, "metres", "0.6e-10 for 0.6 angstrom")
    aperture = _checked(aperture, "aperture", 0, _WIDEST_APERTURE, "radians", "25e-3 for 25 mrad")
    if rotation is not None:
        rotation = _checked(rotation, "rotation", -math.tau, math.tau, "radians", "np.deg2rad(37)")
    if defocus is not None:
        defocus = _checked(defocus, "defocus", -_LONGEST, _LONGEST, "metres", "6e-9 for 6 nm")
    recording, kept = _recording(y, valid, detector)
    raster, frame = np.argwhere(kept), np.array(y.shape[2:])
    recording, likelihood, mean = _surveyed(recording, raster)
    centre, radii = bright_disc(mean)
    wavelength, angles = wavelength_of(voltage), aperture / radii
    pixel = wavelength / (frame * angles)

    with likelihood.working():
        found = centres_of_mass(likelihood) * angles
    centres = np.tile(np.median(found, axis=0), (kept.size, 1))
    centres[kept.ravel()] = found
    deflections = geometry.deflections(centres, kept.shape)
    geometry.warn_if_folded_wrongly(deflections)
    candidates = geometry.orientations(deflections, rotation)

    beyond = np.hypot(*((np.indices(mean.shape).T - centre) / radii).T) - 1
    inside = np.clip(0.5 - beyond * radii.mean(), 0, 1)
    disc = np.fft.ifftshift(inside**2 * mean.sum() / np.sum(inside**2))
    few, many = (ProbeSearch(likelihood, disc, size, pixel[0] / pixel[1]) for size in _PATCHES)
    # The defocus that widens the beam by a pixel.
    unit = -pixel.prod() / (wavelength * few.aperture)

    def along(search: ProbeSearch, orientation: Orientation) -> ProbeSearch:
        return search.moved(lambda at: turned(step * at, *orientation) / pixel, whole=search is few)

    def best_beam(orientation: Orientation) -> tuple[float, Orientation, Beam]:
        search = along(few, orientation)
        beams = (
            [search.defocus()] if defocus is None else [Beam(s * defocus / unit) for s in (1, -1)]
        )
        return min((search.cost(beam), orientation, beam) for beam in beams)

    _, orientation, beam = min(map(best_beam, candidates))
    if rotation is None:
        orientation = geometry.settled(lambda other: along(many, other).cost(beam), orientation)
    if defocus is None:
        beam = along(few, orientation).with_astigmatism(beam)
    space = FreeSpace(wavelength, tuple(pixel.tolist()), False)
    if geometry.is_half_a_turn_off(along(many, orientation), beam, space, wavelength / aperture**2):
        if rotation is None:
            orientation = orientation._replace(rotation=orientation.rotation + math.pi)
            beam = Beam(*(-np.array(beam)))
        else:
            checks.warn("Atoms may come out as dips: the rotation looks off by half a turn.")
    if defocus is not None and beam.radius * unit * defocus < 0 and abs(beam.radius) > 1:
        checks.warn(f"The counts show a defocus of {-defocus:g}, which is used. Check its sign.")
    is_round = radii[0] == radii[1]
    scan = ElectronScan(
        **recording._asdict(),
        positions=turned(step * raster, *orientation),
        wavelength=wavelength,
        distance=1.0,
        pixel_size=float(angles[0]) if is_round else angles,
        rotation=math.remainder(orientation.rotation, math.tau),
        mirrored=orientation.mirrored,
        defocus=float(beam.radius * unit),
        centre=centre,
        radius=float(radii[0]) if is_round else radii,
        _probe=_on_the_axis(few.probe(beam), centre - frame // 2),
        _probe_pixel=pixel,
    )
    print(scan)
    return scan


def _on_the_axis(probe: Array, offset: Array) -> Array:
    """``probe`` without the ramp that puts its disc so many pixels off the middle."""
    down, across = (
        o * (np.arange(n) - n // 2) / n for o, n in zip(offset, probe.shape, strict=True)
    )
    return probe * np.exp(-2j * np.pi * np.add.outer(down, across))
