"""The Poisson deviance, frame by frame, beside its mean and variance under pure noise."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, kl_div, pdtrc, xlogy

from .._core.arrays import Array, Shape
from .._data.measurements import Block, Measurements
from .._kernels.likelihood import expected_counts

_LEAST, _MOST, _KNOTS = 1e-10, 200.0, 2000


@functools.cache
def _table() -> tuple[Array, Array]:
    mean, count = np.geomspace(_LEAST, _MOST, _KNOTS), np.arange(400)[:, None]
    chance = np.exp(xlogy(count, mean) - mean - gammaln(count + 1))
    deviance = 2 * kl_div(count, mean)
    first = (chance * deviance).sum(axis=0)
    return first, (chance * deviance**2).sum(axis=0) - first**2


def deviance_moments(mean: Array) -> tuple[Array, Array]:
    """The mean and variance of the deviance of one count. They are 1 and 2 only for large means."""
    wide = mean.astype(np.float64)
    place = np.log(wide.clip(_LEAST, _MOST) / _LEAST) * ((_KNOTS - 1) / math.log(_MOST / _LEAST))
    knot = np.minimum(place.astype(np.intp), _KNOTS - 2)
    # Past the table, each closes in on its limit like 1 / mean.
    fading = _MOST / np.maximum(wide, _MOST)
    first, second = (
        limit + fading * (curve[knot] + (place - knot) * np.diff(curve)[knot] - limit)
        for curve, limit in zip(_table(), (1, 2), strict=True)
    )
    return first, second


class Outlier(NamedTuple):
    """The count that lies furthest above its mean."""

    #: The chance that one measurement with this mean gives as many or more.
    chance: float
    where: Shape
    counts: float
    mean: float


class Deviance(NamedTuple):
    """Sums over each frame's valid measurements; frames are in the order of the ranks."""

    observed: Array
    mean: Array
    variance: Array
    outlier: Outlier
    #: The largest deviance that one count would have, were the rest of the misfit all there is.
    tail: float

    @property
    def excess(self) -> Array:
        """How far each frame is above what noise leaves at the true x."""
        return self.observed - self.mean


def frame_deviance(measurements: Measurements, x: Array) -> Deviance:
    """One pass at ``x``. Data with a single axis are one frame."""
    shapes = [part.counts.values.shape for part in measurements.parts]
    frames = [shape[0] if len(shape) > 1 else 1 for shape in shapes]
    before = sum(measurements.ranks.gather(sum(frames), "frames")[: measurements.ranks.rank])
    found: dict[Shape, tuple[int, Array, Outlier]] = {}
    tails: list[float] = []
    decades = math.log10(max(measurements.summary.used / 100, 1))

    def kernel(field: Array, block: Block) -> float:
        data = block.read()
        mean = expected_counts(field, data, measurements.floor)
        terms = data.clear(2 * kl_div(data.counts.astype(np.float64), mean))
        if not np.isfinite(terms).all():
            return math.nan
        stacked, corner = field.ndim > 1, [part.start for part in block.place]
        layers = (terms, *map(data.clear, deviance_moments(mean)))
        sums = [layer.reshape(len(field) if stacked else 1, -1).sum(axis=1) for layer in layers]
        worst = np.unravel_index(np.argmax(terms * (data.counts > mean)), field.shape)
        where = np.array(worst)
        where[: len(corner)] += corner
        offset = sum(frames[: block.part])
        where[0] += (before + offset) * stacked
        counts, level = float(data.counts[worst]), float(mean[worst])
        chance = float(pdtrc(math.ceil(counts) - 1, level)) if counts > level else 1.0
        outlier = Outlier(chance, tuple(where.tolist()), counts, level)
        found[block.part, *corner] = offset + corner[0] * stacked, np.array(sums), outlier
        in_use = terms if data.skip is None else terms[~data.skip]
        if in_use.size:  # An exponential tail gains as much with each further factor of ten.
            tenth, hundredth = np.quantile(in_use, [0.9, 0.99], method="lower")
            tails.append(hundredth + (hundredth - tenth) * decades)
        return 0.0

    measurements.total(x, kernel)
    table = np.zeros((3, sum(frames)))
    for _, (first, sums, _) in sorted(found.items()):
        table[:, first : first + sums.shape[1]] += sums
    outliers = [outlier for _, _, outlier in found.values()]
    mine = (
        table,
        min(outliers, key=lambda o: (o.chance, o.mean - o.counts, o.where)),
        max(tails, default=0),
    )
    tables, worst, longest = zip(*measurements.ranks.gather(mine, "deviance"), strict=True)
    observed, mean, variance = np.concatenate(tables, axis=1)
    return Deviance(observed, mean, variance, min(worst), max(longest))
