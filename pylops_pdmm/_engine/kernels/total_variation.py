"""The steps of the dual ascent for total variation.

The image is flat, so a difference is a subtraction of shifted slices, and a few rows at a time stay
in cache. ``part`` is such a run of whole rows. A dual variable has one row for each axis, and is
zero at the last element along that axis, where there is no difference.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..._core.arrays import CHUNK, Array, Shape, spans, total
from ..._core.penalty import DualStep
from ..._core.priors import lengths_of
from ..machine.scratch import Scratch
from ..machine.threads import parallel_map
from .engine import compilable
from .l1_steps import ascend_along, shifted


class Grid:
    """Differences of elements ``lag`` apart, along some axes of an image, each times a factor."""

    def __init__(
        self, dims: Shape, factors: Mapping[int, float], isotropic: bool, lag: int = 1
    ) -> None:
        self.size, self.width = math.prod(dims), dims[-1]
        #: For each axis: how far ahead an element's partner is, and when the axis begins again.
        self.strides = np.array([lag * math.prod(dims[axis + 1 :]) for axis in factors], np.intp)
        self.periods = np.array([math.prod(dims[axis:]) for axis in factors], np.intp)
        self.factors = np.array(list(factors.values()), float)
        self.isotropic = isotropic and len(factors) > 1
        row = math.prod(dims[1:])
        #: How far a difference can reach in whole rows, and runs of rows for threads to take.
        self.reach = lag * row
        self.parts = [slice(s.start * row, s.stop * row) for s in spans(dims[0], CHUNK // row)]
        self._differences, self._adjoint = Scratch(), Scratch()

    def _axes(self) -> Iterator[tuple[int, int, float]]:
        return zip(self.strides.tolist(), self.periods.tolist(), self.factors.tolist(), strict=True)

    def differences(self, x: Array, part: slice) -> Array:
        """``T x``, which holds until this thread asks again."""
        start, stop = part.start, part.stop
        result = self._differences.get((len(self.strides), stop - start), x.dtype)
        for line, (stride, period, factor) in zip(result, self._axes(), strict=True):
            end = max(min(stop, self.size - stride), start)
            np.subtract(x[start + stride : end + stride], x[start:end], out=line[: end - start])
            line[end - start :] = 0
            if period < self.size:
                line.reshape(-1, period)[:, -stride:] = 0
            if factor != 1:
                line *= factor
        return result

    def adjoint(self, dual: Array, part: slice) -> Array:
        """``T^H dual``, which holds until this thread asks again."""
        start, stop = part.start, part.stop
        result = self._adjoint.get((stop - start,), dual.dtype)
        result[...] = 0
        for line, (stride, _, factor) in zip(dual, self._axes(), strict=True):
            first = min(max(start, stride), stop)
            behind, here = line[first - stride : stop - stride], line[part]
            result[first - start :] += behind if factor == 1 else factor * behind
            result -= here if factor == 1 else factor * here
        return result


@compilable
def tv_norm(grid: Grid, x: Array, part: slice) -> float:
    """The total variation."""
    return total(lengths_of(grid.differences(x, part), grid.isotropic))


@compilable
def tv_ascend(
    grid: Grid, x: Array, dual: Array, lead: Array, step: DualStep, radius: float, part: slice
) -> None:
    """A step of the dual variable from ``lead``, along the differences of ``x``."""
    ascend_along(
        grid.differences(x, part), dual[:, part], lead[:, part], step, radius, grid.isotropic
    )


@compilable
def tv_shifted(
    grid: Grid,
    centre: Array,
    dual: Array,
    inverse: Array,
    length: float,
    clip: bool,
    out: Array,
    part: slice,
) -> None:
    """As `shifted`, with the force ``T^H dual``."""
    shifted(centre[part], grid.adjoint(dual, part), inverse[part], length, clip, out[part])


@compilable
def tv_iterate(
    grid: Grid,
    centre: Array,
    inverse: Array,
    clip: bool,
    x: Array,
    dual: Array,
    lead: Array,
    steps: Sequence[DualStep],
    radius: float,
) -> None:
    """For each of ``steps``: put ``x(lead)`` in ``x``, and ascend from there."""
    for step in steps:

        def primal(part: slice, step: DualStep = step) -> None:
            tv_shifted(grid, centre, lead, inverse, step.length, clip, x, part)

        def ascend(part: slice, step: DualStep = step) -> None:
            tv_ascend(grid, x, dual, lead, step.on(part), radius, part)

        parallel_map(primal, grid.parts)
        parallel_map(ascend, grid.parts)
