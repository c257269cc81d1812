"""A random sign for each measurement, however the frames are shared among threads and ranks."""

import math
from typing import Any

import numpy as np

from ..._core.arrays import Array
from .batches import Batch
from .likelihood import BatchedLikelihood

#: Each frame is a stretch of one long table, from one of so many places.
_PLACES = 2**16


class RandomSigns:
    """Gives the signs of any block of the counts. Another ``draw`` has others."""

    def __init__(self, likelihood: BatchedLikelihood, draw: int = 0) -> None:
        shapes = [source.values.shape for source in likelihood.sources]
        spans, frames = likelihood.ranks.spans([shape[0] for shape in shapes])
        places = np.random.default_rng([draw, 0]).integers(_PLACES, size=frames)
        length = _PLACES + max(math.prod(shape[1:]) for shape in shapes)
        table = 2 * np.random.default_rng([draw, 1]).integers(2, size=length, dtype=np.int8) - 1
        self._places = [places[span] for span in spans]
        self._frames = [
            np.lib.stride_tricks.sliding_window_view(table, math.prod(shape[1:])).reshape(
                -1, *shape[1:]
            )
            for shape in shapes
        ]

    def __call__(self, batch: Batch) -> Array:
        index: Any = self._places[batch.part][batch.place[0]], *batch.place[1:]
        return self._frames[batch.part][index]
