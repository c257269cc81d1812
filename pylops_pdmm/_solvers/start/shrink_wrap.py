"""One diffraction pattern with no support given: Marchesini and others' shrink-wrap.

A start runs Fienup's hybrid input-output. Every few steps the support becomes the region where the
blurred magnitude exceeds a share of its peak, and the blur shrinks. The outcome is sensitive to
that share, so the starts differ in it.

The counts do not tell where the object lies, and between two pixels its edges would ring. So it is
moved by the fraction of a pixel that makes it most compact. In a loose support a slightly blurred
object fits nearly as well. So it is polished by turns in a tight support and in one that is only a
little loose, for as long as that gains.

A wider support always fits better. So starts are ranked by their cost plus a price for each pixel,
as in Schwarz's criterion. The search ends once the best fits, and another start agrees with it.
"""

import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from ..._core.arrays import Array, abs2
from ..._engine.arrays import unit_phase
from ..._engine.data.batches import Batch
from ..._engine.kernels.vectors import norm
from ..._problem.model.precision import single_precision
from ..._problem.model.problem import Problem
from ..run.run import Run
from ..run.state import State
from .warm_up import judge, warmed_up

#: The feedback of hybrid input-output, its steps between two supports, and those supports.
_BETA, _STEPS, _SUPPORTS = 0.9, 20, 25
#: The blur in pixels, at first and at last.
_BLURS = 3.0, 0.6
#: The share of the peak for each start in turn, and the most starts.
_SHARES, _MOST_STARTS = (0.25, 0.2, 0.12, 0.3), 8
#: Measured data seldom come down to the noise. After so many starts, agreement is enough.
_WITHOUT_A_FIT = 5
#: The share of its peak above which the autocorrelation is the first support.
_OF_THE_AUTOCORRELATION = 0.04
#: The moves that are tried along each axis, in pixels.
_FRACTIONS = np.arange(-4, 4) / 8
#: A loose support holds this share of the peak, and a rim of one pixel. A tight one holds the
#: other.
_LOOSE, _TIGHT = 0.1, 0.25
#: A polish is repeated while it gains this share of the score, at most so many times.
_WORTH_REPEATING, _MOST_POLISHES = 0.005, 4
#: Two starts agree within this error, and so many times what the noise must leave.
_AGREEMENT, _TIMES_THE_NOISE = 0.1, 3
#: Fewer starts must agree within this error, since a slightly blurred object nearly fits too.
_CLOSE_AGREEMENT = 0.02


class _Found(NamedTuple):
    score: float
    x: Array
    support: Array


def _on_the_counts(problem: Problem, x: Array) -> Array:
    """The nearest image whose field has the measured magnitudes, wherever they are valid."""
    floor = math.sqrt(problem.likelihood.floor)

    def excess(field: Array, batch: Batch) -> float:
        data = batch.read()
        measured = np.sqrt(np.maximum(data.counts - data.background, 0))
        field *= data.clear(1 - measured / (np.abs(field) + floor))
        return 0.0

    gradient = problem.likelihood.sweep(x.ravel(), excess)[1]
    return x - problem.gram.diagonal_metric.solve(gradient).reshape(x.shape)


