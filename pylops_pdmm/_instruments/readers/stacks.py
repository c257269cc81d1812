"""From an array, or from the name of a file or of many, to a stack of frames that stays on disk."""

import glob
import math
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from ..._core.arrays import Array, Shape
from ..._engine.machine import checks
from ..._engine.machine.hdf5 import Written, is_dataset, recorded
from .fields import MOST_FRAMES, Field, find, member, need, opened, text_of
from .images import FABIO_SUFFIXES, TIFF_SUFFIXES, Joined, OneByOne, fabio_stack, tiff_stack
from .layout import CXI_DETECTOR, EIGER_LINK, Layout, cxi_layout, groups_in, is_cxi, layout_of

#: By the CXI specification the first is for analysis, and the second what the detector recorded.
_FOR_ANALYSIS, _RAW = "entry_1/data_1/data", f"{CXI_DETECTOR}/data"
#: Where an Eiger's master file links to its data files.
_EIGER_GROUP = "entry/data"
#: In NeXus' ``image_key``: a frame of the sample, and one without light.
EXPOSURE, DARK = 0, 2
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".cxi", ".emd", ".hspy")


class Stack(NamedTuple):
    """Frames as they were stored, along one or two leading axes."""

    values: Any
    #: What messages call it.
    name: str
    layout: Layout = Layout()
    #: Whether the dark frame and the gain in its file apply to it.
    is_raw: bool = True
    #: Whether it takes far longer to read than a plain file of its values would.
    is_slow: bool = False
    #: Of a series of files, each of which describes itself. With one frame in each, only the ends.
    parts: tuple["Stack", ...] = ()

    @property
    def shape(self) -> Shape:
        """That of the values."""
        return tuple(self.values.shape)

    @property
    def frames(self) -> int:
        """How many it has."""
        return math.prod(self.shape[:-2])

    @property
    def keys(self) -> Array:
        """NeXus' ``image_key`` for each frame."""
        if self.parts and sum(part.frames for part in self.parts) == self.frames:
            return np.concatenate([part.keys for part in self.parts])
        field = None if self.parts else self.layout.of_the_detector("image_key")
        if field is None:
            return np.full(self.frames, EXPOSURE)
        if field.dataset.size < self.frames or field.dataset.size > MOST_FRAMES:
            raise ValueError(
                f"{field.name} has {field.dataset.size} keys for {self.frames} frames."
            )
        return field.numbers().ravel()[: self.frames]

    @property
    def exposures(self) -> int:
        """How many frames show the sample, and are no dark frames or flat fields."""
        return int(np.count_nonzero(self.keys == EXPOSURE))

    def written(self) -> Written:
        """Which frames, in a flat list, and which pixels were ever written."""
        parts = self.values.pieces if isinstance(self.values, Joined) else [self.values]
        surveys = [
            recorded(part) if is_dataset(part) else Written(np.ones(part.shape[:-2], bool))
            for part in parts
        ]
        gaps = [survey.pixels for survey in surveys if survey.pixels is not None]
        frames = np.concatenate([survey.frames.ravel() for survey in surveys])
        return Written(frames, np.all(gaps, axis=0) if gaps else None)


def is_path(source: Any) -> bool:
    """Whether ``source`` names a file, and is not the data themselves."""
    return isinstance(source, str | os.PathLike)


def split_source(source: str | os.PathLike[str]) -> tuple[Path, str]:
    """The file of ``"file.h5::/entry/data"``, and the name in it, which may be empty."""
    file, mark, name = os.fspath(source).rpartition("::")
    is_plain = not mark or os.path.exists(source)
    return Path(source if is_plain else file).expanduser(), "" if is_plain else name.strip("/ ")


def in_natural_order(paths: list[Path]) -> list[Path]:
    """Sorted so that ``frame_2`` comes before ``frame_10``."""

    def key(path: Path) -> list[Any]:
        return [int(t) if k % 2 else t for k, t in enumerate(re.split(r"([0-9]+)", str(path)))]

    return sorted(paths, key=key)


def files_of(path: Path) -> list[Path]:
    """The file at ``path``, or else all that match it as a pattern."""
    if path.is_dir():
        raise IsADirectoryError(
            f"{path} is a folder. Name its frames by a pattern, like {path / '*.tif'}."
        )
    if path.exists():
        return [path]
    folder = glob.escape(str(path.parent)) if path.parent.is_dir() else str(path.parent)
    # Brackets are text if any file has them, and otherwise list the characters that may stand
    # there.
    for pattern in (str(path).replace("[", "[[]"), os.path.join(folder, path.name)):
        if found := [Path(name) for name in glob.glob(pattern)]:
            return in_natural_order(found)
    raise FileNotFoundError(f"There is no file {path}.")


