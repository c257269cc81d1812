"""From frames, positions and a few numbers to a scan. Every reader and the command come here."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array
from ..._engine.machine import checks
from ..readers import geometry, units
from ..readers.fields import opened
from ..readers.layout import Layout
from ..readers.positions import moves_of
from ..readers.recording import Recording, given_mask, given_stack, kept_frames, recording_of
from ..readers.stacks import EXPOSURE, Stack, cxi_stack, opened_stack
from .scan import Scan

#: An energy and a wavelength agree within this share.
_AGREEMENT = 0.01


class Found(NamedTuple):
    """What is known of a scan, in the fields of `Scan`, with None for what is missing."""

    recording: Recording
    positions: Array | None
    wavelength: float | None
    distance: float | None
    pixel_size: Any
    layout: Layout

    @property
    def missing(self) -> list[str]:
        """The arguments of `read_scan` that must still be given."""
        names = "positions", "energy", "distance", "pixel_size"
        return [name for name, value in zip(names, self[1:5], strict=True) if value is None]

    def scan(self) -> Scan:
        """The scan, if nothing is missing."""
        if self.positions is None or not (self.wavelength and self.distance) or self.missing:
            raise ValueError(self._complaint())
        counts, valid, dark, detector = self.recording
        optics = self.wavelength, self.distance, self.pixel_size
        return Scan(counts, valid, dark, self.positions, *optics, detector=detector)

    def _complaint(self) -> str:
        layout, arguments = self.layout, ", ".join(f"{name}=" for name in self.missing)
        if not layout.is_cxi:
            return f"These are missing, and must be given: {arguments}."
        fields = {
            "positions": " or ".join(layout.translations),
            "energy": f"{layout.beams[-1]}/wavelength or {layout.beams[-1]}/energy",
            "distance": f"{layout.detector}/distance or corner_position",
            "pixel_size": f"{layout.detector}/x_pixel_size or y_pixel_size",
        }
        absent = "; ".join(f"the field {fields[name]} is missing" for name in self.missing)
        return f"{absent}. Give read_scan {arguments}."


def _given_wavelength(energy: Any, wavelength: Any) -> float | None:
    lengths = []
    if wavelength is not None:
        lengths.append(units.given_quantity(wavelength, "wavelength", units.WAVELENGTH, "0.1nm"))
    if energy is not None:
        joules = units.given_quantity(energy, "energy", units.ENERGY, "12.4keV")
        lengths.append(geometry.PLANCK_C / joules)
    if lengths and abs(lengths[-1] / lengths[0] - 1) > _AGREEMENT:
        raise ValueError("energy= and wavelength= do not agree. Give one of them.")
    return lengths[0] if lengths else None


def _given_pixel(pixel_size: Any) -> Array | None:
    if pixel_size is None:
        return None
    is_pair = not isinstance(pixel_size, str) and np.shape(pixel_size) == (2,)
    sides = pixel_size if is_pair else [pixel_size] * 2
    return np.array([units.given_quantity(s, "pixel_size", units.PIXEL, "75um") for s in sides])


def gathered(
    stack: Stack,
    positions: Any = None,
    *,
    energy: Any = None,
    wavelength: Any = None,
    distance: Any = None,
    pixel_size: Any = None,
    mask: Any = None,
    dark: Any = None,
) -> Found:
    """What is given and, for the rest, what the file of ``stack`` holds."""
    if len(stack.shape) == 2:
        raise ValueError(f"{stack.name} is one frame of shape {stack.shape}, and holds no scan.")
    layout, (written, pixels) = stack.layout, stack.written()
    wavelength, sizes = _given_wavelength(energy, wavelength), _given_pixel(pixel_size)
    if distance is not None:
        distance = units.given_quantity(distance, "distance", units.DISTANCE, "2m")
    moves = moves_of(positions, stack)
    planned = len(written if moves is None else moves.values)
    kept = kept_frames(np.append(written, np.zeros(planned - len(written), bool)), stack.name)
    kept[: stack.frames] &= stack.keys == EXPOSURE
    if not kept.any():
        raise ValueError(f"by its image_key, no frame of {stack.name} shows the sample.")
    parts = [(part.layout, np.ones(part.frames, bool)) for part in stack.parts] or [(layout, kept)]

    def of_the_files(name: str, read: Callable[[Layout, Array], Any]) -> Any:
        first, *others = (read(*part) for part in parts)
        for part, other in zip(stack.parts[1:], others, strict=True):
            if first is not None and other is not None and geometry.differ(first, other):
                raise ValueError(
                    f"{part.name} has another {name} than {stack.parts[0].name}, so one operator "
                    "cannot describe both. Read them apart."
                )
        return first

    directions = of_the_files("orientation", geometry.directions)
    if moves is not None:
        positions = geometry.positions(checks.finite(moves.values[kept], moves.name), directions)
    sizes = of_the_files("pixel size", geometry.pixel_sizes) if sizes is None else sizes
    is_square = sizes is not None and np.isclose(sizes[0], sizes[1], atol=0)
    wavelength = wavelength or of_the_files("wavelength", geometry.wavelength)
    distance = distance or of_the_files(
        "distance", lambda own, k: geometry.distance(own, directions, k)
    )
    recording = recording_of(
        stack, kept, pixels, mask=given_mask(mask), dark=given_stack(dark, "dark"),
        energy=wavelength and geometry.PLANCK_C / wavelength,
    )  # fmt: skip
    pixel_size = float(sizes[0]) if sizes is not None and is_square else sizes
    return Found(recording, positions, wavelength, distance, pixel_size, layout)


def read_scan(
    frames: Any,
    positions: Any = None,
    *,
    energy: float | str | None = None,
    wavelength: float | str | None = None,
    distance: float | str | None = None,
    pixel_size: Any = None,
    mask: Any = None,
    dark: Any = None,
) -> Scan:
    """A ptychographic scan from any files, or from arrays. What is given overrides the file.

    Parameters
    ----------
    frames : array_like, path or list of paths
        CXI, NeXus or plain HDF5 (``"file.h5::/entry/data"``, or the only stack in the file), an
        Eiger master file, a TIFF stack, ``.npy``, or a pattern such as ``"frame_*.tif"``, whose
        files are taken in natural order. CBF and EDF need FabIO. The frames stay on disk.
    positions : array_like or path, optional
        The sample's x and y for each frame, as in CXI's ``translation``: an array in metres, a
        dataset (``"file.h5::/xy"`` or ``"file.h5::/x,/y"``), or a table of text whose header gives
        the unit, as in ``x (um), y (um)``.
    energy, wavelength : float or str, optional
        A number in electronvolts or metres, or a text such as ``"12.4 keV"``. One is enough.
    distance, pixel_size : float or str, optional
        The detector's, in metres or as a text such as ``"75um"``. The second may be a height and a
        width.
    mask, dark : array_like or path, optional
        One frame, or a stack. In ``mask``, all but zero is bad. Dark frames are averaged.

    Returns
    -------
    Scan
        The counts and the geometry. Its methods give the operator. See ``docs/files.rst``.

    Raises
    ------
    ValueError
        If anything is in doubt. All that is still missing is named in one message.

    Examples
    --------
    >>> steps = 1e-7 * np.argwhere(np.ones((3, 4)))
    >>> optics = {"energy": "12.4 keV", "distance": 2.0, "pixel_size": "75um"}
    >>> scan = pp.read_scan(np.ones((12, 16, 16), int), steps, **optics)
    >>> scan[:6].crop(8, (8, 8)).bin(2).counts.shape
    (6, 4, 4)
    """
    with opened_stack(frames, "frames") as stack:
        return gathered(
            stack, positions, energy=energy, wavelength=wavelength, distance=distance,
            pixel_size=pixel_size, mask=mask, dark=dark,
        ).scan()  # fmt: skip


def read_cxi(path: str | os.PathLike[str]) -> Scan:
    """Open a ptychographic scan in a CXI file, for reading only.

    Parameters
    ----------
    path : str or path-like
        The file. Fields may be links or virtual datasets, and may carry a ``units`` attribute.
        ``docs/files.rst`` says what is read. To add or override a field, use :func:`read_scan`.

    Returns
    -------
    Scan
        The counts and the geometry. Its methods give the operator.

    Raises
    ------
    ValueError
        If the file is damaged, holds no scan, lacks a field or a file that it links to, leaves a
        unit in doubt, or needs a compression filter that is not installed. The message names which.

    Warns
    -----
    UserWarning
        Of frames that were never written, which are left out, and of anything that was inferred.
    """
    with opened(path) as file:
        return gathered(cxi_stack(file)).scan()
