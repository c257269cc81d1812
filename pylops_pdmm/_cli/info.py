"""``pylops-pdmm info``: a scan's geometry with anything suspicious, or a result's outcome."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.constants

import pylops_pdmm as pp

from .._instruments.ptychography.field import Field, UndecidedError, typical_step, why_unavailable
from .._instruments.ptychography.geometry import is_raster, warn_if_off_centre
from .._instruments.ptychography.reading import Found
from .._instruments.ptychography.stem.scan import ElectronScan
from .._instruments.readers.geometry import PLANCK_C
from .._instruments.readers.recording import photons_in_some_frames
from .._instruments.readers.units import readable
from .._solvers.results.saving import is_a_result
from .arguments import in_flags
from .sources import Source, field_of, found_in, reframed

#: A frame has probably missed the beam if it has less than this share of the median's photons.
_DIM = 0.2


def _sides(lengths: object) -> str:
    return " x ".join(dict.fromkeys(map(readable, np.broadcast_to(np.asarray(lengths), 2))))


def _found(found: Found | pp.Scan) -> Iterator[tuple[str, str]]:
    """What is known, and for what is not, the flag that gives it."""
    recording = found.recording if isinstance(found, Found) else found._recording
    counts, valid, dark, _ = recording
    count, rows, columns = counts.shape
    yield "Frames", f"{count} of {rows} x {columns}, stored as {counts.dtype}"
    yield "Counts", f"about {photons_in_some_frames(recording)[0].mean():.3g} a pixel"
    yield "Bad pixels", f"{np.count_nonzero(~valid)}" if valid.ndim == 2 else "differ by frame"
    yield "Dark frame", "none" if dark is None else f"{np.nanmean(dark):.4g} on average"
    if isinstance(found, ElectronScan):
        yield from found._geometry().items()
        return
    light = distance = pixel = scan = ""
    if found.wavelength is not None:
        energy = readable(PLANCK_C / found.wavelength / scipy.constants.eV, "eV")
        light = f"{readable(found.wavelength)}, or {energy}"
    if found.distance is not None:
        distance = readable(found.distance)
    if found.pixel_size is not None:
        pixel = _sides(found.pixel_size)
    if found.positions is not None:
        span, step = _sides(np.ptp(found.positions, axis=0)), typical_step(found.positions)
        scan = f"{span} across, in steps of about {readable(step)}"
    yield "Wavelength", light or "missing: give --energy or --wavelength"
    yield "Distance", distance or "missing: give --distance"
    yield "Pixel size", pixel or "missing: give --pixel-size"
    yield "Positions", scan or "missing: give --positions"


def _suspicions(scan: pp.Scan, field: Field | None) -> Iterator[str]:
    photons = photons_in_some_frames(scan._recording)[0]
    sums = photons.sum(axis=(1, 2))
    if dim := np.count_nonzero(sums < _DIM * np.median(sums)):
        yield f"{dim} of {len(sums)} frames that were looked at are nearly empty."
    if field is None or isinstance(scan, ElectronScan):
        return
    if fault := why_unavailable(scan, field.pixel):
        yield f"In this field {fault}. Check the units."
    if is_raster(scan.positions / field.pixel):
        yield "The positions form a perfect raster, which may leave a grid in the picture."
    if field.name == "far":
        mean = np.maximum(photons.mean(axis=0), 0)
        warn_if_off_centre(np.fft.ifftshift(mean), np.ones(2, complex))


def _of_a_whole_scan(scan: pp.Scan, options: argparse.Namespace) -> Iterator[tuple[str, str]]:
    yield from _found(scan := reframed(scan, options))
    try:
        field = field_of(scan, options)
        yield "Field", f"{field.name}: {field.reason}"
        yield "Object's pixel", _sides(field.pixel)
    except UndecidedError as error:
        field = None
        yield "Field", f"undecided. {error}"
    for text in _suspicions(scan, field):
        warnings.warn(text, stacklevel=1)


def _of_a_scan(source: Source, options: argparse.Namespace) -> Iterator[tuple[str, str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        found = found_in(source, options)
        if isinstance(found, Found) and found.missing:
            rows = list(_found(found))
        else:
            rows = list(
                _of_a_whole_scan(found.scan() if isinstance(found, Found) else found, options)
            )
    yield from rows
    yield from (
        ("Suspicious", text) for text in [in_flags(str(w.message)) for w in caught] or ["nothing"]
    )


def of_a_result(result: pp.Result) -> Iterator[tuple[str, str]]:
    """What a run has found."""
    yield "Image", " x ".join(map(str, result.x.shape))
    if result.pixel_size is not None:
        yield "Object's pixel", _sides(result.pixel_size)
    yield "Iterations", str(result.iiter)
    yield "Deviance", f"{result.deviance:.3g}, where noise would leave {result.expected:.3g}"
    yield "Refined", ", ".join(result.refined) or "nothing of the instrument"
    yield "Outcome", in_flags(result.message)


def as_table(rows: Iterator[tuple[str, str]]) -> str:
    """One line for each row."""
    return "\n".join(f"{name:16}{text}" for name, text in rows)


def describe(source: Source, options: argparse.Namespace) -> None:
    """Print what is in one file."""
    if is_a_result(path := Path(source.name)):
        print(as_table(of_a_result(pp.load(path))))
    else:
        print(as_table(_of_a_scan(source, options)))