def is_hdf5(path: Path) -> bool:
    """Whether it is such a file, or is named like one, and so is damaged if it is not."""
    return path.suffix.lower() in HDF5_SUFFIXES or h5py.is_hdf5(path)


@contextmanager
def opened_stack(source: Any, name: str, axes: tuple[int, ...] = (3, 4)) -> Iterator[Stack]:
    """The stack of the argument ``name``. An error that is raised meanwhile names any HDF5 file.

    Of a file with many arrays, the only one with such a number of ``axes`` is taken.
    """
    is_list = isinstance(source, list | tuple) and len(source) and all(map(is_path, source))
    if not (is_list or is_path(source)):
        is_array = hasattr(source, "shape") and isinstance(getattr(source, "dtype", None), np.dtype)
        values: Any = source if is_array else checks.numeric(source, name, real=True)
        if is_dataset(values):
            Field(name := values.name, values).require_frames_within_limits()
        yield _checked(Stack(values, name))
        return
    pairs = [split_source(item) for item in (source if is_list else [source])]
    paths, inner = [path for pattern, _ in pairs for path in files_of(pattern)], pairs[0][1]
    with ExitStack() as files:
        if not is_hdf5(paths[0]):
            stack = _of_other_files(paths, inner, axes, str(pairs[0][0]))
        elif len(paths) == 1:
            stack = _of_hdf5(files.enter_context(opened(paths[0])), inner, axes)
        else:
            stack = _of_a_series(paths, inner, str(pairs[0][0]))
        yield _checked(stack)


def _of_a_series(paths: list[Path], inner: str, name: str) -> Stack:
    """Several HDF5 files, with a stack in each or with one frame."""

    def part(path: Path) -> Stack:
        with opened(path) as file:
            has_a_stack = (
                inner or is_cxi(file) or any(len(s) > 2 for s in _shapes_in(file).values())
            )
            stack = _of_hdf5(file, inner, (3,) if has_a_stack else (2,))
        return stack._replace(name=f"{path}::{stack.name}")

    first = part(paths[0])
    if len(first.shape) > 2:
        parts = first, *map(part, paths[1:])
        values: Any = Joined([p.values for p in parts], list(map(str, paths)))
        return Stack(values, name, first.layout, first.is_raw, parts=parts)
    within = first.name.rpartition("::")[2]

    def read(number: int) -> Array:  # Thousands of files cannot all stay open.
        with opened(paths[number]) as file, file:
            return _within_limits(need(file, within)).dataset[()]

    values = OneByOne(read, len(paths), lambda number: str(paths[number]))
    return Stack(values, name, first.layout, is_slow=True, parts=(first, part(paths[-1])))


def _checked(stack: Stack) -> Stack:
    if stack.values.dtype.kind not in "biuf":
        raise ValueError(f"{stack.name} must hold real numbers, but holds {stack.values.dtype}.")
    if not 2 <= len(stack.shape) <= 4 or 0 in stack.shape:
        raise ValueError(f"{stack.name} has shape {stack.shape}, and holds no frames.")
    return stack


def _of_other_files(paths: list[Path], inner: str, axes: tuple[int, ...], name: str) -> Stack:
    first = _of_one_file(paths[0], inner, axes)
    if len(paths) == 1:
        return Stack(first, str(paths[0]), is_slow=isinstance(first, OneByOne))
    if math.prod(first.shape[:-2]) > 1:
        parts = [first, *(_of_one_file(path, inner, axes) for path in paths[1:])]
        return Stack(Joined(parts, list(map(str, paths))), name, is_slow=True)

    def read(number: int) -> Array:
        values = np.asarray(_of_one_file(paths[number], inner, (2, 3)))
        return values[0] if values.shape[:-2] == (1,) else values

    return Stack(OneByOne(read, len(paths), lambda number: str(paths[number])), name, is_slow=True)


