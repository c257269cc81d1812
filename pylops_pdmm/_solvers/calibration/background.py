"""``background="auto"`` and ``"pattern"``: a first guess, and then the level.

A level that is fitted together with x comes out low, because x absorbs noise, and noise in x only
ever adds light. So where x has many unknowns for each measurement, the level is raised to the one
whose fit best predicts held-out photons, and is then held. A pattern keeps its shape free.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.arrays import Array, abs2, total
from ..._core.stepper import Rule, minimize
from ..._engine.data.batches import Batch
from ..._engine.kernels.vectors import inner
from ..._engine.machine.totals import Totals
from ..._problem.model.background import HeldPattern, Level, Pattern, summed_over_frames
from ..._problem.model.problem import Problem
from ..._problem.steppers.accelerated import descent
from ..._problem.steppers.joint import Joint
from ..run.run import Run, reached
from ..run.search import walk_downhill
from ..run.state import State
from .holding_out import split_counts

BACKGROUNDS = Level(), Pattern(), HeldPattern()
_KEYS = tuple(background.key for background in BACKGROUNDS)

#: The first guess is this quantile of the counts, since most frames are dark somewhere, and at
#: least this share of their mean, since a root of zero would have no gradient.
_QUANTILE, _LEAST_SHARE = 0.2, 0.01
#: The bias grows with the unknowns for each measurement. Below this many it is not worth the
#: several fits that correct it.
ABSORBING = 0.04
#: The ratio between two levels that are tried.
_RATIO = 1.25
#: When each fit ends.
_FIT = Rule(niter=150, tol=1e-5, gain=1e-5)
#: Frames whose intensities differ by less than this share of their square are copies of one frame.
_ALIKE = 1e-5


def with_background(state: State, parameter: Level, level: Any, problem: Problem) -> State:
    """``state`` with ``parameter`` free, at this ``level``."""
    if isinstance(parameter, Pattern):
        level = np.full(problem.likelihood.counts.values.shape[1:], level)
    return state.with_values({"background": level}).freeing(parameter.key, instead_of=_KEYS)


def guess_background(run: Run, state: State) -> State:
    """The stage that sets the background free, at a rough value."""
    problem = run.problem(state.without("background"))
    likelihood, summary = problem.likelihood, problem.likelihood.summary

    def low_counts(batch: Batch) -> float:
        data = batch.read()
        excess = data.counts - data.background
        used = excess if data.skip is None else excess[~data.skip]
        return float(np.quantile(used, _QUANTILE)) * used.size if used.size else 0.0

    photons = np.clip(
        likelihood.reduce(low_counts), _LEAST_SHARE * summary.signal, summary.signal / 2
    )
    parameter = Pattern() if run.background == "pattern" else Level()
    return with_background(state, parameter, photons / summary.used, problem)


def require_distinct_frames(problem: Problem) -> None:
    """Raise unless the data can tell a pattern from x."""
    likelihood = problem.likelihood
    mine = [source.values.shape for source in likelihood.sources]
    shapes = list(itertools.chain(*likelihood.ranks.gather(mine, "frames")))
    frame, frames = shapes[0][1:], sum(shape[0] for shape in shapes)
    if not frame or any(shape[1:] != frame for shape in shapes):
        raise ValueError(
            'background="pattern" needs frames of one shape, along the first axis of y. For '
            'a single level, use "auto".'
        )

    def moments(field: Array, batch: Batch) -> Totals:
        intensity = abs2(field).astype(float) / problem.gram.mean
        return summed_over_frames(intensity, batch, "sum") + Totals(
            squares=inner(intensity, intensity)
        )

    sums = likelihood.total(problem.domain.random(np.random.default_rng(0)), moments)
    shared = total(sums.assembled("sum", frame) ** 2) / frames
    left = likelihood.summary.used - math.prod(frame)
    if shared > (1 - _ALIKE) * sums["squares"] or (
        problem.smooth and left < problem.domain.real_unknowns
    ):
        raise ValueError(
            f'background="pattern" cannot be told from x: of {frames} frames, too few differ to '
            'determine both. Add frames, give a measured background, or use "auto".'
        )


def fit_background(run: Run, state: State) -> State:
    """The stage that fits the background with x, while any other parameters are held."""
    own = replace(state, free=tuple(key for key in state.free if key in _KEYS))
    stepper = minimize(Joint(run.problem(own), state.x, run.free(own)), _FIT)
    fitted = reached(state, stepper)
    run.report(f"Background fitted with x: {np.median(fitted.values['background']):.5g}")
    return fitted


def correct_background(run: Run, state: State) -> State:
    """The stage that takes the bias off a fitted level, and holds it."""
    problem, fitted, x = run.problem(state), state.values["background"], state.x
    split = split_counts(problem.likelihood, run.generator("background"))
    unit = max(float(np.median(fitted)), _LEAST_SHARE * problem.likelihood.summary.mean)

    def score(step: int) -> float:
        nonlocal x
        level = {"background": np.maximum(fitted + unit * (_RATIO**step - 1), 0)}
        x = minimize(descent(replace(problem, likelihood=split.training.at(level)), x), _FIT).x
        return split.held_out.at(level).cost(x)

    rise = unit * (_RATIO ** max(walk_downhill(score)[0], 0.0) - 1)
    run.report(f"Background without the bias: {np.median(fitted) + rise:.5g}")
    held = [HeldPattern.key] if fitted.ndim else []
    return state.with_values({"background": fitted + rise}).freeing(*held, instead_of=_KEYS)


def hold_background(run: Run, state: State) -> State:
    """The stage that keeps a level where it is."""
    return state.freeing(instead_of=(Level.key,))
