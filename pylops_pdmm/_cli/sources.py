"""From the command's files and flags to scans."""

import argparse
import contextlib
import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pylops_pdmm as pp

from .._instruments.ptychography.field import Field, chosen_field
from .._instruments.ptychography.reading import Found, gathered
from .._instruments.ptychography.stem.scan import ElectronScan
from .._instruments.readers.images import FABIO_SUFFIXES, TIFF_SUFFIXES
from .._instruments.readers.recording import given_mask, given_stack, recording_of
from .._instruments.readers.stacks import (
    Stack,
    files_of,
    in_natural_order,
    is_hdf5,
    opened_stack,
    split_source,
)

#: The flags of 4D-STEM, of which the first three are needed, and those that are not for it.
_OF_ELECTRONS = "voltage", "step", "aperture", "rotation", "defocus"
_OF_PHOTONS = "positions", "energy", "wavelength", "distance", "pixel_size", "focus_distance"


class Source(NamedTuple):
    """The frames of one scan, as `read_scan` takes them, and what to call it."""

    frames: str | list[str]
    name: str

    @property
    def stem(self) -> str:
        """A name for its result."""
        if (path := Path(self.name)).exists():
            return path.stem
        return re.sub(r"[*?]", "", path.stem).strip("_-. ") or "scan"


def _is_one_frame(path: Path, dataset: str | None) -> bool:
    is_an_image = path.suffix.lower() in (*TIFF_SUFFIXES, *FABIO_SUFFIXES)
    if not (path.is_file() and (is_an_image or is_hdf5(path))):
        return False
    source = f"{path}::{dataset}" if dataset else path
    with contextlib.suppress(ValueError), opened_stack(source, "frames", (2, 3, 4)) as stack:
        return stack.frames == 1
    return False


def sources_of(options: argparse.Namespace) -> list[Source]:
    """One for each scan. Single frames are one scan, since a shell has expanded their pattern."""
    paths = list(map(Path, options.files))
    if len(paths) > 1 and all(_is_one_frame(p, options.dataset) for p in (paths[0], paths[-1])):
        paths = in_natural_order(paths)
        frames = [f"{path}::{options.dataset}" if options.dataset else str(path) for path in paths]
        return [Source(frames, str(paths[0].with_stem(paths[0].stem.rstrip("0123456789") + "*")))]
    sources = []
    for given in options.files:
        path, inner = split_source(given)
        inner = inner or options.dataset or ""
        files = [path]
        if path.suffix.lower() == ".cxi":  # Each holds a whole scan.
            with contextlib.suppress(OSError):
                files = files_of(path)
        sources += [Source(f"{file}::{inner}" if inner else str(file), str(file)) for file in files]
    return sources


def _flags(names: Any) -> str:
    return " and ".join(f"--{name.replace('_', '-')}" for name in names)


def found_in(source: Source, options: argparse.Namespace) -> Found | pp.Scan:
    """What the file and the flags say of a scan of photons, or else the scan of electrons."""
    given = {name for name, value in vars(options).items() if value is not None}
    has_electrons = not given.isdisjoint(_OF_ELECTRONS)
    with opened_stack(source.frames, "frames", (4,) if has_electrons else (3, 4)) as stack:
        is_bare = len(stack.shape) == 4 and not stack.layout.detector
        if has_electrons or (is_bare and given.isdisjoint(_OF_PHOTONS)):
            return _electron_scan(stack, options, given)
        return gathered(
            stack, options.positions, energy=options.energy and f"{options.energy!r} J",
            wavelength=options.wavelength, distance=options.distance, pixel_size=options.pixel_size,
            mask=options.mask, dark=options.dark,
        )  # fmt: skip


def _electron_scan(stack: Stack, options: argparse.Namespace, given: set[str]) -> pp.Scan:
    if missing := [name for name in _OF_ELECTRONS[:3] if name not in given]:
        raise ValueError(f"4D-STEM needs {_flags(missing)}. A scan of photons needs --positions.")
    if others := [name for name in _OF_PHOTONS if name in given] + ["field near"] * (
        options.field == "near"
    ):
        raise ValueError(f"4D-STEM is in the far field of a raster, and takes no {_flags(others)}.")
    known: dict[str, Any] = {}
    if options.mask or options.dark:
        mask, dark = given_mask(options.mask), given_stack(options.dark, "dark")
        recording = recording_of(stack, np.ones(stack.frames, bool), None, mask=mask, dark=dark)
        known = {"valid": recording.valid, "detector": recording.detector}
    settings = {name: getattr(options, name) for name in _OF_ELECTRONS}
    with contextlib.redirect_stdout(io.StringIO()):  # Only rank 0 is to print it.
        return pp.stem_scan(stack.values, **settings, **known)


def reframed(scan: pp.Scan, options: argparse.Namespace) -> pp.Scan:
    """The frames that the flags select, cropped and then binned."""
    if options.frames is not None:
        numbers = np.arange(len(scan.positions))
        try:
            chosen = np.concatenate([np.atleast_1d(numbers[part]) for part in options.frames])
        except IndexError:
            chosen = numbers[:0]
        if not chosen.size:
            raise ValueError(f"--frames reaches beyond the {len(numbers)} frames, or selects none.")
        scan = scan[chosen]
    if options.crop is not None:
        scan = scan.crop(options.crop, options.centre)
    elif options.centre is not None:
        raise ValueError("--centre is that of a crop, and goes with --crop.")
    return scan.bin(options.bin or 1)


def field_of(scan: pp.Scan, options: argparse.Namespace) -> Field:
    """Where the detector is."""
    if isinstance(scan, ElectronScan):
        return Field("far", "the frames are 4D-STEM", scan._far_pixel)
    return chosen_field(scan, options.field, options.focus_distance)
