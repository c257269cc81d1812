"""The one pass that judges a fit: the deviance of each frame, beside what noise would leave."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import pdtrc

from ..._core.arrays import Array, Shape, total
from ..._engine.data.batches import Batch
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.devices.array import to_host
from ..._engine.kernels.batch_data import BatchData
from ..._engine.kernels.deviance import deviance_moments, deviance_terms
from ..._engine.kernels.likelihood import expected_counts
from .problem import Problem

#: The noise's share of the deviance is a smooth function of the mean count, so this many
#: measurements of a block estimate it to within a percent.
_SAMPLE = 4096
#: A count is among the brightest within this factor of the largest.
_BRIGHT = 2
#: It is unexplained at this multiple of its fitted mean. A fit to M frames absorbs 1/M of a flag.
UNEXPLAINED = 1.5
#: The counts whose places are kept.
_LISTED = 3
#: A frame stands out at this multiple of the misfit that this share of the frames stays below, and
#: this many standard deviations above the noise.
_OUTLIER, _MOST_FRAMES, _OUTLIER_SIGMAS = 4, 0.75, 8
#: It is nearly as bad as the worst with this share of that one's misfit.
_AS_BAD = 0.3
#: Data with a single axis have no frames, and are judged in stretches of this many measurements.
#: One begins at every multiple of the second number, so a local misfit lies nearly whole in some.
STRETCH, _STRIDE = 64, 16


class Outlier(NamedTuple):
    """The count that lies furthest above its mean."""

    #: The chance that one measurement with this mean gives as many or more.
    chance: float
    where: Shape
    counts: float
    mean: float


class Picked(NamedTuple):
    """Some of the counts: how many, their deviance, and where the first few are."""

    number: int
    deviance: float
    places: list[Shape]


class Deviance(NamedTuple):
    """Sums over each frame's valid measurements; frames are in the order of the ranks."""

    observed: Array
    mean: Array
    variance: Array
    #: For each column of the problem: its deviance, and its valid measurements.
    columns: Array
    #: The brightest counts that their means do not explain, and the counts equal to the largest.
    unexplained: Picked
    at_the_peak: Picked
    #: These two are found only by a thorough pass.
    outlier: Outlier
    #: The largest deviance that one count would have, were the rest of the misfit all there is.
    tail: float
    #: For data with a single axis: the largest deviance of a stretch, and where that begins.
    worst_stretch: tuple[float, int]

    @property
    def excess(self) -> Array:
        """How far each frame is above what noise leaves at the true x."""
        return self.observed - self.mean


def frame_deviance(likelihood: BatchedLikelihood, x: Array, *, thorough: bool = True) -> Deviance:
    """One pass at ``x``. Data with a single axis are one frame.

    Unless the pass is ``thorough``, the noise's share comes from a sample of each block.
    """
    shapes = [source.values.shape for source in likelihood.sources]
    spans, count = likelihood.ranks.spans([s[0] if len(s) > 1 else 1 for s in shapes])
    starts, _ = likelihood.ranks.spans([shape[0] for shape in shapes])
    found: dict[Shape, tuple[int, Deviance]] = {}

    def kernel(field: Array, batch: Batch) -> float:
        corner = np.array(
            [part.start for part in batch.place] + [0] * (field.ndim - len(batch.place))
        )
        first = spans[batch.part].start + int(corner[0]) * (field.ndim > 1)
        corner[0] += starts[batch.part].start
        own = _of_block(likelihood, field, batch.read(), corner, thorough)
        found[tuple(corner.tolist())] = first, own
        return float(own.observed.sum())

    likelihood.total(x, kernel)
    everyone = likelihood.ranks.gather([found[key] for key in sorted(found)], "deviance")
    table, blocks = np.zeros((3, count)), []
    for first, block in itertools.chain(*everyone):
        table[:, first : first + len(block.observed)] += block[:3]
        blocks.append(block)
    return Deviance(
        table[0],
        table[1],
        table[2],
        np.sum([block.columns for block in blocks], axis=0),
        _joined([block.unexplained for block in blocks]),
        _joined([block.at_the_peak for block in blocks]),
        min((block.outlier for block in blocks), key=lambda o: (o.chance, o.mean - o.counts)),
        max(block.tail for block in blocks),
        max(block.worst_stretch for block in blocks),
    )


def noise_in(problem: Problem, found: Deviance, is_denoised: bool = False) -> tuple[float, float]:
    """The deviance that noise leaves in a measurement at the true x, and at the fitted one."""
    used = problem.likelihood.summary.used
    noise = float(found.mean.sum()) / used
    if problem.has_a_prior or is_denoised:  # A prior lets x fit less of the noise.
        return noise, noise
    # Each free unknown fits about one measurement's worth.
    return noise, noise * (1 - min(problem.real_unknowns / used, 1.0))


def misfit_of_each_frame(found: Deviance) -> Array:
    """The deviance as a multiple of what noise would leave. A dark frame has one count's noise."""
    return found.observed / (found.mean + 1)


def largest_usual_deviance(found: Deviance) -> Array:
    """For each frame, the deviance above which it fits far worse than noise and most others."""
    misfits, used = misfit_of_each_frame(found), found.mean > 0
    usual = float(np.quantile(misfits[used], _MOST_FRAMES)) if used.any() else 0.0
    by_chance = found.mean + _OUTLIER_SIGMAS * np.sqrt(found.variance + 1)
    return np.maximum(_OUTLIER * max(usual, 1.0) * (found.mean + 1), by_chance)


