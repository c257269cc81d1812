"""A result as a picture for other programs: a NeXus group, a TIFF for ImageJ, or a PNG."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array
from .archive import Labelled, has_content, replace_with, require_writable

CREATOR = "pylops-pdmm"
#: A PNG or a TIFF names the program that wrote it within so many bytes.
_HEADER = 2048
#: The signal of a real sample, which has no magnitude or phase.
SAMPLE = "sample"


class Picture(NamedTuple):
    """An image, and where it lies."""

    x: Array
    #: In metres, if it is known.
    pixel_size: Any
    #: The coordinates of the first pixel, in pixels.
    corner: Array
    #: ``"magnitude"`` or ``"phase"``, whichever a viewer should show first, or else `SAMPLE`.
    signal: str


def axes_of(picture: Picture) -> list[Array]:
    """The coordinates of the rows and of the columns of x, in metres."""
    axes = zip(
        np.broadcast_to(picture.pixel_size, 2), picture.corner, picture.x.shape[-2:], strict=True
    )
    return [step * (first + np.arange(n)) for step, first, n in axes]


def nexus_picture(picture: Picture) -> Labelled:
    """The NeXus group that viewers show."""
    x = picture.x
    data: dict[str, Any] = {"magnitude": np.abs(x).astype(np.float32)}
    if x.dtype.kind == "c":
        data["phase"] = Labelled(np.angle(x).astype(np.float32), {"units": "rad"})
    signal = picture.signal
    attributes: dict[str, Any] = {"NX_class": "NXdata", "signal": signal}
    if len(data) > 1:
        attributes["auxiliary_signals"] = [name for name in data if name != signal]
    if x.ndim > 1:
        attributes["interpretation"] = "image"
    if x.ndim > 1 and picture.pixel_size is not None:
        for name, coordinates in zip("yx", axes_of(picture), strict=True):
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


def export(picture: Picture, draw: Callable[[], Any], path: Path, writes: bool) -> None:
    """See `Result.export`. ``draw`` makes the figure for a PNG. Only one rank ``writes``."""
    if path.suffix.lower() not in (".tif", ".tiff", ".png"):
        raise ValueError(f"A picture's name must end in .tif, .tiff or .png, got {path}.")
    if picture.x.ndim not in (2, 3):
        name = "c" if picture.signal == SAMPLE else "x"
        raise ValueError(f"{name} has shape {picture.x.shape}; a picture needs two axes, or three.")
    if not writes:
        return
    require_free_for_a_picture(path)
    buffer = io.BytesIO()
    if path.suffix.lower() == ".png":
        draw().savefig(buffer, format="png", dpi=110, metadata={"Software": CREATOR})
    else:
        _tiff(picture, buffer)
    replace_with(path, buffer.getbuffer())


def figure_of_a_sample(picture: Picture) -> Any:
    """The sample or, of a volume, the middle slice along each axis."""
    from matplotlib.figure import Figure

    c = picture.x
    slices = [c] if c.ndim == 2 else [c.take(n // 2, axis) for axis, n in enumerate(c.shape)]
    figure = Figure(figsize=(1 + 4.4 * len(slices), 4.6), layout="constrained")
    axes = figure.subplots(1, len(slices), squeeze=False)[0]
    for number, (ax, image) in enumerate(zip(axes, slices, strict=True)):
        shown = ax.imshow(image, cmap="gray", vmin=c.min(), vmax=c.max())
        ax.set_title("c" if c.ndim == 2 else f"c, in the middle of axis {number}")
    figure.colorbar(shown, ax=axes)
    return figure


def _tiff(picture: Picture, buffer: io.BytesIO) -> None:
    import tifffile

    x = picture.x
    about: dict[str, Any] = {"axes": "ZYX"[-x.ndim :]}
    pictures = x.astype(np.float32) if picture.signal == SAMPLE else None
    if pictures is None:
        pictures = np.array([np.abs(x), np.angle(x)], np.float32)
        about = {"axes": "CYX" if x.ndim == 2 else "TZYX", "mode": "grayscale"}
        about["Labels"] = [
            name for name in ("magnitude", "phase") for _ in np.ndindex(x.shape[:-2])
        ]
        if x.ndim == 2:  # Without these, ImageJ shows both channels on the scale of the first.
            about["Ranges"] = tuple(float(end(p)) for p in pictures for end in (np.min, np.max))
    resolution = None
    if picture.pixel_size is not None:
        height, width = 1e6 * np.broadcast_to(picture.pixel_size, 2)
        resolution, (down, across) = (1 / width, 1 / height), axes_of(picture)
        # ImageJ wants the pixel at which a coordinate is zero.
        about |= {
            "unit": "um",
            "xorigin": -1e6 * across[0] / width,
            "yorigin": -1e6 * down[0] / height,
        }
        if picture.signal == SAMPLE and x.ndim == 3:
            about["spacing"] = width
    tifffile.imwrite(
        buffer, pictures, imagej=True, resolution=resolution, metadata=about, software=CREATOR
    )
