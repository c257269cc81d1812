"""Ptychographic scans in CXI files."""

import math
import os
from typing import Any

import numpy as np

from ._backend import checks
from ._backend.hdf5 import never_written, recorded
from ._data.stored import Frames
from ._io import cxi_detector, cxi_geometry
from ._io.fields import Field, find, need, opened
from ._ptychography.scan import Scan

__all__ = ["Scan", "read_cxi"]

#: By the specification the first is for analysis, and the second is what the detector recorded.
_FOR_ANALYSIS, _RAW = "entry_1/data_1/data", f"{cxi_geometry.DETECTOR}/data"


def read_cxi(path: str | os.PathLike[str]) -> Scan:
    """Open a ptychographic scan in a CXI file, for reading only.

    Parameters
    ----------
    path : str or path-like
        The file. Fields may be links or virtual datasets, and may carry a ``units`` attribute.
        :doc:`/files` says what is read.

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
        return _scan(file)


def _scan(file: Any) -> Scan:
    frames, is_raw = _frames(file)
    written, pixels = recorded(frames.dataset)
    moves, translation = cxi_geometry.translations(file, frames)
    kept = np.append(written, np.zeros(len(moves) - written.size, bool))
    if not kept.all():
        if not kept.any():
            raise ValueError(f"{frames.name} was never written.")
        checks.warn(f"{never_written(kept, frames.name)} They are left out.")
    basis = cxi_geometry.basis(file, kept)
    sizes, wavelength = np.linalg.norm(basis, axis=1), cxi_geometry.wavelength(file, kept)

    counts = Frames(frames.dataset, np.flatnonzero(kept))
    sample = cxi_detector.sample_of(counts)
    dark = cxi_detector.dark_frame(file, frames) if is_raw else (None, None)
    usable = ~cxi_detector.flagged_pixels(sample) & (True if pixels is None else pixels)
    usable &= True if dark[0] is None else np.isfinite(dark[0])
    valid = cxi_detector.good_pixels(file, frames, kept, usable)
    good = cxi_detector.sample_of(valid) if valid.ndim == 3 else valid
    good = good & np.isfinite(sample)
    if not good.any():
        raise ValueError("its mask leaves no good pixel.")
    energy = cxi_geometry.PLANCK_C / wavelength
    detector = cxi_detector.detector_of(file if is_raw else None, sample, good, dark, energy)
    is_plain = detector is None and counts.shape == frames.shape
    return Scan(
        counts=frames.dataset if is_plain else counts.through(detector),
        valid=valid,
        dark=dark[0],
        positions=cxi_geometry.positions(moves[kept], translation, basis),
        wavelength=wavelength,
        distance=cxi_geometry.distance(file, basis, kept),
        pixel_size=float(sizes[0]) if np.isclose(sizes[0], sizes[1], atol=0) else sizes,
        detector=detector,
    )


def _frames(file: Any) -> tuple[Field, bool]:
    """The frames, and whether they are as the detector recorded them."""
    first = need(file, _FOR_ANALYSIS, _RAW)
    # Processed frames may be passed on without the raw ones that the file still links to.
    raw = find(file, _RAW) if file.get(_RAW) is not None else None
    stacks = [f for f in (first, raw) if f and len(f.shape) in (3, 4) and math.prod(f.shape)]
    if not stacks:
        raise ValueError(
            f"it holds no scan: {first.name} has shape {first.shape}, and is not a stack of frames "
            "with a translation for each."
        )
    frames = stacks[0]
    frames.require_frames_within_limits()
    if len(stacks) == 1 or _are_alike(*stacks):
        return frames, True
    checks.warn(
        f"{_FOR_ANALYSIS} differs from the raw frames in {_RAW}, and is the one that is read. The "
        "detector's dark frame, gain and saturation are not applied to it."
    )
    return frames, False


def _are_alike(first: Field, second: Field) -> bool:
    """Whether one is a link to the other or, as far as their first frames tell, a copy."""
    if first.dataset == second.dataset:
        return True
    index = (0,) * (len(first.shape) - 2)
    return first.shape == second.shape and np.array_equal(
        first.dataset[index], second.dataset[index], equal_nan=True
    )
