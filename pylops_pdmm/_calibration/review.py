"""``refine="auto"``: take the unknowns that the counts support, and no others.

More unknowns always fit better. So from time to time each candidate gets a trial of a few steps,
beside a control that takes as many without it. Their difference is tested against the noise, as in
an F-test: a real number that fits only noise gains one measurement's share of the deviance. The
gain must also be large beside the control's own, so that a head start is not taken for a fault.

A rich unknown can mimic a plain one, as a changing probe mimics flicker. So of the candidates that
gain about as much, the one with the fewest numbers is taken. Those that passed are then tried
again on top of it.

No trial is made while the cost still falls fast, and none once the fit is at the noise. But some
faults lead a run into a wrong minimum from its first step. They show in the counts themselves, and
are tried before the run, where only a gross gain counts.
"""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._diagnostics.deviance import frame_deviance
from .._model.problem import Problem, loss_of
from .._model.unknowns import Layout, Point, Settle, Stage, Unknown

#: The iterations at which a run is reviewed.
_REVIEWS = (0, 15, 20, 30, 40, 60, 80, 110, 150)
#: The steps of a trial, and of one for a candidate that is slow to show its worth.
_STEPS, _LONG_STEPS = 12, 36
#: A long trial is made if short ones have found nothing, the steps of one take less than this share
#: of the cost, and the second share of the cost is above the noise.
_SLOW, _ROOM_FOR_THE_SLOW = 0.05, 0.15
#: A trial may owe this share of what the control has gained to a mere head start.
_HEAD_START = 0.5
#: A gain must be this many times what noise would give, and so many standard deviations more.
_ABOVE_THE_NOISE, _SIGMAS = 1.5, 5
#: It must also be this share of the cost: a smaller one is not worth slower steps.
_WORTHWHILE = 0.003
#: Before the run it must be this share of a typical frame's.
_GROSS = 0.2
#: A candidate that makes steps several times as slow must gain this share, and is tried only while
#: the second share of the cost is above the noise.
_COSTLY, _ROOM_FOR_THE_COSTLY = 0.1, 0.3
#: The cost falls fast while a trial's steps take this share of its excess over the noise. It has
#: settled once they take less than this share of itself.
_FAST, _SETTLED = 0.3, 0.01
#: A gain is about as large as the best from this share of it on.
_AS_LARGE = 0.5


class _Outcome(NamedTuple):
    point: Point
    cost: float

    @property
    def freedom(self) -> float:
        """The measurements, less the real numbers that were fitted to them."""
        problem = self.point.problem
        return problem.measurements.summary.used - problem.real_unknowns - Layout(problem).freedom

    @property
    def deviance(self) -> float:
        problem, x = self.point
        return 2 * loss_of(problem.measurements, x) / problem.measurements.summary.used

    @property
    def typical(self) -> float:
        """The deviance of the median frame, which a few bad frames do not change."""
        problem, x = self.point
        return float(np.median(frame_deviance(problem.measurements, x, thorough=False).observed))


class _Round(NamedTuple):
    """Where the trials begin, and where so many steps lead without a candidate."""

    start: _Outcome
    control: _Outcome
    steps: int


class _Passed(NamedTuple):
    candidate: Unknown
    outcome: _Outcome
    #: The gain beyond what it had to be, and the real numbers that were added.
    surplus: float
    numbers: float


