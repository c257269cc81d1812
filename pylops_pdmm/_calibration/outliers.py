"""Frames that no object explains.

A frame is an outlier if its deviance, as a multiple of what noise would leave, is far above that of
most frames. A bad frame drags the object with it, so that its neighbours fit badly too. Only the
worst are therefore left out at a time, and the others are judged again once the object has
recovered. Those that are out are judged too, and come back if they then fit.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._backend.arrays import Array
from .._data.measurements import Measurements
from .._diagnostics.deviance import frame_deviance, stands_out, the_worst
from .._model.problem import Problem
from .._model.settings import of_all_frames
from .._model.unknowns import Point, Settle, Unknown

#: The rounds of judging, and the steps between two.
_ROUNDS, _STEPS = 6, 10
#: With fewer frames there is no majority to tell the bad ones from.
_LEAST_FRAMES = 4


def left_out(measurements: Measurements) -> Array:
    """True for each frame of all ranks that has been left out."""
    sources = [part.counts for part in measurements.parts]
    masks = [np.zeros(len(c.values), bool) if c.outliers is None else c.outliers for c in sources]
    return of_all_frames(measurements, masks)


def leaving_out(measurements: Measurements, frames: Array) -> Measurements:
    """``measurements`` without the ``frames`` that are True, and with all others."""
    sources = [part.counts for part in measurements.parts]
    spans, _ = measurements.ranks.spans([len(source.values) for source in sources])
    pairs = zip(sources, spans, strict=True)
    return measurements.with_counts([replace(c, outliers=frames[span]) for c, span in pairs])


class Outliers(Unknown):
    """The frames that are left out."""

    name, comes_first = "outliers", True

    def objection(self, problem: Problem) -> str:
        shape = problem.measurements.parts[0].counts.values.shape
        if len(shape) < 2 or problem.domain.columns > 1:
            return "the data must have frames, along the first axis of y, and no columns of x"
        if len(left_out(problem.measurements)) < _LEAST_FRAMES:
            return f"it takes {_LEAST_FRAMES} frames or more to tell a bad one from the rest"
        return ""

    def value(self, measurements: Measurements) -> Array:
        return left_out(measurements)

    def offers(self, point: Point, settle: Settle) -> Iterator[Point]:
        before = out = left_out(point.problem.measurements)
        for _ in range(_ROUNDS):
            model = point.problem.measurements
            everything = leaving_out(model, np.zeros_like(out)) if out.any() else model
            found = frame_deviance(everything, point.x, thorough=False)
            bad = stands_out(found)
            bad = (bad & out) | the_worst(found, bad & ~out)
            if np.array_equal(bad, out):
                break
            out, problem = bad, replace(point.problem, measurements=leaving_out(model, bad))
            point, _ = settle(Point(problem, point.x), _STEPS)
        if not np.array_equal(out, before):
            yield point
