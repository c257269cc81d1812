"""What each frame of a scan has of its own: its position and its brightness.

Every rank holds these for all frames. A sweep gives both gradients as one table, with a row for
each frame: its amplitude, then its row and its column.
"""

import math
from typing import Any

import numpy as np
import scipy.linalg

from .._core.arrays import Array, abs2, total
from .._core.totals import Totals
from .._data.measurements import Measurements
from .._kernels.windows import weighted_window_sums
from .._operators.scan_sweep import ScanBlocks
from .background import assembled
from .scan_unknowns import learning_too, of_all_frames, scans_of
from .unknowns import Unknown

#: The share of the frames' mean that is added to the metric of a brightness. Dark-field frames are
#: a thousand times fainter than the others. They must be free to move, but not to run away.
_DAMPING = 1e-2
#: A frame with less than this share of the median's photons has probably missed the beam.
_LIT = 0.5


class _FrameUnknown(Unknown):
    """One number for each frame, which sets the attribute ``name`` of the scans."""

    def _bound(self, measurements: Measurements, values: Array, learning: bool) -> Measurements:
        def bound(scan: ScanBlocks) -> ScanBlocks:
            own = values[scan.first_frame : scan.first_frame + len(scan.positions)]
            return learning_too(scan.changed(**{self.name: own}), self.name, learning)

        return measurements.with_blocks([bound(scan) for scan in scans_of(measurements)])

    @staticmethod
    def _table(coordinates: Array, totals: Totals) -> Array:
        return assembled(totals, "frames", (len(coordinates), 3))


class Positions(_FrameUnknown):
    """Each frame's move, as row plus i times column. The mean move is taken off.

    That fixes the shift which the object and the positions could share.
    """

    name = "positions"

    def __init__(self, measurements: Measurements) -> None:
        self._start = of_all_frames(measurements, lambda scan: scan.positions)

    def _value(self, coordinates: Array) -> Array:
        moves = np.column_stack([coordinates.real, coordinates.imag]).astype(float)
        return self._start + (moves - moves.mean(axis=0))

    def piece(self, measurements: Measurements, coordinates: Array) -> Array:
        if not scans_of(measurements)[0].geometry.moves_the_probe:
            return super().piece(measurements, coordinates)
        return np.floor(self._value(coordinates) + 0.5).astype(int).ravel()

    def coordinates(self, measurements: Measurements) -> Array:
        moves = of_all_frames(measurements, lambda scan: scan.positions) - self._start
        return (moves @ [1, 1j]).astype(measurements.domain.dtype)

    def bind(self, measurements: Measurements, coordinates: Array, learning: bool) -> Measurements:
        return self._bound(measurements, self._value(coordinates), learning)

    def gradient(self, coordinates: Array, totals: Totals) -> Array:
        slopes = self._table(coordinates, totals)[:, 1:] @ [1, 1j]
        return slopes - slopes.mean()

    def curvature(self, measurements: Measurements, x: Array, coordinates: Array) -> Array:
        def sharpness(scan: ScanBlocks) -> Array:
            image = scan.source_of(x)
            steps = (np.diff(image, axis=a, append=image.take([-1], a)) for a in (0, 1))
            return _seen_by_each_frame(scan, sum(map(abs2, steps))) * scan.amplitudes**2

        values = of_all_frames(measurements, sharpness) / 2  # The mean of the two axes.
        # A frame over an empty region says little about its position, and must not run away.
        spectral = scans_of(measurements)[0].geometry.spectral
        return values + (float(np.median(values) if spectral else values.mean()) or 1.0)


class Brightness(_FrameUnknown):
    """Each frame's amplitude, whose mean square is held at one.

    A trend of the brightness across the scan is the same as an opposite trend in the object's
    magnitude. Unless ``trend`` allows it, the frames that are lit are kept from gaining one.
    """

    name = "amplitudes"

    def __init__(self, measurements: Measurements, trend: bool) -> None:
        self._start = of_all_frames(measurements, lambda scan: scan.amplitudes)
        positions = of_all_frames(measurements, lambda scan: scan.positions)
        photons = _photons_of_each_frame(measurements)
        lit = photons >= _LIT * np.median(photons)
        offsets = (positions - positions[lit].mean(axis=0)) * lit[:, None]
        self._trends = scipy.linalg.orth(offsets)[:, : 0 if trend else None]

    def _without_trend(self, values: Array) -> Array:
        return values - self._trends @ (values @ self._trends)

    def _unscaled(self, coordinates: Array) -> Array:
        return self._start + self._without_trend(coordinates.real - self._start)

    def coordinates(self, measurements: Measurements) -> Array:
        amplitudes = of_all_frames(measurements, lambda scan: scan.amplitudes)
        return amplitudes.astype(measurements.domain.dtype)

    def bind(self, measurements: Measurements, coordinates: Array, learning: bool) -> Measurements:
        values = self._unscaled(coordinates)
        return self._bound(measurements, values / math.sqrt(np.mean(values**2)), learning)

    def gradient(self, coordinates: Array, totals: Totals) -> Array:
        values, slopes = self._unscaled(coordinates), self._table(coordinates, totals)[:, 0]
        across = slopes - values * (values @ slopes) / (values @ values)
        return self._without_trend(across) / math.sqrt(np.mean(values**2))

    def curvature(self, measurements: Measurements, x: Array, coordinates: Array) -> Array:
        photons = of_all_frames(
            measurements, lambda s: _seen_by_each_frame(s, abs2(s.source_of(x)))
        )
        return 2 * (photons + _DAMPING * photons.mean()) / np.mean(coordinates.real**2)


def _seen_by_each_frame(scan: ScanBlocks, image: Any) -> Array:
    """The sum of a real ``image`` over each window, weighted by the probe's intensity."""
    power = abs2(scan.probe).reshape(-1, *scan.frame).sum(axis=0).astype(image.dtype)
    return weighted_window_sums(image, scan.corners, power)


def _photons_of_each_frame(measurements: Measurements) -> Array:
    """The counts above the background, for the frames of all scans and ranks in order."""
    mine: list[float] = []
    for part in measurements.parts:
        for frame in range(part.counts.values.shape[0]):
            data = part.counts.read((slice(frame, frame + 1),))
            excess = data.counts - data.background
            mine.append(max(total(excess if data.skip is None else excess[~data.skip]), 0.0))
    return np.concatenate(measurements.ranks.gather(mine, "frames"))