class Review(Unknown):
    """Chooses among the ``candidates`` for a problem, which may depend on what it has already.

    Given the names that a review has taken, ``amended`` may propose a better point to go on from.
    """

    name = "auto"

    def __init__(
        self,
        candidates: Callable[[Problem], list[Unknown]],
        amended: Callable[[Point, Collection[str]], Point | None],
    ) -> None:
        self._candidates, self._amended = candidates, amended

    @property
    def stages(self) -> list[Stage]:
        """Its entries in a schedule."""
        return [Stage(at, self) for at in _REVIEWS]

    def offers(self, point: Point, settle: Settle) -> Iterator[Point]:
        return (self._during if point.problem.clock else self._before)(point, settle)

    def _before(self, point: Point, settle: Settle) -> Iterator[Point]:
        given, control = point, None
        for candidate in self._candidates(point.problem):
            if (offer := _offer(candidate, point, settle)) is None:
                continue
            control, trial = (
                control or _Outcome(*settle(point, _STEPS)),
                _Outcome(*settle(offer, _STEPS)),
            )
            if trial.typical < (1 - _GROSS) * control.typical and trial.cost < control.cost:
                point, control = _noted(offer, candidate, control, trial), trial
        if point is not given:
            yield point

    def _during(self, point: Point, settle: Settle) -> Iterator[Point]:
        start, taken = _Outcome(*settle(point, 0)), list[str]()
        if (excess := _excess(start)) <= 0:
            yield _without_further_reviews(point)
            return
        control = _Outcome(*settle(point, _STEPS))
        fall, candidates = start.cost - control.cost, self._candidates(point.problem)
        if excess < _ROOM_FOR_THE_COSTLY * start.cost:
            candidates = [candidate for candidate in candidates if not candidate.is_costly]
        if fall < _FAST * excess:
            control, taken = self._choose(candidates, _Round(start, control, _STEPS), settle)
        if not taken and fall < _SLOW * control.cost and excess > _ROOM_FOR_THE_SLOW * start.cost:
            long = _Round(control, _Outcome(*settle(control.point, _LONG_STEPS)), _LONG_STEPS)
            control, taken = self._choose([c for c in candidates if c.is_slow], long, settle)
        if not taken and fall < min(_FAST * excess, _SETTLED * control.cost):
            yield _without_further_reviews(control.point)
            return
        if amended := self._amended(control.point, taken):
            yield amended
        yield control.point

    def _choose(
        self, candidates: list[Unknown], trial: _Round, settle: Settle
    ) -> tuple[_Outcome, list[str]]:
        """Take candidates for as long as any passes. Returns where that leads, and their names."""
        taken = []
        while passed := [p for c in candidates if (p := _tried(c, trial, settle))]:
            enough = _AS_LARGE * max(entry.surplus for entry in passed)
            best = min(
                (entry for entry in passed if entry.surplus >= enough),
                key=lambda entry: 0 if entry.candidate.comes_first else entry.numbers,
            )
            point = _noted(best.outcome.point, best.candidate, trial.control, best.outcome)
            names = {entry.candidate.name for entry in passed if entry is not best}
            candidates = [c for c in self._candidates(point.problem) if c.name in names]
            control = _Outcome(*settle(point, trial.steps * bool(candidates)))
            trial = _Round(_Outcome(point, best.outcome.cost), control, trial.steps)
            taken.append(best.candidate.name)
        return trial.control, taken


def _noted(point: Point, candidate: Unknown, control: _Outcome, trial: _Outcome) -> Point:
    entry = candidate.name, control.deviance, trial.deviance
    return Point(replace(point.problem, taken=(*point.problem.taken, entry)), point.x)


def _excess(outcome: _Outcome) -> float:
    """How far the cost is above what noise would leave."""
    problem, x = outcome.point
    found, summary = (
        frame_deviance(problem.measurements, x, thorough=False),
        problem.measurements.summary,
    )
    # At few photons an unknown fits less than this, so a faint fault is not taken for noise.
    fitted = problem.real_unknowns * (not problem.has_a_prior)
    expected = 0.0 if summary.fractional else max(float(found.mean.sum()) - fitted, 0.0)
    return (float(found.observed.sum()) - expected) / 2


def _without_further_reviews(point: Point) -> Point:
    return Point(replace(point.problem, clock=max(point.problem.clock, _REVIEWS[-1])), point.x)


def _offer(candidate: Unknown, point: Point, settle: Settle) -> Point | None:
    """Where a trial begins. None if the candidate has nothing to try."""
    joined = Point(point.problem.joined(candidate), point.x)
    as_it_is = joined if candidate.learns and point.problem.clock else None
    return next(iter(candidate.offers(joined, settle)), as_it_is)


def _tried(candidate: Unknown, trial: _Round, settle: Settle) -> _Passed | None:
    start, control, steps = trial
    if (offer := _offer(candidate, start.point, settle)) is None:
        return None
    outcome = _Outcome(*settle(offer, steps))
    numbers = max(control.freedom - outcome.freedom, 1)
    fitting, used = numbers * candidate.eagerness, outcome.point.problem.measurements.summary.used
    by_noise = outcome.cost / max(outcome.freedom, used / 2)
    needed = by_noise * (_ABOVE_THE_NOISE * fitting + _SIGMAS * math.sqrt(2 * fitting))
    needed += max(
        _HEAD_START * (start.cost - control.cost),
        (_COSTLY if candidate.is_costly else _WORTHWHILE) * control.cost,
    )
    surplus = control.cost - outcome.cost - needed
    return _Passed(candidate, outcome, surplus, numbers) if surplus > 0 else None
