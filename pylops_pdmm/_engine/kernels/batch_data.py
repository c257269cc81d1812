"""One block of counts, as the likelihood takes it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._core.arrays import Array, total
from ..machine.scratch import Scratch


class CountBuffers:
    """The work space for a block of counts and for their likelihood."""

    def __init__(self, make: Callable[[], Scratch] = Scratch) -> None:
        self.counts, self.mean, self.ratio, self.logs = make(), make(), make(), make()


@dataclass(slots=True)
class BatchData:
    """One block of the data in working precision. It holds until this thread reads the next."""

    #: Zero where skipped. It may be the user's own array, and is never written to.
    counts: Array
    background: Array | float
    #: True where a measurement is not to be used; None if all are used.
    skip: Array | None
    buffers: CountBuffers = field(default_factory=CountBuffers)

    def sum(self, values: Array) -> float:
        """The sum of ``values`` over the measurements in use."""
        return total(values if self.skip is None else np.where(self.skip, 0, values))

    def clear(self, values: Array) -> Array:
        """Zero ``values`` in place where the measurement is skipped."""
        if self.skip is not None:
            np.copyto(values, 0, where=self.skip)
        return values
