"""A result as a picture for other programs: a NeXus group, a TIFF for ImageJ, or a PNG."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.arrays import Array
from . import figures
from .archive import Labelled, has_content, replace_with, require_writable
from .result import BlindResult, Result

CREATOR = "pylops-pdmm"
#: A PNG or a TIFF names the program that wrote it within so many bytes.
_HEADER = 2048


def axes_of(result: Result) -> list[Array]:
    """The coordinates of the rows and of the columns of x, in metres.

    In a scan they are the stage's: a frame's position is where the middle of its probe lies.
    """
    pixel, corner = np.broadcast_to(result.pixel_size, 2), np.zeros(2)
    own = getattr(getattr(result.Op, "_blocks", None), "settings", {})
    settings = result._call.settings if result._call and result._call.settings else own
    if "origin" in settings:
        corner = settings["origin"]
        if isinstance(result, BlindResult) and "centred" in settings:  # The window may have grown.
            corner = np.mean(result.positions - settings["positions"], axis=0)
        corner = corner - np.array(settings["probe"].shape[-2:]) // 2
    sizes = result.x.shape[-2:]
    return [
        step * (first + np.arange(n)) for step, first, n in zip(pixel, corner, sizes, strict=True)
    ]


def nexus_picture(result: Result) -> Labelled:
    """The NeXus group that viewers show."""
    x = np.asarray(result.x)
    data: dict[str, Any] = {"magnitude": np.abs(x).astype(np.float32)}
    if x.dtype.kind == "c":
        data["phase"] = Labelled(np.angle(x).astype(np.float32), {"units": "rad"})
    signal = "phase" if isinstance(result, BlindResult) else "magnitude"
    attributes: dict[str, Any] = {"NX_class": "NXdata", "signal": signal}
    if len(data) > 1:
        attributes["auxiliary_signals"] = [name for name in data if name != signal]
    if x.ndim > 1:
        attributes["interpretation"] = "image"
    if x.ndim > 1 and result.pixel_size is not None:
        for name, coordinates in zip("yx", axes_of(result), strict=True):
            data[name] = Labelled(coordinates, {"units": "m"})
        attributes["axes"] = ["."] * (x.ndim - 2) + ["y", "x"]
    return Labelled(data, attributes)


def require_free_for_a_picture(path: Path) -> None:
    """Raise unless ``path`` can be written, and holds nothing or an earlier picture of ours."""
    require_writable(path)
    if has_content(path):
        with path.open("rb") as file:
            if _signature(path) not in file.read(_HEADER):
                raise ValueError(f"{path} was not drawn by {CREATOR}, so it is left alone.")


def _signature(path: Path) -> bytes:
    return (
        f"Software\0{CREATOR}".encode()
        if path.suffix.lower() == ".png"
        else f"{CREATOR}\0".encode()
    )


def export(result: Result, path: Path) -> None:
    """See `Result.export`."""
    writers = {".tif": _tiff, ".tiff": _tiff, ".png": _png}
    if (write := writers.get(path.suffix.lower())) is None:
        raise ValueError(f"A picture's name must end in .tif, .tiff or .png, got {path}.")
    if result.x.ndim not in (2, 3):
        raise ValueError(f"x has shape {result.x.shape}, and a picture needs two axes, or three.")
    if result._call is not None and not result._call.writes:
        return
    require_free_for_a_picture(path)
    write(result, buffer := io.BytesIO())
    replace_with(path, buffer.getbuffer())


def _tiff(result: Result, buffer: io.BytesIO) -> None:
    import tifffile

    x = result.x
    about: dict[str, Any] = {"axes": "CYX" if x.ndim == 2 else "TZYX", "mode": "grayscale"}
    about["Labels"] = [name for name in ("magnitude", "phase") for _ in np.ndindex(x.shape[:-2])]
    resolution = None
    if result.pixel_size is not None:
        height, width = 1e6 * np.broadcast_to(result.pixel_size, 2)
        resolution, (down, across) = (1 / width, 1 / height), axes_of(result)
        # ImageJ wants the pixel at which a coordinate is zero.
        about |= {
            "unit": "um",
            "xorigin": -1e6 * across[0] / width,
            "yorigin": -1e6 * down[0] / height,
        }
    pictures = np.array([np.abs(x), np.angle(x)], np.float32)
    tifffile.imwrite(
        buffer, pictures, imagej=True, resolution=resolution, metadata=about, software=CREATOR
    )


def _png(result: Result, buffer: io.BytesIO) -> None:
    from matplotlib.figure import Figure

    if isinstance(result, BlindResult):
        figure = Figure(figsize=(12, 8.2 if result.x.ndim == 2 else 11.5), layout="constrained")
        figures.scan(result, figure)
    else:
        figure = Figure(figsize=(11, 4.6), layout="constrained")
        left, right = figure.subplots(1, 2)
        figures.magnitude(result, left).set_title("Magnitude")
        figures.phase(result, right).set_title("Phase")
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": CREATOR})