def _of_one_file(path: Path, inner: str, axes: tuple[int, ...]) -> Any:
    suffix = path.suffix.lower()
    if inner and suffix != ".npz":
        raise ValueError(f"{path} holds one array, so there is no {inner} in it.")
    if suffix in TIFF_SUFFIXES:
        return tiff_stack(path)
    if suffix in FABIO_SUFFIXES:
        return fabio_stack(path)
    try:
        with path.open("rb") as file:
            if not zipfile.is_zipfile(file):
                return np.load(path, mmap_mode="r")
        with np.load(path) as content:
            arrays = {key: content[key] for key in content if inner in ("", key)}
    except (ValueError, EOFError, zipfile.BadZipFile):
        raise ValueError(
            f"{path} is damaged, or is none of HDF5, TIFF, CBF, EDF, npy and npz."
        ) from None
    try:
        return arrays[_the_only({key: np.shape(array) for key, array in arrays.items()}, axes)]
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _the_only(shapes: Mapping[str, Shape], axes: tuple[int, ...]) -> str:
    """The name of the only array with such a number of ``axes``."""
    names = [name for name, shape in shapes.items() if len(shape) in axes and min(shape[-2:]) > 1]
    if len(names) == 1:
        return names[0]
    kind = " or ".join(map(str, axes))
    if not names:
        raise ValueError(f"it holds no array with {kind} axes.")
    raise ValueError(
        f"its arrays with {kind} axes are {', '.join(names)}. Name one, as in FILE::{names[0]}."
    )


def _of_hdf5(file: Any, inner: str, axes: tuple[int, ...]) -> Stack:
    if not inner and 3 in axes and 2 not in axes and is_cxi(file):
        return cxi_stack(file)
    group = member(file, inner or _EIGER_GROUP)
    if isinstance(group, h5py.Group) and 2 not in axes:
        if links := sorted(filter(EIGER_LINK.fullmatch, group)):
            names = [f"{inner or _EIGER_GROUP}/{link}" for link in links]
            parts = [_within_limits(need(file, name)).dataset for name in names]
            return Stack(Joined(parts, names), names[0][:-7], layout_of(file, names[0], parts[0]))
        if inner:
            inner += "/" + (text_of(group, "signal") or "data")
    field = _within_limits(need(file, inner or _the_only(_shapes_in(file), axes)))
    return Stack(field.dataset, field.name, layout_of(file, field.name, field.dataset))


def _within_limits(field: Field) -> Field:
    field.require_frames_within_limits()
    return field


def _shapes_in(file: Any) -> dict[str, Shape]:
    """Those of all its datasets, also through links. One that has several names comes once."""
    names: list[str] = []
    file.id.links.visit(lambda name: names.append(name.decode()))
    names += [f"{path}/data" for path, group in groups_in(file) if group.file != file]
    found: dict[Any, str] = {}
    for name in names:
        if name.rpartition("/")[2] == "data":
            find(file, name)  # It raises if the frames lie in a file that is missing.
        if isinstance(node := member(file, name), h5py.Dataset) and node.shape:
            found.setdefault(node, name)
    shapes = {name: node.shape for node, name in found.items()}
    # Beside the frames, a file may hold stacks of dark frames, flat fields and masks.
    frames = {n: s for n, s in shapes.items() if not re.search("dark|flat|white|mask", n.lower())}
    return frames if any(len(shape) > 2 for shape in frames.values()) else shapes


def cxi_stack(file: Any) -> Stack:
    """The frames of a CXI file."""
    first = need(file, _FOR_ANALYSIS, _RAW)
    # Processed frames may be passed on without the raw ones that the file still links to.
    raw = find(file, _RAW) if file.get(_RAW) is not None else None
    stacks = [f for f in (first, raw) if f and len(f.shape) in (3, 4) and math.prod(f.shape)]
    if not stacks:
        raise ValueError(
            f"it holds no scan: {first.name} has shape {first.shape}, and is not a stack of frames "
            "with a translation for each."
        )
    frames = _within_limits(stacks[0])
    if not (is_raw := len(stacks) == 1 or _are_alike(*stacks)):
        checks.warn(
            f"{_FOR_ANALYSIS} differs from the raw frames in {_RAW}, and is the one that is read. "
            "The detector's dark frame, gain and saturation are not applied to it."
        )
    return Stack(frames.dataset, frames.name, cxi_layout(file), is_raw)


def _are_alike(first: Field, second: Field) -> bool:
    """Whether one is a link to the other or, as far as their first frames tell, a copy."""
    if first.dataset == second.dataset:
        return True
    index = (0,) * (len(first.shape) - 2)
    return first.shape == second.shape and np.array_equal(
        first.dataset[index], second.dataset[index], equal_nan=True
    )
