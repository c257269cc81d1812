"""Arrays that stay where they are, such as h5py's, zarr's and dask's, and are read in blocks.

Such an array is unpacked or computed a chunk at a time, and a chunk may span many frames. So it is
read in *slabs*, which are runs of whole chunks along the first axis, and the slabs that the threads
are working in are kept. Each chunk is then unpacked once in a pass.
"""

import copy
import math
import tempfile
import threading
from typing import Any, Self

import numpy as np

from ..._core.arrays import CHUNK, Array, Index, Shape
from ..devices.array import DeviceArray
from ..machine import checks
from ..machine.hdf5 import is_dataset
from ..machine.threads import thread_count

#: An array of up to this many bytes, if it has to be unpacked, is unpacked once and kept.
_UNPACKED_BYTES = 2**24
#: If one slab would take more bytes than this, the array is unpacked once, to a temporary file.
_LARGEST_SLAB = 2**28


def is_lazy(value: Any) -> bool:
    """Whether ``value`` is a large array of real numbers that is not NumPy's, and can be sliced."""
    if isinstance(value, np.ndarray | DeviceArray):
        return False
    checks.require_readable(value, "An array")
    if not isinstance(getattr(value, "dtype", None), np.dtype):
        return False
    shape = getattr(value, "shape", None) or ()
    if not hasattr(value, "__getitem__") or hasattr(value, "toarray"):  # A sparse array is not.
        return False
    return value.dtype.kind in "biuf" and math.prod(shape) > CHUNK


def in_blocks(value: Any, name: str) -> Any:
    """``value`` as an array of real numbers or, if it is to stay where it is, as `StoredValues`."""
    if isinstance(value, StoredValues):
        return value
    if is_lazy(value):
        packed = _chunk_edges(value) is not None
        if not packed or math.prod(value.shape) * value.dtype.itemsize > _UNPACKED_BYTES:
            return StoredValues(value)
    return checks.numeric(value, name, real=True)


def _chunk_edges(source: Any) -> list[Array] | None:
    """Where the chunks meet along each axis. None if any part can be read as cheaply as another."""
    chunks = getattr(source, "chunks", None)
    if not isinstance(chunks, tuple) or len(chunks) != len(source.shape):
        return None
    if is_dataset(source) and not source.id.get_create_plist().get_nfilters():
        return None
    return [
        np.r_[0, np.cumsum(lengths)] if np.ndim(lengths) else np.r_[0:size:lengths, size]
        for size, lengths in zip(source.shape, chunks, strict=True)
    ]


class _Rows:
    """Reads runs along the first axis of ``source`` that is longer than one."""

    def __init__(self, source: Any) -> None:
        self.source, self._lock = source, threading.Lock()
        self.axis = next(axis for axis, size in enumerate(source.shape) if size > 1)
        self.size = math.prod(source.shape[self.axis + 1 :])
        self._slabs: dict[int, Array] = {}
        self._readers = thread_count()
        self._edges: Array | None = None
        if (edges := _chunk_edges(source)) is not None:
            cuts = edges[self.axis]
            if np.diff(cuts).max() * self.size * source.dtype.itemsize > _LARGEST_SLAB:
                self.source = _unpacked_to_disk(source, edges)
            else:  # Small chunks are joined, since each read has a cost of its own.
                step = max(CHUNK // (self.size * int(np.diff(cuts).max())), 1)
                self._edges = np.r_[cuts[:-1:step], cuts[-1]]

    @property
    def is_direct(self) -> bool:
        """Whether a part of a row is read as cheaply as the whole."""
        return self._edges is None

    def part(self, index: Index) -> Array:
        """Any block, straight from the source."""
        try:
            return np.asarray(self.source[index])
        except OSError as error:
            name = getattr(self.source, "name", "The array")
            raise ValueError(f"{name} is truncated or damaged: {error}") from error

    def _read(self, start: int, stop: int) -> Array:
        return self.part((*[slice(None)] * self.axis, slice(start, stop))).reshape(-1, self.size)

    def between(self, start: int, stop: int) -> Array:
        """These rows, each flat. They must not be written to."""
        if self._edges is None:
            return self._read(start, stop)
        pieces = []
        while start < stop:
            number = int(np.searchsorted(self._edges, start, "right")) - 1
            first, last = self._edges[number : number + 2].tolist()
            pieces.append(self._slab(number, first, last)[start - first : stop - first])
            start = last
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def _slab(self, number: int, first: int, last: int) -> Array:
        with self._lock:
            slab = self._slabs.pop(number, None)
            if slab is None:
                while len(self._slabs) > self._readers:
                    del self._slabs[next(iter(self._slabs))]
                slab = self._read(first, last)
            self._slabs[number] = slab  # The last one in is the last to be dropped.
        return slab


def _unpacked_to_disk(source: Any, edges: list[Array]) -> Array:
    with tempfile.TemporaryFile() as file:
        values = np.memmap(file, source.dtype, "w+", shape=tuple(source.shape))
    for numbers in np.ndindex(*(len(cuts) - 1 for cuts in edges)):
        chunk = tuple(
            slice(*cuts[n : n + 2].tolist()) for cuts, n in zip(edges, numbers, strict=True)
        )
        values[chunk] = source[chunk]
    return values


class StoredValues:
    """A lazy array, seen in ``shape``. It can be indexed with slices, like the array it holds."""

    def __init__(self, source: Any) -> None:
        self.rows, self._stored = _Rows(source), tuple(source.shape)
        self.shape: Shape = self._stored
        self.dtype, self.size = source.dtype, math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def reshape(self, shape: Shape) -> Self:
        """The same values in another shape."""
        other = copy.copy(self)
        other.shape = shape
        return other

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self.rows.part((slice(None),)).reshape(self.shape)

    def __getitem__(self, index: Index) -> Array:
        if self._stored == self.shape and self.rows.is_direct:
            return self.rows.part(index)
        frame, row = math.prod(self.shape[1:]), self.rows.size
        start, stop = (frame * end for end in index[0].indices(len(self))[:2])
        values = self.rows.between(start // row, -(-stop // row)).ravel()
        frames = values[start % row :][: stop - start].reshape(-1, *self.shape[1:])
        return frames[:, *index[1:]]


class WrittenFrames:
    """A virtual stack, of which only the ``written`` frames are read. The others are zero.

    HDF5 fails on any read that reaches past the end of a source which is mapped as a whole.
    """

    def __init__(self, dataset: Any, written: Array) -> None:
        self._dataset, self._written = dataset, written
        self.shape, self.dtype = dataset.shape, dataset.dtype

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self[slice(None),]

    def __getitem__(self, index: Index) -> Array:
        numbers = np.arange(self.shape[0])[index[0]]
        if self._written[numbers].all():
            return self._dataset[index]
        frames = np.zeros((len(numbers), *self.shape[1:]), self.dtype)
        for row in np.flatnonzero(self._written[numbers]):
            frames[row] = self._dataset[numbers[row]]
        return frames[:, *index[1:]]
