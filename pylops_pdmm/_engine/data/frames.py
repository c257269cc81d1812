"""The frames of a scan, as a lazy array: some of a stack, cut down or converted as they are read.

A solver reads every frame once in each pass. Where that takes far more work than the result is
worth, as with a small crop of a large compressed frame, what has been read is kept in a temporary
file. So neither the memory nor the time of a pass depends on what was cut away.
"""

import copy
import itertools
import math
import tempfile
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, Self

import numpy as np

from ..._core.arrays import CHUNK, Array, Index, spans
from ..machine.hdf5 import is_dataset
from .detector import Detector
from .stored import in_blocks

#: The values that are read from a stack at once, before they are cut down.
_READ_AT_ONCE = 16 * CHUNK


class _Kept:
    """Frames in a temporary file, by their numbers. If the disk is full, no more are kept."""

    def __init__(self, count: int) -> None:
        self._is_there, self._lock = np.zeros(count, bool), threading.Lock()
        self._file: IO[bytes] | None = None

    def read(self, run: slice, frames: Array) -> bool:
        """Fill ``frames``, if all of this ``run`` have been kept."""
        if self._file is None or not self._is_there[run].all():
            return False
        with self._lock:
            self._file.seek(run.start * frames[0].nbytes)
            return self._file.readinto(frames) == frames.nbytes  # type: ignore[attr-defined]

    def write(self, run: slice, frames: Array) -> None:
        """Keep the ``frames`` of this ``run``."""
        with self._lock, suppress(OSError):
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._file.seek(run.start * frames[0].nbytes)
            self._is_there[run] = self._file.write(frames.data) == frames.nbytes


class Frames:
    """Some frames of a stack with one or two leading axes, as a lazy array with one.

    Parameters
    ----------
    source
        The stack. Its other attributes, such as a dataset's ``file``, are passed on.
    chosen
        The numbers of the frames. By default all.
    window
        The rows and the columns that are read of each.
    convert
        Applied to each block that is read.
    keeps
        Whether to keep what has been read.
    """

    ndim, chunks = 3, None
    #: How the frames were made from photons. A solver that is given no other uses it.
    detector: Detector | None = None
    _kept: _Kept | None

    def __init__(
        self,
        source: Any,
        chosen: Array | None = None,
        *,
        window: Index = (),
        convert: Callable[[Array], Array] | None = None,
        keeps: bool = False,
    ) -> None:
        *leading, rows, columns = source.shape
        count = math.prod(leading)
        self._source, self._window, self._convert = source, window, convert
        if isinstance(source, Frames):  # Only the outermost keeps its frames.
            self._stack: Any = source._changed(_kept=None if keeps else source._kept)
        else:
            self._stack = in_blocks(source, "y").reshape((count, rows, columns))
        self._chosen = np.arange(count) if chosen is None else chosen
        self._kept = _Kept(count) if keeps else None
        empty = np.zeros((0, rows, columns), source.dtype)[:, *window]
        empty = empty if convert is None else convert(empty)
        self.dtype, self._frame = empty.dtype.newbyteorder("="), empty.shape[1:]

    @property
    def shape(self) -> tuple[int, ...]:
        """The frames, their rows and their columns."""
        return (len(self._chosen), *self._frame)

    @property
    def size(self) -> int:
        """The values in all."""
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        """What they would take in memory."""
        return self.size * self.dtype.itemsize

    def _changed(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def through(self, detector: Detector | None) -> Self:
        """The same frames, carrying this detector."""
        return self._changed(detector=detector)

    def selected(self, numbers: Array) -> Self:
        """Some of these frames."""
        return self._changed(_chosen=self._chosen[numbers])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not is_dataset(self._source):
            raise AttributeError(name)
        return getattr(self._source, name)

    def __len__(self) -> int:
        return len(self._chosen)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self[:]

    def _read(self, run: slice, frames: Array) -> None:
        if self._kept is not None and self._kept.read(run, frames):
            return
        for part in spans(len(frames), _READ_AT_ONCE // math.prod(self._stack.shape[1:])):
            block = self._stack[slice(run.start + part.start, run.start + part.stop), *self._window]
            frames[part] = block if self._convert is None else self._convert(block)
        if self._kept is not None:
            self._kept.write(run, frames)

    def __getitem__(self, index: Any) -> Array:
        first, *rest = (index if isinstance(index, tuple) else (index,)) or (slice(None),)
        if first is Ellipsis:
            return self[:][index]
        numbers = np.ravel(chosen := self._chosen[first])
        frames = np.empty((len(numbers), *self._frame), self.dtype)
        edges = [0, *np.flatnonzero(np.diff(numbers) != 1) + 1, len(numbers)]
        for start, stop in itertools.pairwise(edges) if len(numbers) else ():
            self._read(slice(int(numbers[start]), int(numbers[stop - 1]) + 1), frames[start:stop])
        return frames[slice(None) if np.ndim(chosen) else 0, *rest]


def as_frames(stack: Any) -> Frames:
    """``stack``, as `Frames` if it is not that already."""
    return stack if isinstance(stack, Frames) else Frames(stack)
