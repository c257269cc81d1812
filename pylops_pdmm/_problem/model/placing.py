"""Where a run takes place: with the engine "device", wherever the counts are."""

from typing import Any

import numpy as np

from ..._core.domain import Domain
from ..._engine.devices.array import DeviceArray, from_the_user, to_host
from ..._engine.devices.device import Device, is_foreign
from ..._engine.devices.vectors import DeviceVectors
from ..._engine.kernels.engine import ASKED_ENGINE


def placed(y: Any, **others: Any) -> tuple[Any, dict[str, Any]]:
    """The arguments, with a `DeviceArray` for each that is on the device, if there is to be one."""
    if ASKED_ENGINE.get() != "device":
        return y, others
    if not (is_foreign(y) or type(y) is np.ndarray):
        raise TypeError(
            'Under use_engine("device"), y must be an array of CuPy, JAX, PyTorch or another '
            f"library that follows the array API standard; got {type(y).__name__}."
        )
    device = Device.of(y)
    counts = from_the_user(y, "y", device) if is_foreign(y) else DeviceArray.of(y, device)
    if counts.dtype.kind == "u" and counts.dtype.itemsize > 1:  # PyTorch cannot compare those.
        counts = counts.astype(np.int64)
    return counts, {name: from_the_user(value, name, device) for name, value in others.items()}


def given_to(domain: Domain, x: Any, name: str) -> Any:
    """An estimate from a run, for one in ``domain``, which may be on a device or not."""
    if not isinstance(domain.vectors, DeviceVectors):
        return to_host(x)
    return from_the_user(x, name, domain.vectors.device)
