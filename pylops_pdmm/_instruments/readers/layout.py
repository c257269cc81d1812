"""Where a file keeps the description of its instrument: as CXI has it, or as NeXus does."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import h5py

from ..._engine.machine import checks
from .fields import Field, find, member, text_of

CXI_DETECTOR = "entry_1/instrument_1/detector_1"
#: The beam comes first. Where there is one, the source's energy is that of the storage ring.
_CXI_BEAMS = (
    "entry_1/instrument_1/beam_1",
    "entry_1/sample_1/beam_1",
    "entry_1/instrument_1/source_1",
)
_CXI_TRANSLATIONS = (
    "entry_1/sample_1/geometry_1/translation",
    "entry_1/data_1/translation",
    f"{CXI_DETECTOR}/translation",
)
#: The deepest that NeXus puts a detector or a beam, as in ``entry/instrument/detector``.
_DEPTH = 3
#: An Eiger's master file links to its data files under names like this.
EIGER_LINK = re.compile(r"data_\d{6}")
#: The names of detectors that record no images.
_NO_CAMERA = re.compile(r"(?i)fluo|xrf|mca|diode|ion_?ch|monitor|vortex|xspress")


class Layout(NamedTuple):
    """The groups of one file. Frames that come from anywhere else have none."""

    file: Any = None
    detector: str = ""
    beams: tuple[str, ...] = ()
    translations: tuple[str, ...] = ()

    @property
    def is_cxi(self) -> bool:
        """Whether its fields have the meanings that the CXI specification gives them."""
        return self.detector == CXI_DETECTOR

    def of_the_detector(self, *names: str) -> Field | None:
        """The first of these fields that the detector has."""
        paths = (f"{self.detector}/{name}" for name in names if self.detector)
        return find(self.file, *paths)


def is_cxi(file: Any) -> bool:
    """Whether ``file`` is laid out as CXI, be that whole or not."""
    return "cxi_version" in file or any(
        member(file, f"entry_1/{name}") is not None for name in ("instrument_1", "data_1")
    )


def cxi_layout(file: Any) -> Layout:
    """That of the CXI specification, and of NeXus' NXcxi_ptycho."""
    return Layout(file, CXI_DETECTOR, _CXI_BEAMS, _CXI_TRANSLATIONS)


def groups_in(group: Any, path: str = "", depth: int = _DEPTH) -> Iterator[tuple[str, Any]]:
    """Those near the root, with their paths. They may lie in other files."""
    for name in group if depth else ():
        if not EIGER_LINK.fullmatch(name) and isinstance(inner := member(group, name), h5py.Group):
            yield path + name, inner
            yield from groups_in(inner, f"{path}{name}/", depth - 1)


def _may_have_recorded(path: str, detector: Any, frames: Any) -> bool:
    """Whether nothing says that these ``frames`` are another detector's."""
    images = [member(detector, name) for name in ("data", "pixel_mask")]
    if shapes := [image.shape or () for image in images if isinstance(image, h5py.Dataset)]:
        return shapes[0][-2:] == frames.shape[-2:]
    kind = member(detector, "layout")
    is_no_camera = isinstance(kind, h5py.Dataset) and re.search("point|linear", str(kind[()]))
    return not (is_no_camera or _NO_CAMERA.search(path.rpartition("/")[2]))


def _detector_of(detectors: dict[str, Any], frames: Any) -> str:
    """The path of the one that recorded the ``frames``, or nothing."""
    own = [path for path, group in detectors.items() if member(group, "data") == frames]
    if own:
        return own[0]
    paths = {
        group: path for path, group in detectors.items() if _may_have_recorded(path, group, frames)
    }
    if len(paths) > 1:
        checks.warn(
            f"The frames may be those of {' or of '.join(paths.values())}, so nothing is read of "
            "either. Name that detector's data, as in FILE::DETECTOR/data."
        )
    return next(iter(paths.values())) if len(paths) == 1 else ""


def layout_of(file: Any, name: str, frames: Any) -> Layout:
    """That of any file, whose ``frames`` are at ``name``. Other entries are other scans."""
    if is_cxi(file):
        if name.startswith("entry_1/") or frames == member(file, f"{CXI_DETECTOR}/data"):
            return cxi_layout(file)
        if name.startswith("entry_"):
            return Layout()
    groups = dict(groups_in(file))
    entry = name.partition("/")[0] + "/"
    groups = {path: group for path, group in groups.items() if path.startswith(entry)}

    def of_class(kind: str) -> list[str]:
        return [
            path
            for path, group in groups.items()
            if (text_of(group, "NX_class") or "NX" + path.rpartition("/")[2]) == f"NX{kind}"
        ]

    detector = _detector_of({path: groups[path] for path in of_class("detector")}, frames)
    beams = (*of_class("beam"), *of_class("monochromator"))
    return Layout(file, detector, beams)
