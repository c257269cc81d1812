"""From a rough candidate to a start, and whether that start explains the counts.

At ``b = 0`` the Poisson cost has a pole wherever a field vanishes, so descent can never change the
sign of a real field. A candidate therefore first descends on the smoothed amplitude loss
``2 (sqrt(m + offset) - sqrt(y + offset))**2``, whose offset falls from the mean count: a
continuation method.
"""

import functools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.special

from ..._core.arrays import Array, abs2, total
from ..._core.stepper import Loss, Rule, minimize
from ..._engine.data.batches import Batch
from ..._engine.data.counts import Summary
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.kernels.batch_data import BatchData
from ..._engine.kernels.likelihood import cost_and_slope, expected_counts
from ..._problem.model.problem import Problem
from ..._problem.steppers.accelerated import descent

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
#: However many the unknowns, a warm-up leaves at least this share of the noise.
_LEAST_UNFITTED = 0.4
#: A cost below this share of the photons passes in any units. The local minima of one diffraction
#: pattern, which are the shallowest that we know, leave thirty times as much.
_EXACT_FIT = 1e-5


class Score(NamedTuple):
    """A candidate, judged. Each figure has one entry for each column of the problem."""

    x: Array
    #: Without the penalty.
    loss: Array
    #: The loss as a share of the photons.
    relative: Array
    #: Whether the misfit is no more than noise would leave.
    fits: Array


def warmed_up(problem: Problem, x: Array, hasty: bool = False) -> Array:
    """Descend on ever less smoothed losses. If ``hasty``, only until they reach the noise."""
    summary = problem.likelihood.summary
    gain = _THOROUGH_GAIN if summary.used <= SMALL_PROBLEM else _GAIN
    losses = _smoothed_losses(problem.likelihood)
    patience = 1 if hasty and problem.converges_steadily else 2
    for loss in losses:
        # At a few photons, wrong answers reach the noise too, and only descent tells them apart.
        enough = loss.is_at_the_noise if hasty and len(losses) > len(_OFFSET_SHARES) else None
        steps = descent(problem, x, functools.partial(_with_quadratics, problem, loss))
        warmer = minimize(steps, Rule(_STEPS, _TOL, gain, patience, enough=enough)).x
        del steps  # Its history would otherwise still be held while the next is made.
        if warmer.any():  # This loss is flatter, so a penalty can pull x to zero, and hold it.
            x = warmer
    return x


def smoothed_loss(problem: Problem, share: float) -> Loss:
    """The loss whose offset is that ``share`` of the mean count, with any smooth penalties."""
    summary = problem.likelihood.summary
    offset = max(share * summary.mean, 0.0 if summary.fractional else _ANSCOMBE)
    return functools.partial(_with_quadratics, problem, _SmoothedLoss(problem.likelihood, offset))


def _with_quadratics(problem: Problem, loss: "_SmoothedLoss", x: Array) -> tuple[float, Array]:
    value, gradient = loss(x)
    return value + problem.add_quadratics(x, gradient), gradient


def _smoothed_losses(likelihood: BatchedLikelihood) -> list["_SmoothedLoss"]:
    """The most smoothed first. A sample's field never vanishes, so it needs only the last."""
    offsets = _offsets(likelihood.summary)[0 if likelihood.transmission is None else -1 :]
    return [_SmoothedLoss(likelihood, offset) for offset in offsets]


class _SmoothedLoss:
    """The loss for one offset, which remembers its latest value."""

    def __init__(self, likelihood: BatchedLikelihood, offset: float) -> None:
        self._likelihood, self._offset, self._latest = likelihood, offset, math.inf

    def __call__(self, x: Array) -> tuple[float, Array]:
        self._latest, gradient = self._likelihood.smoothed(x, self._offset)
        return self._latest, gradient

    @cached_property
    def _noise(self) -> float:
        def share(batch: Batch) -> float:
            counts = batch.read().counts
            return total(counts / (counts + self._offset)) / 2

        return 0.0 if self._likelihood.summary.fractional else self._likelihood.reduce(share)

    def is_at_the_noise(self, _: Sequence[float]) -> bool:
        """Whether the loss has come down to what Poisson noise leaves at the truth."""
        return self._latest < self._noise


def _offsets(summary: Summary) -> list[float]:
    least = 0.0 if summary.fractional else _ANSCOMBE
    offsets = [summary.mean]
    for share in _OFFSET_SHARES:
        if (offset := max(share * summary.mean, least)) < offsets[-1] / _LEAST_RATIO:
            offsets.append(offset)
    return offsets


def judge(likelihood: BatchedLikelihood, x: Array, fitted: int = 0, sigmas: float = 0.0) -> Score:
    """How well ``x`` fits, from one pass. So many of its numbers have ``fitted`` noise.

    A misfit also passes within so many ``sigmas`` of the noise.
    """
    summary, by_column = likelihood.summary, likelihood.domain.by_column

    def sums(field: Array, batch: Batch) -> Array:
        data = batch.read()
        mean = expected_counts(field, data, likelihood.floor)
        squares = data.clear(abs2(mean - data.counts))
        loss = _cost_by_column(mean, data, likelihood)
        mean += 1
        return np.array([loss, *map(by_column, (data.counts, squares / mean, data.counts / mean))])

    loss, photons, misfit, noise = likelihood.total(x, sums)
    relative = loss / np.maximum(photons, np.finfo(float).tiny)
    # At the truth the mean of (y - m)**2 is the mean of y, however few the photons.
    unfitted = max(1 - fitted / summary.used, _LEAST_UNFITTED)
    margin = max(_NOISE_MARGIN, 1 + sigmas * math.sqrt(2 / (unfitted * summary.used)))
    at_the_noise = (misfit < margin * unfitted * noise) & (not summary.fractional)
    return Score(x, loss, relative, at_the_noise | (relative < _EXACT_FIT) | (photons == 0))


def _cost_by_column(mean: Array, data: BatchData, likelihood: BatchedLikelihood) -> Array:
    """The Poisson cost of a block, in each column of the problem."""
    if likelihood.domain.columns == 1:
        return np.array([cost_and_slope(mean, data)[0]])
    return likelihood.domain.by_column(data.clear(scipy.special.kl_div(data.counts, mean)))
