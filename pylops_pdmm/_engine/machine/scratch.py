"""Work space that is reused from block to block, and belongs to one object."""

import math
import threading

import numpy as np
from numpy.typing import DTypeLike

from ..._core.arrays import Array, Shape

#: Bytes in a cache line. A vector load that straddles two of them takes twice as long.
CACHE_LINE = 64
#: Below this many bytes a fresh array is cheaper than finding the old one.
_LEAST_BYTES = 2**16


def aligned_empty(shape: Shape, dtype: DTypeLike) -> Array:
    """An uninitialised array that begins at a cache line."""
    store = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, store, -store.ctypes.data % CACHE_LINE)


class Scratch:
    """One buffer for each thread, because a fresh array would page-fault on every block.

    A buffer has one purpose, and is an attribute or a local variable of the code that fills it. So
    nothing else can overwrite it, and it is freed with its owner.
    """

    def __init__(self, *, keeps: bool = False) -> None:
        """If it ``keeps``, a thread that asks again finds what it left there."""
        self._least = 0 if keeps else _LEAST_BYTES
        self._stores: dict[int, Array] = {}

    def get(self, shape: Shape, dtype: DTypeLike) -> Array:
        """This thread's buffer, uninitialised. It holds until the thread asks for it again."""
        nbytes = math.prod(shape) * np.dtype(dtype).itemsize
        if nbytes < self._least:
            return np.empty(shape, dtype)
        thread = threading.get_ident()
        store = self._stores.get(thread)
        if store is None or store.size < nbytes:
            store = self._stores[thread] = aligned_empty((nbytes,), np.uint8)
        return np.ndarray(shape, dtype, store)
