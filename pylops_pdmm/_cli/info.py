"""``pylops-pdmm info``: a scan's geometry with anything suspicious, or a result's outcome."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import scipy.constants

import pylops_pdmm as pp

from .._io.cxi_geometry import PLANCK_C
from .._ptychography.geometry import is_raster, warn_if_off_centre
from .._ptychography.stem.scan import ElectronScan
from .field import (
    Field,
    UndecidedError,
    chosen_field,
    objection,
    photons_in_some_frames,
    typical_step,
)
from .quantities import readable
from .sources import opened_scan

#: A frame has probably missed the beam if it has less than this share of the median's photons.
_DIM = 0.2


def _sides(lengths: object) -> str:
    return " x ".join(dict.fromkeys(map(readable, np.broadcast_to(np.asarray(lengths), 2))))


def _geometry(scan: pp.Scan) -> Iterator[tuple[str, str]]:
    count, rows, columns = scan.counts.shape
    photons, valid = photons_in_some_frames(scan), scan.valid
    yield "Frames", f"{count} of {rows} x {columns}, stored as {scan.counts.dtype}"
    yield "Counts", f"about {photons.mean():.3g} a pixel"
    if isinstance(scan, ElectronScan):
        yield from scan._geometry().items()
        return
    yield "Bad pixels", f"{np.count_nonzero(~valid)}" if valid.ndim == 2 else "differ by frame"
    yield "Dark frame", "none" if scan.dark is None else f"{np.nanmean(scan.dark):.4g} on average"
    energy = readable(PLANCK_C / scan.wavelength / scipy.constants.eV, "eV")
    yield "Wavelength", f"{readable(scan.wavelength)}, or {energy}"
    yield "Detector", f"{readable(scan.distance)} away, with pixels of {_sides(scan.pixel_size)}"
    span, step = _sides(np.ptp(scan.positions, axis=0)), readable(typical_step(scan))
    yield "Scan", f"{span} across, in steps of about {step}"


def _suspicions(scan: pp.Scan, field: Field | None) -> Iterator[str]:
    photons = photons_in_some_frames(scan)
    sums = photons.sum(axis=(1, 2))
    if dim := np.count_nonzero(sums < _DIM * np.median(sums)):
        yield f"{dim} of {len(sums)} frames that were looked at are nearly empty."
    if field is None or isinstance(scan, ElectronScan):
        return
    if fault := objection(scan, field.pixel):
        yield f"In this field {fault}. Check the units."
    if is_raster(scan.positions / field.pixel):
        yield "The positions form a perfect raster, which may leave a grid in the picture."
    if field.name == "far":
        mean = np.maximum(photons.mean(axis=0), 0)
        warn_if_off_centre(np.fft.ifftshift(mean), np.ones(2, complex))


def _of_a_scan(options: argparse.Namespace) -> Iterator[tuple[str, str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        scan, field = opened_scan(options), None
        rows = list(_geometry(scan))
        try:
            field = chosen_field(scan, options.field, options.focus_distance)
            rows += [("Field", f"{field.name}: {field.reason}")]
            rows += [("Object's pixel", _sides(field.pixel))]
        except UndecidedError as error:
            rows += [("Field", f"undecided. {error}")]
        found = list(_suspicions(scan, field))
    found = [str(warning.message) for warning in caught] + found
    yield from rows
    yield from (("Suspicious", text) for text in found or ["nothing"])


def of_a_result(result: pp.Result) -> Iterator[tuple[str, str]]:
    """What a run has found."""
    yield "Image", " x ".join(map(str, result.x.shape))
    if result.pixel_size is not None:
        yield "Object's pixel", _sides(result.pixel_size)
    yield "Iterations", str(result.iiter)
    yield "Deviance", f"{result.deviance:.3g}, where noise would leave {result.expected:.3g}"
    yield "Refined", ", ".join(result.refined) or "nothing of the instrument"
    yield "Outcome", result.message


def as_table(rows: Iterator[tuple[str, str]]) -> str:
    """One line for each row."""
    return "\n".join(f"{name:16}{text}" for name, text in rows)


def _is_a_result(path: Path) -> bool:
    try:
        with h5py.File(path, "r") as file:
            return "format_version" in file.attrs and "entry_1" not in file
    except OSError:
        return False


def describe(options: argparse.Namespace) -> None:
    """Print what is in ``options.file``."""
    is_a_result = _is_a_result(options.file)
    print(as_table(of_a_result(pp.load(options.file)) if is_a_result else _of_a_scan(options)))
