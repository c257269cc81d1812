"""The fields of an HDF5 file that someone else wrote: found through their links, and read safely.

Nothing is read before its size has been checked, since a tiny file can declare any size.
"""

import errno
import importlib
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import h5py
import numpy as np

from ..._core.arrays import Array, Shape
from ..._engine.machine import checks
from ..._engine.machine.hdf5 import LOCKED, leading_axes, survey
from .units import Kind, factor_to

#: The largest scans have four million frames, the largest detectors 18 million pixels, and chunks
#: are a few megabytes. The limits on each leave room above that.
MOST_FRAMES, MOST_PIXELS, MOST_CHUNK_BYTES = 2**24, 2**26, 2**30
#: HDF5 itself follows at most this many links.
_MOST_LINKS = 16


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[Any]:
    """The file, for reading only. It stays open unless there is an error, which then names it."""
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")  # It registers the filters that detectors use.
    try:
        file = h5py.File(path, "r")
    except (FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except OSError as error:
        if error.errno == errno.EAGAIN:
            raise ValueError(f"{path} {LOCKED}.") from error
        if error.errno in (errno.ENOLCK, errno.ENOSYS):
            raise ValueError(
                f"{path} is on a file system without locks. Set HDF5_USE_FILE_LOCKING=FALSE."
            ) from error
        raise ValueError(
            f"{path} is truncated or damaged, or is not an HDF5 file: {error}"
        ) from error
    try:
        yield file
    except (OSError, ValueError) as error:
        file.close()
        verb = " is truncated or damaged" * isinstance(error, OSError)
        raise ValueError(f"{path}{verb}: {error}") from error


class Field:
    """A dataset, and the name under which it was found. A link may lead to any other."""

    def __init__(self, name: str, dataset: Any) -> None:
        self.name, self.dataset, self.shape = name, dataset, dataset.shape or ()
        if dataset.shape is None or dataset.dtype.kind not in "biuf":
            raise ValueError(f"{name} must hold real numbers, but holds {dataset.dtype}.")
        chunk = math.prod(dataset.chunks or (0,)) * dataset.dtype.itemsize
        if chunk > MOST_CHUNK_BYTES:
            raise ValueError(
                f"{name} has chunks of {chunk} bytes; the limit is {MOST_CHUNK_BYTES}."
            )
        self._require_filters()

    def require_frames_within_limits(self) -> None:
        """Raise if it declares more frames, or larger ones, than any instrument records."""
        lead = leading_axes(self.shape)
        if math.prod(self.shape[:lead]) > MOST_FRAMES or math.prod(self.shape[lead:]) > MOST_PIXELS:
            raise ValueError(
                f"{self.name} has shape {self.shape}. The limits are {MOST_FRAMES} frames, of "
                f"{MOST_PIXELS} pixels each."
            )

    def _require_filters(self) -> None:
        """Raise if it is compressed by a filter that is not installed."""
        settings = self.dataset.id.get_create_plist()
        for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                raise ValueError(
                    f"{self.name} needs the compression filter {code} {name.decode()!r}, "
                    "which is not installed. The package hdf5plugin has the common ones."
                )

    def numbers(self) -> Array:
        """All its values as floats, and NaN where none was written. Check its shape first."""
        written = survey(self.dataset).frames
        values = np.array(self.dataset[()], float)
        values[~written] = np.nan
        return values

    def for_each_frame(self, shape: Shape, kept: Array) -> Array:
        """Its value of this ``shape``, stored once or for every frame, along a new first axis."""
        count, own = len(kept), tuple(size for size in self.shape if size != 1)
        if own in (shape, shape[::-1]):
            values = self.numbers().reshape(1, *own)
        elif own in ((count, *shape), (count, *shape[::-1])):
            values = self.numbers().reshape(own)[kept]
        else:
            wanted = " x ".join(map(str, shape)) + " values" if shape else "one value"
            raise ValueError(
                f"{self.name} has shape {self.shape}, but must hold {wanted}, once or for each of "
                f"the {count} frames."
            )
        values = values if values.shape[1:] == shape else values.swapaxes(1, 2)
        return checks.finite(values, self.name)

    @property
    def unit(self) -> str:
        """Its ``units`` attribute, or nothing."""
        return text_of(self.dataset, "units") or text_of(self.dataset, "unit")

    def factor(self, kind: Kind, size: float) -> float:
        """What takes its values to SI units. Without a unit, their ``size`` must leave no doubt."""
        if self.unit:
            if (factor := factor_to(kind.si_unit, self.unit)) is None:
                raise ValueError(
                    f"{self.name} has the units {self.unit!r}, which are not known or cannot be "
                    f"converted to {kind.si_unit}."
                )
            if not kind.believable[0] <= size * factor <= kind.believable[1]:
                raise ValueError(f"{self.name} is {size:.6g} {self.unit}, which no instrument has.")
            return factor
        readings = kind.readings(size)
        start = f"{self.name} has no units, and {size:.6g} cannot be in {kind.si_unit}"
        if len(readings) != 1:
            doubt = f" It could be in {' or in '.join(readings)}." if readings else ""
            raise ValueError(f"{start}.{doubt} Give the dataset a units attribute.")
        ((unit, factor),) = readings.items()
        if unit != kind.si_unit:
            checks.warn(f"{start}. It is read as {size:.6g} {unit}.")
        return factor


def text_of(node: Any, attribute: str) -> str:
    """An attribute that is a text, in whatever form it was stored, or else nothing."""
    given = np.ravel(node.attrs.get(attribute, ""))
    text = given[0] if given.size and given.dtype.kind in "SUO" else ""
    if isinstance(text, bytes):
        with suppress(UnicodeDecodeError):
            return text.decode().strip()
        return text.decode("latin-1").strip()
    return text.strip() if isinstance(text, str) else ""


def find(file: Any, *names: str) -> Field | None:
    """The first of these fields that is there. A link that leads nowhere is an error."""
    for name in names:
        if (target := _dead_end(file, name)) is not None:
            raise ValueError(f"{name} is a broken link: it leads to {target}, which is not there.")
        if isinstance(found := member(file, name), h5py.Dataset):
            return Field(name, found)
    return None


def need(file: Any, *names: str) -> Field:
    """As `find`, for a field that must be there."""
    if (field := find(file, *names)) is None:
        raise ValueError(f"the field {' or '.join(names)} is missing.")
    return field


def member(group: Any, name: str) -> Any:
    """What ``name`` leads to, or None."""
    with suppress(KeyError, OSError, RuntimeError):  # The last is for a loop of links.
        return group[name]
    return None


def _dead_end(group: Any, name: str, followed: int = 0) -> str | None:
    """Where a broken link on the way to ``name`` points. None if there is no such link."""
    group = group.file if name.startswith("/") else group
    for part in filter(None, name.split("/")):
        if not isinstance(group, h5py.Group) or not group.id.links.exists(part.encode()):
            return None
        if (inner := member(group, part)) is None:
            link = group.get(part, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                return f"{link.path} in the file {link.filename}"
            if not isinstance(link, h5py.SoftLink):
                raise ValueError(f"{name} is damaged.")
            further = _dead_end(group, link.path, followed + 1) if followed < _MOST_LINKS else None
            return further or link.path
        group = inner
    return None
