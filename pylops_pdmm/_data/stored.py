"""Counts that stay in an HDF5 file, and are read a block at a time."""

import math
import sys
from typing import Any

from .._core import checks
from .._core.arrays import CHUNK, Array, Index, Shape

#: A compressed dataset of up to this many bytes is unpacked once, and not again in every sweep.
_UNPACKED_BYTES = 2**24


def is_on_disk(value: Any) -> bool:
    """Whether ``value`` is an HDF5 dataset that should be left there."""
    h5py = sys.modules.get("h5py")
    if h5py is None or not isinstance(value, h5py.Dataset) or value.size <= CHUNK:
        return False
    filtered = value.id.get_create_plist().get_nfilters() > 0
    return value.dtype.kind in "biuf" and not (filtered and value.nbytes <= _UNPACKED_BYTES)


class StoredValues:
    """A dataset, seen in ``shape``. It can be indexed with slices, like the array that it holds."""

    def __init__(self, dataset: Any, shape: Shape | None = None) -> None:
        self._dataset, self.dtype, self.size = dataset, dataset.dtype, dataset.size
        self.shape: Shape = shape or dataset.shape

    def __len__(self) -> int:
        return self.shape[0]

    def reshape(self, shape: Shape) -> "StoredValues":
        """The same values in another shape."""
        return StoredValues(self._dataset, shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self._dataset[()].reshape(self.shape)

    def __getitem__(self, index: Index) -> Array:
        stored = self._dataset.shape
        if stored == self.shape:
            return self._dataset[index]
        # Read the whole rows of the dataset's first long axis that cover these frames.
        axis = next(axis for axis, size in enumerate(stored) if size > 1)
        frame, row = math.prod(self.shape[1:]), math.prod(stored[axis + 1 :])
        start, stop = (frame * end for end in index[0].indices(len(self))[:2])
        values = self._dataset[(0,) * axis + (slice(start // row, -(-stop // row)),)].ravel()
        frames = values[start % row :][: stop - start].reshape(-1, *self.shape[1:])
        return frames[:, *index[1:]]


def counts_array(y: Any) -> Any:
    """``y`` as an array of real numbers or, if it is to stay on disk, as `StoredValues`."""
    return StoredValues(y) if is_on_disk(y) else checks.numeric(y, "y", real=True)
