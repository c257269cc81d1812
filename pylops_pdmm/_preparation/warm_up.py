"""From a rough candidate to a start, and whether that start explains the counts.

At ``b = 0`` the Poisson cost has a pole wherever a field vanishes, so descent can never change the
sign of a real field. A candidate therefore first descends on the smoothed amplitude loss
``2 (sqrt(m + offset) - sqrt(y + offset))**2``, whose offset falls from the mean count: a
continuation method.
"""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, abs2, total
from .._data.counts import Summary
from .._data.measurements import Block
from .._descent.accelerated import descent
from .._kernels.likelihood import cost_and_slope, expected_counts, smoothed_gradient
from .._problem.problem import Problem

#: Up to this many measurements a sweep is so cheap that the search can afford to be thorough.
SMALL_PROBLEM = 2**14
#: The later offsets, as shares of the mean count.
_OFFSET_SHARES = (0.1, 0.001)
#: Anscombe's offset. Below it, the square root of a count stops being a fair estimate.
_ANSCOMBE = 3 / 8
#: A stage is worth its sweeps only if it lowers the offset by this factor.
_LEAST_RATIO = 4
#: A stage ends at this many iterations, at this step, or once the loss falls by less than a share
#: of itself. A small problem can afford to cross the plateaus that few measurements leave.
_STEPS, _TOL, _GAIN, _THOROUGH_GAIN = 200, 1e-4, 2e-3, 1e-4
#: A misfit up to this multiple of the noise passes. A local minimum leaves several times as much.
_NOISE_MARGIN = 1.15
#: A misfit below this share of the photons passes in any units.
_EXACT_FIT = 1e-4


class Verdict(NamedTuple):
    """A candidate, judged."""

    x: Array
    #: With the penalty.
    cost: float
    #: Whether the misfit is no more than noise would leave.
    fits: bool


def warmed_up(problem: Problem, x: Array) -> Array:
    """Descend on ever less smoothed losses."""
    measurements = problem.measurements
    gain = _THOROUGH_GAIN if measurements.summary.used <= SMALL_PROBLEM else _GAIN
    for offset in _offsets(measurements.summary):

        def loss(x: Array, offset: float = offset) -> tuple[float, Array]:
            return measurements.sweep(
                x, lambda field, block: smoothed_gradient(field, block.read(), offset)
            )

        warmer = descent(problem, x, loss).descend(_STEPS, _TOL, gain)
        if warmer.any():  # This loss is flatter, so a penalty can pull x to zero, and hold it.
            x = warmer
    return x


def _offsets(summary: Summary) -> list[float]:
    least = 0.0 if summary.fractional else _ANSCOMBE
    offsets = [summary.mean]
    for share in _OFFSET_SHARES:
        if (offset := max(share * summary.mean, least)) < offsets[-1] / _LEAST_RATIO:
            offsets.append(offset)
    return offsets


def judge(problem: Problem, x: Array) -> Verdict:
    """The cost of ``x`` and whether it fits, from one pass."""
    measurements, summary = problem.measurements, problem.measurements.summary

    def sums(field: Array, block: Block) -> Array:
        data = block.read()
        mean = expected_counts(field, data, measurements.floor)
        cost = cost_and_slope(mean, data)[0]
        squares = data.clear(abs2(mean - data.counts))
        relative = total(squares / (mean + summary.mean))
        mean += 1
        return np.array([cost, relative, total(squares / mean), total(data.counts / mean)])

    cost, relative, misfit, noise = measurements.total(x, sums).tolist()
    # At the truth the mean of (y - m)**2 is the mean of y, however few the photons.
    at_the_noise = not summary.fractional and misfit < _NOISE_MARGIN * noise
    fits = at_the_noise or relative < _EXACT_FIT * summary.photons
    return Verdict(x, cost + problem.penalty_value(x), fits)
