"""``background="auto"`` and ``"pattern"``: a first guess, and the level.

A level that is fitted together with x comes out low, because x absorbs noise, and noise in x only
ever adds light. Two corrections are made, which err to opposite sides, and their mean is taken.

The first is a parametric bootstrap, as in Gourieroux, Monfort and Renault's indirect inference.
Counts are simulated from the fit and fitted in the same way, and the level is moved by the bias
that they show. It stays a little low, because it takes the noise in x for signal.

The second is the level whose fit best predicts held-out photons. It is a little high, because a
higher level keeps x from fitting noise. It is skipped if the bootstrap has found next to no bias.

A pattern is simply one more unknown of the run. With many frames, x absorbs little of it. In a scan
with few measurements for each pixel of the object, its level is corrected too. There the bootstrap
falls far short, so the held-out photons alone decide.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._algorithms.accelerated import descent
from .._algorithms.joint import Joint
from .._backend.arrays import Array, Shape, abs2, total
from .._backend.totals import Totals
from .._data.measurements import Measurements, Site
from .._kernels.vectors import inner
from .._model.background import Level, Pattern, background_of, summed_over_frames
from .._model.problem import Problem
from .holding_out import split_counts
from .simulation import simulated
from .start import Report

#: The first guess is this quantile of the counts, since most frames are dark somewhere, and at
#: least this share of their mean, since a root of zero would have no gradient.
_QUANTILE, _LEAST_SHARE = 0.2, 0.01
#: The rounds of the bootstrap, and the measurements that each should simulate, in at most
#: so many draws.
_ROUNDS, _SIMULATED = 2, 2**15
_MOST_DRAWS = 4
#: A bias below this share of the level is not worth a second opinion.
_NEGLIGIBLE_BIAS = 0.01
#: Each fit ends at this many iterations, this step, or once an iteration gains this share of the
#: cost.
_STEPS, _TOL, _GAIN = 150, 1e-5, 1e-5
#: Frames whose intensities differ by less than this share of their square are copies of one frame.
_ALIKE = 1e-5


def with_first_guess(problem: Problem) -> Problem:
    """``problem`` with its unknown background among the unknowns, at a rough value."""
    if problem.background is None:
        return problem
    measurements = problem.measurements

    def low_counts(site: Site) -> float:
        data = site.read()
        excess = data.counts - data.background
        used = excess if data.skip is None else excess[~data.skip]
        return float(np.quantile(used, _QUANTILE)) * used.size if used.size else 0.0

    summary = measurements.summary
    level: Any = max(measurements.scan(low_counts), _LEAST_SHARE * summary.signal) / summary.used
    level = min(level, summary.signal / summary.used / 2)
    unknown = Level()
    if problem.background == "pattern":
        frame = _checked_frame(problem)
        unknown, level = Pattern(), np.full(frame, level)
    guessed = measurements.with_background(level).summarised()
    return replace(problem, measurements=guessed, unknowns=(*problem.unknowns, unknown))


def _checked_frame(problem: Problem) -> Shape:
    """The shape of a frame, if the data can tell a pattern from x."""
    measurements = problem.measurements
    mine = [part.counts.values.shape for part in measurements.parts]
    shapes = list(itertools.chain(*measurements.ranks.gather(mine, "frames")))
    frame, frames = shapes[0][1:], sum(shape[0] for shape in shapes)
    if not frame or any(shape[1:] != frame for shape in shapes):
        raise ValueError(
            'background="pattern" needs frames of one shape, along the first axis of y. For '
            'a single level, use "auto".'
        )

    def moments(field: Array, site: Site) -> Totals:
        intensity = abs2(field).astype(float) / problem.gram.mean
        return summed_over_frames(intensity, site, "sum") + Totals(
            squares=inner(intensity, intensity)
        )

    sums = measurements.total(problem.domain.random(np.random.default_rng(0)), moments)
    shared = total(sums.assembled("sum", frame) ** 2) / frames
    left = measurements.summary.used - math.prod(frame)
    if shared > (1 - _ALIKE) * sums["squares"] or (
        problem.smooth and left < problem.domain.real_unknowns
    ):
        raise ValueError(
            f'background="pattern" cannot be told from x: of {frames} frames, too few differ to '
            'determine both. Add frames, give a measured background, or use "auto".'
        )
    return frame


def settle_background(
    problem: Problem, x: Array, rng: np.random.Generator, report: Report
) -> tuple[Problem, Array]:
    """Fit the background with x. A level is then corrected, and held for the run."""
    if problem.background == "pattern":
        model, x = _fitted_together(problem, problem.measurements, x)
        return problem.with_model(model.summarised()), x
    model, x = without_bias(problem, x, rng, report)
    return replace(problem, measurements=model, unknowns=()), x


def without_bias(
    problem: Problem, x: Array, rng: np.random.Generator, report: Report
) -> tuple[Measurements, Array]:
    """Fit the background with x, and add to it the one number that takes off its bias."""
    model, x = _fitted_together(problem, problem.measurements, x)
    fitted, summary, bias = background_of(model), model.summary, 0.0
    report(f"Background fitted with x: {np.median(fitted):.5g}")
    draws = min(math.ceil(_SIMULATED / summary.used), _MOST_DRAWS)
    for _ in range(0 if summary.fractional else _ROUNDS):
        trials = (_fitted_together(problem, simulated(model, x, rng), x) for _ in range(draws))
        found = np.mean([background_of(trial) for trial, _ in trials], axis=0)
        bias = max(bias + float(np.median(fitted - found)), -float(np.min(fitted)))
        model = model.with_background(fitted + bias)
        x = _fitted(problem, model, x)
    if bias > _NEGLIGIBLE_BIAS * np.median(fitted + bias):
        rise = _best_predicting_rise(problem, fitted + bias, bias, x, rng)
        bias += rise if problem.background == "pattern" else rise / 2
        model = model.with_background(fitted + bias)
        x = _fitted(problem, model, x)
    report(f"Background without the bias: {np.median(fitted + bias):.5g}")
    return model.summarised(), x


def _best_predicting_rise(
    problem: Problem, level: Any, bias: float, x: Array, rng: np.random.Generator
) -> float:
    """How far above ``level`` a parabola through the held-out costs is lowest."""
    training, held_out, _ = split_counts(problem.measurements, rng)
    scores = []
    for trial in (level, level + bias, level + 2 * bias):
        x = _fitted(problem, training.with_background(trial), x)
        scores.append(Problem(held_out.with_background(trial), problem.gram).cost(x))
    bend = scores[0] - 2 * scores[1] + scores[2]
    lowest = 1 + (scores[0] - scores[2]) / (2 * bend) if bend > 0 else float(np.argmin(scores))
    return bias * min(max(lowest, 0.0), 2.0)


def _fitted(problem: Problem, model: Measurements, x: Array) -> Array:
    return descent(problem.with_model(model), x).descend(_STEPS, _TOL, _GAIN)


def _fitted_together(problem: Problem, model: Measurements, x: Array) -> tuple[Measurements, Array]:
    run = Joint(problem.with_model(model), x)
    run.descend(_STEPS, _TOL, _GAIN)
    return run.reached.measurements, run.x