def _autocorrelation(problem: Problem) -> Array:
    """Its magnitude, about the middle of the image."""
    point = np.zeros(problem.domain.dims, problem.domain.dtype)
    point[*(size // 2 for size in point.shape)] = 1

    def weigh(field: Array, batch: Batch) -> float:
        data = batch.read()
        field *= data.clear(np.maximum(data.counts - data.background, 0))
        return 0.0

    return np.abs(problem.likelihood.sweep(point.ravel(), weigh)[1]).reshape(point.shape)


def _wrapped(x: Array, blur: float, share: float) -> Array:
    blurred = scipy.ndimage.gaussian_filter(np.abs(x), blur, mode="wrap", truncate=3)
    return blurred > share * blurred.max()


def _centred(x: Array) -> Array:
    """Moved by whole pixels, so that its circular centre of mass is in the middle."""
    power, moves = abs2(x), []
    for axis, size in enumerate(x.shape):
        profile = np.moveaxis(power, axis, 0).reshape(size, -1).sum(axis=1)
        turn = np.angle(profile @ np.exp(2j * np.pi * np.arange(size) / size))
        moves.append(round(size // 2 - turn * size / (2 * np.pi)))
    return np.roll(x, moves, range(x.ndim))


def _most_compact(x: Array) -> Array:
    for axis in range(x.ndim):
        spectrum = np.moveaxis(scipy.fft.fft(x, axis=axis), axis, -1)
        rates = -2j * np.pi * np.fft.fftfreq(x.shape[axis])
        moved = (
            scipy.fft.ifft(spectrum * np.exp(rates * f).astype(spectrum.dtype)) for f in _FRACTIONS
        )
        best = np.moveaxis(min(moved, key=lambda image: np.sqrt(np.abs(image)).sum()), -1, axis)
        x = best if x.dtype.kind == "c" else best.real
    return np.ascontiguousarray(x)


def _searched(problem: Problem, x: Array, support: Array, share: float) -> Array:
    for blur in np.geomspace(*_BLURS, _SUPPORTS):
        for _ in range(_STEPS):
            fitted = _on_the_counts(problem, x)
            allowed = support & (fitted.real >= 0) if problem.domain.nonnegative else support
            x = np.where(allowed, fitted, x - _BETA * fitted)
        support = _wrapped(fitted, blur, share)
    return fitted


def _fitted(problem: Problem, x: Array, support: Array) -> _Found:
    inner = problem.within(replace(problem.domain, support=support.ravel()))
    x = warmed_up(inner, inner.domain.project(x.flatten()))
    price = math.log(problem.likelihood.summary.used) / 2
    score = inner.likelihood.cost(x) + price * inner.real_unknowns
    return _Found(score, x.reshape(support.shape), support)


def _loosely(problem: Problem, x: Array) -> _Found:
    x = _centred(_most_compact(_on_the_counts(problem, x)))
    return _fitted(problem, x, scipy.ndimage.binary_dilation(_wrapped(x, _BLURS[1] / 2, _LOOSE)))


def _polished(problem: Problem, x: Array) -> _Found:
    best = _loosely(problem, x)
    for _ in range(_MOST_POLISHES):
        tight = _fitted(problem, best.x, _wrapped(best.x, _BLURS[1] / 2, _TIGHT))
        before, best = best.score, min(best, _loosely(problem, tight.x), key=lambda f: f.score)
        if best.score > (1 - _WORTH_REPEATING) * before:
            break
    return best


def _distance(first: Array, second: Array) -> float:
    """The error of one against the other or its twin, with a factor and a whole move forgiven."""
    a, b = scipy.fft.fftn(first), scipy.fft.fftn(second)
    overlap = max(np.abs(scipy.fft.ifftn(a * other)).max() for other in (b, b.conj()))
    return math.sqrt(max(1 - (overlap / (norm(first) * norm(second) or 1.0)) ** 2, 0))


def find_support(run: Run, state: State) -> State:
    """The stage that finds the support, and an x in it. A given x is its first start."""
    problem, wrap = run.problem(state.without("image_support")), run.shrink_wrap
    given, rng, report = state.x if state.x.size else None, run.rng, run.report
    assert wrap is not None
    single, summary = single_precision(problem.unpenalised()), problem.likelihood.summary
    dims, dtype, found = problem.domain.dims, single.domain.dtype, list[_Found]()
    if summary.photons == 0:
        raise ValueError("y holds no photons, so ShrinkWrap has no support to find.")
    first: Any = wrap.support
    if first is None:
        first = (spread := _autocorrelation(single)) > _OF_THE_AUTOCORRELATION * spread.max()
    agrees = False
    for number, share in zip(range(_MOST_STARTS), itertools.cycle(_SHARES)):
        if given is not None and number == 0:
            x = given.reshape(dims).astype(dtype)
        else:
            x = _on_the_counts(
                single, unit_phase(single.domain.random(rng)).reshape(dims) * first.reshape(dims)
            )
            x = _searched(single, x, first.reshape(dims), share)
        best, *others = found = sorted(
            [*found, _polished(single, x)], key=lambda entry: entry.score
        )
        noise = math.sqrt(np.count_nonzero(best.support) / summary.signal) * (
            not summary.fractional
        )
        distances = [_distance(best.x, other.x) for other in others]
        nearest = f", and the nearest other differs by {min(distances):.1%}" if others else ""
        report(f"Shrink-wrap {number + 1}: the best costs {best.score:.8g}{nearest}")
        apart = min(distances, default=math.inf) - _TIMES_THE_NOISE * noise
        agrees = apart < _AGREEMENT
        if agrees and number + 1 >= _WITHOUT_A_FIT:
            break
        if apart < _CLOSE_AGREEMENT and judge(single.likelihood, best.x.ravel()).fits:
            break
    state = state.with_values({"image_support": best.support.ravel(), "is_disputed": not agrees})
    problem = run.problem(state)
    x = problem.domain.project(best.x.ravel().astype(problem.domain.dtype))
    return replace(state, x=problem.project_feasible(x))
