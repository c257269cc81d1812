"""The right window for frames whose far-field position is near half a pixel.

The cost jumps there, so no gradient tells on which side a position belongs. Given the object and
the probe, the frames do not depend on each other. All of them are therefore tried just across their
nearest half at once, along each axis in turn, and those that fit better there stay.
"""

import numpy as np
import scipy.special

from .._core.arrays import Array
from .._core.totals import Totals
from .._data.measurements import Block, Measurements
from .._kernels.likelihood import expected_counts
from .._problem.background import assembled
from .._problem.scan_unknowns import of_all_frames, scans_of

#: How far across, in pixels. Taking the mean off the moves must not bring a position back.
_ACROSS = 0.03


def with_better_windows(measurements: Measurements, x: Array) -> Measurements:
    """The same scans, with some positions moved into the next pixel."""
    positions = of_all_frames(measurements, lambda scan: scan.positions)
    costs = _frame_costs(measurements, x, len(positions))
    for axis in (0, 1):
        trial, along = positions.copy(), positions[:, axis]
        half = np.floor(along) + 0.5
        trial[:, axis] = half + np.where(along < half, _ACROSS, -_ACROSS)
        tried = _frame_costs(_at(measurements, trial), x, len(positions))
        positions = np.where((tried < costs)[:, None], trial, positions)
        costs = np.minimum(tried, costs)
    return _at(measurements, positions)


def _at(measurements: Measurements, positions: Array) -> Measurements:
    return measurements.with_blocks(
        [
            scan.changed(positions=positions[scan.first_frame :][: len(scan.positions)])
            for scan in scans_of(measurements)
        ]
    )


def _frame_costs(measurements: Measurements, x: Array, count: int) -> Array:
    firsts = [scan.first_frame for scan in scans_of(measurements)]

    def kernel(field: Array, block: Block) -> Totals:
        data = block.read()
        terms = scipy.special.kl_div(data.counts, expected_counts(field, data, measurements.floor))
        if data.skip is not None:
            terms[data.skip] = 0
        first = firsts[block.part] + block.place[0].start
        sums = terms.reshape(len(terms), -1).sum(axis=1, dtype=float)
        return Totals({("costs", (first, first + len(sums))): sums})

    return assembled(measurements.total(x, kernel), "costs", (count,))
