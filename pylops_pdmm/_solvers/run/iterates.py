"""Looking at an x that the user hands in, without a copy and wherever it is."""

from typing import Any

import numpy as np

from ..._core.arrays import CHUNK, Array, as_real
from ..._engine.devices.array import is_on_a_device
from ..._engine.devices.device import Device, is_foreign
from ..._engine.machine.threads import in_runs


def outline_of(x: Any) -> Any:
    """An array with the shape and the kind of numbers of ``x``, wherever that is."""
    return np.broadcast_to(np.zeros((), Device.of(x).type_of(x)), x.shape) if is_foreign(x) else x


def is_the_iterate(given: Any, iterate: Array) -> bool:
    """Whether ``given`` holds the values of the flat ``iterate``."""
    if is_on_a_device(iterate):
        return np.array_equal(iterate, np.ravel(given))
    flat = np.asarray(given).reshape(-1)
    if flat.dtype == iterate.dtype:  # Bytes and real numbers are compared several times as fast.
        if flat.size <= CHUNK and flat.tobytes() == iterate.tobytes():
            return True
        flat, iterate = as_real(flat), as_real(iterate)
    return flat.size == iterate.size and not any(
        in_runs(lambda part: np.count_nonzero(flat[part] != iterate[part]), flat.size)
    )
