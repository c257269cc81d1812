"""A random sign for each measurement, however the frames are shared among threads and ranks."""

import math
from typing import Any

import numpy as np

from ..._core.arrays import Array
from .measurements import Measurements, Site

#: Each frame is a stretch of one long table, from one of so many places.
_PLACES = 2**16


class RandomSigns:
    """Gives the signs of any block of the counts. Another ``draw`` has others."""

    def __init__(self, measurements: Measurements, draw: int = 0) -> None:
        shapes = [part.counts.values.shape for part in measurements.parts]
        spans, frames = measurements.ranks.spans([shape[0] for shape in shapes])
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

    def __call__(self, site: Site) -> Array:
        index: Any = self._places[site.part][site.place[0]], *site.place[1:]
        return self._frames[site.part][index]
