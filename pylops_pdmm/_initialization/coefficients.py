"""The start for a phase that is a sum of a few patterns.

The candidates are a flat phase, the nearest to the start for a free phase, and random ones. Each is
warmed up in its coefficients, until one explains the counts or two agree.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._algorithms.quasi_newton import QuasiNewton
from .._algorithms.stepper import Loss
from .._backend.arrays import Array
from .._model.phase import PhaseModel
from .._model.problem import Problem
from .start import Report, find_start
from .warm_up import is_same_minimum, judge, smoothed_losses

#: The most random candidates, and the RMS of their phase in radians.
_RANDOM, _SPREAD = 12, 1.0
#: The iterations on each smoothed loss, and the step and the relative gain that end them.
_LIMITS = 100, 1e-5, 1e-5


def _descended(problem: Problem, model: PhaseModel, loss: Loss) -> PhaseModel:
    def in_coefficients(coefficients: Array) -> tuple[float, Array]:
        value, gradient = loss(x := model.at(coefficients).x)
        return value, model.pulled_back(gradient, x)

    metric = model.metric(problem.gram.diagonal, np.dtype(float))
    steps = QuasiNewton(in_coefficients, model.coefficients, metric, problem.resolution)
    return model.at(steps.descend(*_LIMITS))


def _candidates(
    problem: Problem, flat: PhaseModel, rng: np.random.Generator
) -> Iterator[tuple[str, PhaseModel]]:
    yield "a flat phase", flat
    yield "a free phase", flat.nearest(find_start(replace(problem, phase=None), rng, patient=False))
    basis = flat.basis - flat.basis.mean(axis=0)
    for _ in range(_RANDOM):
        coefficients = rng.normal(size=basis.shape[1]) * (basis.std(axis=0) > 1e-9 * basis.std())
        yield (
            "a random phase",
            flat.at(coefficients * _SPREAD / ((basis @ coefficients).std() or 1)),
        )


def with_coefficients(
    problem: Problem,
    given: Array | None,
    pilot: Array | None,
    rng: np.random.Generator,
    report: Report,
) -> tuple[Problem, Array]:
    """``problem`` at the best coefficients, or at those nearest a ``given`` x, and that x."""
    assert problem.phase is not None
    if given is not None:
        best = problem.phase.nearest(given)
        return replace(problem, phase=best), best.x
    best, lowest = problem.phase, np.inf
    first = [] if pilot is None else [("the pilot run", problem.phase.nearest(pilot))]
    for name, model in itertools.chain(first, _candidates(problem, problem.phase, rng)):
        losses: list[Loss] = [*smoothed_losses(problem.measurements), problem.evaluate]
        for loss in losses:
            model = _descended(problem, model, loss)
        verdict = judge(problem.measurements, model.x)
        cost = float(verdict.loss.sum())
        report(f"Start from {name}: cost {cost:.8g}")
        agrees = is_same_minimum(cost, lowest)
        best, lowest = (model, cost) if cost < lowest else (best, lowest)
        if agrees or (verdict.fits.all() and name != "a flat phase"):
            break
    return replace(problem, phase=best), best.x
