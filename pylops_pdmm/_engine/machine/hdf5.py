"""What an HDF5 dataset really holds.

HDF5 reads data that are not there as the dataset's fill value, and says nothing. That happens in a
chunk that was never written, and in a virtual dataset whose source is absent, is too short, or
cannot be opened. So a dataset is surveyed before it is read. A source that cannot be read is an
error. What was never written is reported, as whole frames and as gaps that all frames share.
"""

import errno
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array, Shape

#: A frame with this many values other than the fill value is not followed by a blank one by chance.
_PLAINLY_LIT = 50
#: The open files that are left to the rest of the program, beside the sources of a virtual dataset.
_SPARE_FILES = 256
#: Virtual datasets that are nested more deeply than this are taken to form a loop.
_DEEPEST = 8
#: The runs of frames that a message lists.
_LISTED = 4
LOCKED = "is locked by a program that has it open for writing. Wait for that, or close it"


class Written(NamedTuple):
    """Which values of a dataset were written: those that are in both of these."""

    #: True for each whole frame, in the shape of the leading axes.
    frames: Array
    #: True for each pixel that is in no gap, in the shape of a frame. None if there is no gap.
    pixels: Array | None = None


def is_dataset(value: Any) -> bool:
    """Whether ``value`` is an h5py dataset."""
    h5py = sys.modules.get("h5py")
    return h5py is not None and isinstance(value, h5py.Dataset)


def leading_axes(shape: Shape) -> int:
    """The axes that count the frames: all but the last two, and at least one."""
    return max(len(shape) - 2, min(len(shape), 1))