def has_a_bad_stretch(found: Deviance, deviance: float) -> bool:
    """Whether one fits far worse than noise, and than the mean ``deviance`` of a measurement."""
    by_chance = STRETCH + _OUTLIER_SIGMAS * math.sqrt(2 * STRETCH)
    return found.worst_stretch[0] > by_chance * max(deviance, 1.0)


def the_worst(found: Deviance, among: Array) -> Array:
    """True for the frames ``among`` these that are nearly as bad as the worst of them.

    A bad frame drags x with it, so that its neighbours stand out too, but by less.
    """
    misfits = misfit_of_each_frame(found)
    return among & (misfits >= _AS_BAD * misfits.max(initial=0, where=among))


def _joined(parts: list[Picked]) -> Picked:
    numbers, deviances, places = zip(*parts, strict=True)
    return Picked(sum(numbers), sum(deviances), sorted(itertools.chain(*places))[:_LISTED])


def _of_block(
    likelihood: BatchedLikelihood, field: Array, data: BatchData, corner: Array, thorough: bool
) -> Deviance:
    mean, counts = expected_counts(field, data, likelihood.floor), data.counts
    summary, domain, terms = likelihood.summary, likelihood.domain, deviance_terms(mean, data)
    rows = [a.reshape(len(field) if field.ndim > 1 else 1, -1) for a in (terms, mean)]

    def picked(mask: Array) -> Picked:
        if not (number := int(np.count_nonzero(mask))):
            return Picked(0, 0.0, [])
        first = to_host(np.argwhere(mask)[: min(number, _LISTED)])
        places = [tuple(place) for place in (first + corner).tolist()]
        return Picked(number, total(np.where(mask, terms, 0)), places)

    brightest = [Picked(0, 0.0, [])] * 2
    if counts.max() >= summary.peak / _BRIGHT > 0:
        least = np.maximum(UNEXPLAINED * mean, summary.peak / _BRIGHT)
        brightest = [picked(counts > least), picked(counts == summary.peak)]
    outlier, tail = Outlier(1.0, (), 0.0, 0.0), 0.0
    if thorough:
        used = data.clear(np.ones_like(mean))
        worst = np.unravel_index(np.argmax(terms * (counts > mean)), field.shape)
        seen, level = float(counts[worst]), float(mean[worst])
        chance = float(pdtrc(math.ceil(seen) - 1, level)) if seen > level else 1.0
        outlier = Outlier(chance, tuple((corner + worst).tolist()), seen, level)
        if used.any():  # An exponential tail gains as much with each further factor of ten.
            tenth, hundredth = np.quantile(terms[used > 0], [0.9, 0.99], method="lower")
            tail = hundredth + (hundredth - tenth) * math.log10(max(summary.used / 100, 1))
    columns: Any = [[0], [0]]
    if domain.columns > 1:
        columns = [domain.by_column(v) for v in (terms, data.clear(np.ones_like(mean)))]
    noise = _noise_by_frame(rows[1], data.skip, thorough)
    observed = to_host(rows[0].sum(axis=1, dtype=float))
    stretch = _worst_stretch(terms, int(corner[0]))
    return Deviance(
        observed, *noise, np.array(columns), brightest[0], brightest[1], outlier, tail, stretch
    )


def _worst_stretch(terms: Array, first: int) -> tuple[float, int]:
    if terms.ndim > 1 or terms.size < STRETCH:
        return 0.0, 0
    strides = to_host(terms[: terms.size // _STRIDE * _STRIDE].reshape(-1, _STRIDE).sum(axis=1))
    stretches = np.convolve(strides, np.ones(STRETCH // _STRIDE), "valid")
    return float(stretches.max()), first + _STRIDE * int(stretches.argmax())


@functools.lru_cache(maxsize=8)
def _sampled(rows: int, length: int) -> Array:
    """About `_SAMPLE` places in a table. The golden ratio covers a frame, and follows no line."""
    steps = np.arange(rows * -(-_SAMPLE // rows)).reshape(rows, -1)
    chosen = (steps * (math.sqrt(5) - 1) / 2 % 1 * length).astype(np.intp)
    return chosen + np.arange(rows)[:, None] * length


def _noise_by_frame(means: Array, skip: Array | None, thorough: bool) -> tuple[Array, Array]:
    """The mean and the variance of each row's deviance. Unless ``thorough``, from a sample."""
    used = None if skip is None else ~skip.reshape(means.shape)
    factor: Any = 1.0
    if not thorough and means.size > _SAMPLE:
        chosen = _sampled(*means.shape)
        factor, means = means.shape[1] / chosen.shape[1], means.take(chosen)
        if used is not None:
            whole, used = to_host(used.sum(axis=1)), used.take(chosen)
            factor = whole / np.maximum(to_host(used.sum(axis=1)), 1)
    moments = deviance_moments(means if used is None else np.where(used, means, 1))
    first, second = (
        factor * to_host((moment if used is None else np.where(used, moment, 0)).sum(1))
        for moment in moments
    )
    return first, second
