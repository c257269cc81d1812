"""Frames in image files: TIFF through tifffile, and CBF and EDF through FabIO. All are lazy."""

import itertools
import math
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.arrays import Array, Index, Shape

TIFF_SUFFIXES, FABIO_SUFFIXES = (".tif", ".tiff", ".btf"), (".cbf", ".edf")


class OneByOne:
    """A stack whose frames ``read`` gives, each by its number. The first sets shape and type."""

    def __init__(
        self, read: Callable[[int], Array], count: int, name_of: Callable[[int], str]
    ) -> None:
        self._read, self._name_of, first = read, name_of, read(0)
        self.shape: Shape = (count, *first.shape)
        self.dtype = first.dtype.newbyteorder("=")

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self[slice(None),]

    def __getitem__(self, index: Index) -> Array:
        frames = [self._checked(number)[*index[1:]] for number in range(self.shape[0])[index[0]]]
        return np.array(frames, self.dtype)

    def _checked(self, number: int) -> Array:
        frame = self._read(number)
        if frame.shape != self.shape[1:] or not np.can_cast(frame.dtype, self.dtype):
            raise ValueError(
                f"{self._name_of(number)} holds {frame.dtype} of shape {frame.shape}, but "
                f"{self._name_of(0)} holds {self.dtype} of shape {self.shape[1:]}."
            )
        return frame


class Joined:
    """Stacks with three axes, one after another."""

    def __init__(self, parts: Sequence[Any], names: Sequence[str]) -> None:
        self.parts, first = parts, parts[0]
        for part, name in zip(parts, names, strict=True):
            if len(part.shape) != 3 or part.shape[1:] != first.shape[1:]:
                raise ValueError(f"{name} has shape {part.shape}, but {names[0]} {first.shape}.")
        self._edges = [0, *itertools.accumulate(part.shape[0] for part in parts)]
        self.shape: Shape = (self._edges[-1], *first.shape[1:])
        self.dtype = np.result_type(*(part.dtype for part in parts))

    @property
    def pieces(self) -> list[Any]:
        """Its parts, and those of any part that is joined itself."""
        return [
            p for part in self.parts for p in (part.pieces if isinstance(part, Joined) else [part])
        ]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self[slice(None),]

    def __getitem__(self, index: Index) -> Array:
        start, stop, _ = index[0].indices(self.shape[0])
        pieces = [
            part[slice(max(start - first, 0), min(stop, last) - first), *index[1:]]
            for part, (first, last) in zip(self.parts, itertools.pairwise(self._edges), strict=True)
            if first < stop and start < last
        ]
        return np.concatenate(pieces, dtype=self.dtype)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Decoders raise errors of many kinds, and none says which of a thousand files it was."""
    try:
        yield
    except (FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as error:
        if "imagecodecs" in str(error):
            raise ValueError(
                f'{path} is compressed in a way that needs imagecodecs, from the extra "images".'
            ) from error
        raise ValueError(f"{path} is truncated or damaged: {error}") from error


def _require_grey(path: Path, page: Any) -> None:
    if page.axes.endswith("S"):
        raise ValueError(f"{path} is a colour picture, and frames hold one count in each pixel.")


def tiff_stack(path: Path) -> Any:
    """All the frames in one file, with three axes."""
    import tifffile

    with _naming(path):
        file = tifffile.TiffFile(path)
    try:
        with _naming(path):
            first, count = file.pages.first, len(file.pages)
            series = file.series[0] if first.is_shaped or first.is_imagej else None
        _require_grey(path, first)
        with _naming(path):
            # Large stacks for ImageJ have one page, and all the other frames follow it.
            is_whole = series is not None and len(file.series) == 1
            if is_whole and series and series.dataoffset is not None:
                dtype = np.dtype(series.dtype).newbyteorder(file.byteorder)
                shape = (math.prod(series.shape[:-2]), *series.shape[-2:])
                values: Any = np.memmap(path, dtype, "r", series.dataoffset, shape)
            elif count == 1:
                values = first.asarray().reshape(-1, *first.shape[-2:])
            else:
                values = None
    except BaseException:
        file.close()
        raise
    if values is not None:
        file.close()
        return values
    lock = threading.Lock()

    def read(number: int) -> Array:
        with lock, _naming(path):
            return file.pages[number].asarray()

    weakref.finalize(read, file.close)
    return OneByOne(read, count, lambda number: f"page {number} of {path}")


def fabio_stack(path: Path) -> Array:
    """All the frames in a CBF or EDF file."""
    try:
        import fabio
    except ImportError:
        raise ValueError(f'{path} needs FabIO, which is the extra "images".') from None

    with _naming(path), fabio.open(str(path)) as image:
        if image.nframes == 1:
            frames = [np.array(image.data)]
        else:
            frames = [np.array(frame.data) for frame in image.frames()]
        if getattr(image, "incomplete_file", False) or frames[0].ndim != 2:
            raise ValueError("it holds no whole frame")
        return np.array(frames)