def survey(dataset: Any, depth: int = 0) -> Written:
    """What was written to ``dataset``. Raises if some of it lies in a file that cannot be read."""
    if dataset.is_virtual:
        return _survey_sources(dataset, depth)
    _require_raw_files(dataset)
    lead = leading_axes(dataset.shape)
    if dataset.chunks is None:
        allocated = bool(dataset.external or dataset.id.get_storage_size())
        return Written(np.full(dataset.shape[:lead], allocated))
    grid = [-(-size // step) for size, step in zip(dataset.shape, dataset.chunks, strict=True)]
    if dataset.id.get_num_chunks() == math.prod(grid):
        return Written(np.ones(dataset.shape[:lead], bool))
    tiles = np.zeros(grid[:lead], np.int64)
    for corner in _chunk_corners(dataset):
        tiles[tuple(np.floor_divide(corner, dataset.chunks)[:lead])] += 1
    owners = (np.arange(dataset.shape[a]) // dataset.chunks[a] for a in range(lead))
    return Written((tiles == math.prod(grid[lead:]))[np.ix_(*owners)])


def recorded(dataset: Any) -> Written:
    """As `survey`, for the frames of a detector.

    Where a scan ends inside a chunk, or in a dataset that has no chunks, the room for the other
    frames is in the file, and holds the fill value. So blank frames at the end do not count either.
    """
    written = survey(dataset)
    if dataset.ndim < 3:
        return written
    numbers = np.flatnonzero(written.frames)
    for blank, number in enumerate(numbers[::-1]):
        frame = dataset[np.unravel_index(number, written.frames.shape)]
        filled = np.isnan(frame) if np.isnan(dataset.fillvalue) else frame == dataset.fillvalue
        if lit := frame.size - np.count_nonzero(filled):
            if blank and lit >= _PLAINLY_LIT:
                written.frames.flat[numbers[-blank:]] = False
            break
    return written


def never_written(frames: Array, name: str) -> str:
    """A sentence that lists the frames that are False."""
    edges = np.flatnonzero(np.diff(np.r_[True, frames.ravel(), True])).reshape(-1, 2)
    runs = [f"{a}" if b == a + 1 else f"{a} to {b - 1}" for a, b in edges[:_LISTED].tolist()]
    listed = ", ".join(runs) + (", and more" if len(edges) > _LISTED else "")
    return (
        f"In {name}, {frames.size - np.count_nonzero(frames)} of {frames.size} frames were never "
        f"written (frames {listed}), as when a recording is aborted."
    )


def _chunk_corners(dataset: Any) -> list[Shape]:
    corners: list[Shape] = []
    if hasattr(dataset.id, "chunk_iter"):  # An older HDF5 has only the slow way below.
        dataset.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
        return corners
    count = dataset.id.get_num_chunks()
    return [dataset.id.get_chunk_info(number).chunk_offset for number in range(count)]


def _require_raw_files(dataset: Any) -> None:
    """HDF5 pads a raw external file that is too short with zeros."""
    left = dataset.nbytes
    prefix = os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
    for name, offset, size in dataset.external or ():
        needed, path = min(size, left), Path(prefix, name)
        if needed and not (path.is_file() and path.stat().st_size >= offset + needed):
            raise ValueError(f"{dataset.name} lies in the file {name}, which is missing or short.")
        left -= needed


def _survey_sources(dataset: Any, depth: int) -> Written:
    if depth > _DEEPEST:
        raise ValueError(f"{dataset.name} is a virtual dataset whose sources form a loop.")
    mappings, lead = dataset.virtual_sources(), leading_axes(dataset.shape)
    _make_room_for(len({mapping.file_name for mapping in mappings}))
    areas, pixels = np.zeros(dataset.shape[:lead], np.int64), np.zeros(dataset.shape[lead:], bool)
    for mapping in mappings:
        place = _selected(mapping.vspace, dataset.shape)
        for name, share in _files_of(mapping, place):
            with _source(dataset, name, mapping.dset_name) as source:
                whole = _whole_frames(source, mapping.src_space, share[:lead], depth)
            if all(map(len, share)):
                # HDF5 now opens the source, as we just could, and keeps it open from here on.
                dataset[tuple(int(indices[0]) for indices in share)]
                pixels[np.ix_(*share[lead:])] = True
                areas[np.ix_(*share[:lead])] += whole * math.prod(map(len, share[lead:]))
    return Written(areas >= max(np.count_nonzero(pixels), 1), None if pixels.all() else pixels)


def _selected(space: Any, shape: Shape) -> list[Array]:
    """The indices along each axis that a dataspace selects in an array of ``shape``."""
    from h5py import h5s

    if space.get_select_type() == h5s.SEL_ALL:
        return [np.arange(size) for size in shape]
    if space.get_select_type() == h5s.SEL_NONE:
        return [np.arange(0) for _ in shape]
    if not space.is_regular_hyperslab():
        return [np.arange(a, b + 1) for a, b in zip(*space.get_select_bounds(), strict=True)]
    axes = []
    for size, start, stride, count, block in zip(
        shape, *space.get_regular_hyperslab(), strict=True
    ):
        count = -(-(size - start) // stride) if count == h5s.UNLIMITED else count
        block = size - start if block == h5s.UNLIMITED else block
        axes.append(start + np.add.outer(stride * np.arange(count), np.arange(block)).ravel())
    return axes


def _files_of(mapping: Any, place: list[Array]) -> Iterator[tuple[str, list[Array]]]:
    """Each source file with its share of ``place``. A name with ``%b`` is one for each block."""
    name = mapping.file_name
    if "%b" not in name:
        yield name.replace("%%", "%"), place
        return
    block = mapping.vspace.get_regular_hyperslab()[3][0]
    for number, first in enumerate(range(0, len(place[0]), block)):
        yield name.replace("%b", str(number)), [place[0][first : first + block], *place[1:]]


def _whole_frames(source: Any, space: Any, frames: list[Array], depth: int) -> Array:
    """Which of the ``frames`` that are mapped to ``space`` in ``source`` were written there."""
    written, shape = survey(source, depth + 1).frames, [len(indices) for indices in frames]
    taken = _selected(space, source.shape)[: written.ndim]
    padded = np.pad(written, [(0, 1)] * written.ndim)  # What lies past the end was not written.
    found = padded[np.ix_(*map(np.minimum, taken, written.shape))]
    if found.size == math.prod(shape):
        return found.reshape(shape)
    if len(shape) == 1 and source.ndim == 3:  # The source has fewer frames than were planned.
        return np.append(found, np.zeros(shape, bool))[: shape[0]]
    return np.full(shape, found.all())


@contextmanager
def _source(dataset: Any, file_name: str, name: str) -> Iterator[Any]:
    """One source of a virtual dataset, sought where HDF5 seeks it."""
    import h5py

    place = f"{dataset.name} takes part of its data from {name} in the file {file_name}"
    try:
        file = dataset.file if file_name == "." else h5py.File(_located(dataset, file_name), "r")
    except OSError as error:
        if error.errno == errno.EMFILE:
            cause = "cannot be opened: too many files are open. Raise the limit with ulimit -n"
        elif error.errno == errno.EAGAIN:
            cause = LOCKED
        elif error.errno == errno.ENOENT:
            cause = f"is missing. Copy it beside {Path(dataset.file.filename).name}"
        else:
            cause = f"cannot be read: {error}"
        raise ValueError(f"{place}, which {cause}.") from error
    try:
        if not is_dataset(source := file.get(name)):
            raise ValueError(f"{place}, which has no such dataset.")
        yield source
    finally:
        if file_name != ".":
            file.close()


def _located(dataset: Any, file_name: str) -> Path:
    given, folder = Path(file_name), Path(dataset.file.filename).parent
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep)
    prefixes.append(os.fsdecode(dataset.id.get_access_plist().get_virtual_prefix()))
    folders = [Path(prefix.replace("${ORIGIN}", str(folder))) for prefix in prefixes if prefix]
    relative = given.name if given.is_absolute() else given
    folders += [folder, Path(), Path(dataset.file.filename).resolve().parent]  # Past any link.
    places = [given] * given.is_absolute() + [at / relative for at in folders]
    return next((place for place in places if place.is_file()), places[0])


def _make_room_for(files: int) -> None:
    """HDF5 holds every source open. Raise the soft limit on open files, if that allows too few."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < files + _SPARE_FILES:
            wanted = soft + files + _SPARE_FILES
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (min(wanted, hard) if hard >= 0 else wanted, hard)
            )
