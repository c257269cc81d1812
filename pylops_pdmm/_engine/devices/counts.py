"""The counts on a device, where they are one batch."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.arrays import Index, Shape
from ..data.counts import Counts
from ..kernels.batch_data import BatchData, CountBuffers
from ..machine.scratch import Scratch
from .array import DeviceArray, moved_to, to_host
from .device import Device


class _Unbuffered(Scratch):
    """A device's library has a pool of memory of its own."""

    def __init__(self, device: Device) -> None:
        self._device = device

    def get(self, shape: Shape, dtype: Any) -> Any:
        return DeviceArray(self._device, shape, dtype)


@dataclass(frozen=True)
class DeviceCounts(Counts):
    """`Counts` whose arrays are all on one device."""

    @classmethod
    def of(cls, counts: Counts, device: Device) -> "DeviceCounts":
        """These ``counts``, with whatever is on the host moved to the ``device``."""
        own = {field.name: getattr(counts, field.name) for field in fields(counts)}
        for name in ("values", "background", "valid"):
            own[name] = moved_to(device, own[name]) if np.ndim(own[name]) else own[name]
        own["masked"] = tuple(moved_to(device, mask) for mask in counts.masked)
        own["buffers"] = CountBuffers(lambda: _Unbuffered(device))
        return cls(**own)

    def on_the_host(self) -> Counts:
        own = {field.name: to_host(getattr(self, field.name)) for field in fields(self)}
        return replace(
            Counts(**own), masked=tuple(map(to_host, self.masked)), buffers=CountBuffers()
        )

    def chunks(self) -> list[Index]:
        return [(slice(0, len(self.values)),)]

    def read(self, index: Index) -> BatchData:
        return self._whole

    @cached_property
    def _whole(self) -> BatchData:
        counts, background = self.values.astype(self.precision), self.background
        counts = counts if self.calibration.gain == 1 else counts / self.calibration.gain
        data = BatchData(counts, background, self.skip((slice(None),)), self.buffers)
        if not isinstance(background, float):
            data.background = data.clear(background.astype(self.precision))
        data.clear(counts)
        return data
