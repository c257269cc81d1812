"""The misfit of a result beside the noise, and counts that look like flags: one pass for both.

Detectors mark dead pixels and gaps with huge values, which swamp the cost. They are sought among
the brightest counts, where a real peak differs from a flag in that the fitted model explains it.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import kl_div

from .._core.arrays import Array, Shape, total
from .._core.totals import Totals
from .._data.measurements import Block, Measurements
from .._kernels.data_block import DataBlock
from .._kernels.likelihood import cost_and_slope, expected_counts
from .._preparation.warm_up import cost_by_column
from .._problem.problem import Problem
from .deviance import deviance_moments

#: The noise's share of the deviance is a smooth function of the mean count, so this many
#: measurements of a block estimate it to within a percent.
_SAMPLE = 4096
#: A misfit is far above the noise at this multiple of it, and this many standard deviations more.
_FAR, _FAR_SIGMAS = 1.5, 4
#: A count is among the brightest within this factor of the largest, if that is this many times the
#: mean and this large. Below that, noise alone leaves such gaps.
_BRIGHT, _ABOVE_THE_MEAN, _LEAST_FLAG = 2, 10, 100
#: It is unexplained at this multiple of its fitted mean. A fit to M frames absorbs 1/M of a flag.
UNEXPLAINED = 1.5
#: The share of the cost that unexplained counts must carry. They cause most of the rest as well.
_FLAGGED_SHARE = 0.25
#: The fewest bits in a detector's counter, and those beyond which one count at its top is no
#: chance.
_LEAST_BITS, _WIDE_BITS = 12, 24
#: The pixels that a warning lists.
_LISTED = 3


class Misfit(NamedTuple):
    """What a result says about its own fit."""

    #: Twice the cost without a penalty, and what noise would leave of it, for each measurement.
    deviance: float
    expected: float
    far_above_noise: bool
    #: The number of counts that look like flags, and where the first few are.
    flags: int
    flagged: list[Shape]
    #: With many right-hand sides, those that fit badly.
    bad_columns: Sequence[int] = ()


def measure_misfit(problem: Problem, model: Measurements, x: Array, settled: bool) -> Misfit:
    """One pass at ``x``. Unless the run has ``settled``, an unexplained count proves nothing."""
    summary, offsets = model.summary, model.frame_offsets()
    stands_out = summary.peak > max(_ABOVE_THE_MEAN * summary.mean, _LEAST_FLAG)
    at_a_limit = _is_top_of_a_counter(summary.peak)
    places: dict[str, list[Shape]] = {"unexplained": [], "at_limit": []}

    def kernel(field: Array, block: Block) -> Totals:
        data = block.read()
        mean = expected_counts(field, data, model.floor)
        sums = Totals(cost=cost_and_slope(mean, data)[0], noise=_noise_deviance(mean, data))
        if model.domain.columns > 1:
            used = data.clear(np.ones_like(mean))
            sums["columns"] = np.array([cost_by_column(mean, data, model), model.by_column(used)])
        if (stands_out or at_a_limit) and data.counts.max() >= summary.peak / _BRIGHT:
            unexplained = data.counts > np.maximum(UNEXPLAINED * mean, summary.peak / _BRIGHT)
            terms = kl_div(data.counts[unexplained].astype(np.float64), mean[unexplained])
            sums["flag_cost"] = total(terms)
            for name, mask in zip(places, (unexplained, data.counts == summary.peak), strict=True):
                found = np.flatnonzero(mask)
                sums[name] = len(found)
                first = np.transpose(np.unravel_index(found[:_LISTED], mask.shape))
                places[name].extend(block.locate(where, offsets) for where in first)
        return sums

    sums = model.total(x, kernel)
    deviance, noise = 2 * max(sums["cost"], 0.0) / summary.used, sums["noise"] / summary.used
    # Each free unknown fits about one measurement's worth of noise; a prior frees fewer.
    fitted = min(problem.domain.real_unknowns / summary.used, 1.0) if problem.smooth else 0.0
    expected = noise * (1 - fitted)
    far = deviance > max(_FAR * expected, noise) + _FAR_SIGMAS * math.sqrt(2 / summary.used)
    columns = _bad_columns(sums["columns"], noise) if "columns" in sums else []
    if at_a_limit and (sums["at_limit"] > 1 or summary.peak > 2**_WIDE_BITS):
        kind = "at_limit"
    elif settled and stands_out and far and sums["flag_cost"] > _FLAGGED_SHARE * sums["cost"]:
        kind = "unexplained"
    else:
        return Misfit(deviance, expected, far, 0, [], columns)
    flagged = sorted(itertools.chain(*model.ranks.gather(places[kind], "flags")))
    return Misfit(deviance, expected, far, sums[kind], flagged[:_LISTED], columns)


def _bad_columns(sums: Array, noise: float) -> list[int]:
    """The columns whose deviance is far above both the noise and that of the better columns."""
    costs, used = sums
    deviances, spread = 2 * costs / np.maximum(used, 1), np.sqrt(2 / np.maximum(used, 1))
    usual = max(_FAR * float(np.quantile(deviances, 0.25)), noise)
    return np.flatnonzero(deviances > usual * (1 + _FAR_SIGMAS * spread)).tolist()


def _noise_deviance(mean: Array, data: DataBlock) -> float:
    """The deviance that Poisson noise leaves in a block, from a sample of its means."""
    means = mean.ravel() if data.skip is None else mean[~data.skip]
    if means.size <= _SAMPLE:
        return total(deviance_moments(means)[0])
    return float(deviance_moments(means[_sample(means.size)])[0].mean()) * means.size


def _sample(size: int) -> Array:
    """Indices by the golden ratio, which cover a block evenly and follow none of its rows."""
    return (np.arange(_SAMPLE) * (math.sqrt(5) - 1) / 2 % 1 * size).astype(np.intp)


def _is_top_of_a_counter(value: float) -> bool:
    """Whether ``value`` is ``2**n - 1`` or ``2**n - 2``, or either rounded to single precision."""
    bits = round(math.log2(max(value, 1.0)))
    below = 2**bits - value
    return bits >= _LEAST_BITS and (below in (1, 2) or (below == 0 and bits > _WIDE_BITS))
