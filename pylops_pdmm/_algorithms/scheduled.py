"""A run in which unknowns join as a schedule says.

Some unknowns can be found only once the others have taken shape. The problem holds a schedule, and
a clock that counts the iterations. A run that ends before its schedule does puts the clock forward.

Joining is one iteration, and like any other it is a trial that is kept only if the cost falls. Most
unknowns join at the value that they have. Others make *offers*, which are points to go on from,
such as a probe with further modes. An offer may begin higher, so it gets a few steps to make up for
that. One that makes the next stages needless puts the clock forward too.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeAlias

from .._backend.arrays import Array
from .._model.problem import Problem
from .._model.unknowns import Point, Unknown
from .stepper import Stepper, Stop

#: The further steps in which an offer must come below the present cost.
_PATIENCE = 10

#: Makes a run on the unknowns that have joined.
Begin: TypeAlias = Callable[[Problem, Array], Stepper]


class Scheduled(Stepper):
    """The runs that ``begin`` makes, one for each stage of the problem's schedule."""

    reached: Problem

    def __init__(self, begin: Begin, problem: Problem, x: Array) -> None:
        self._begin, self._clock = begin, problem.clock
        for stage in problem.schedule:
            if stage.at < problem.clock or stage.at == 0:
                problem = problem.joined(stage.unknown)
        self._keep(begin(problem, x))

    def _keep(self, run: Stepper) -> None:
        assert run.reached is not None
        self._run, self.x, self.cost = run, run.x, run.cost
        self.reached = replace(run.reached, clock=self._clock)

    def advance(self, tol: float) -> Stop | None:
        schedule = self.reached.schedule
        due = [stage.unknown for stage in schedule if stage.at == self._clock]
        stop = None if due and self._join(due) else self._run.advance(tol)
        later = [stage.at for stage in schedule if stage.at > self._clock]
        self._clock = min(later) if stop and later else self._clock + 1
        self._keep(self._run)
        return None if later else stop

    def _join(self, unknowns: list[Unknown]) -> bool:
        """Let ``unknowns`` join. Says whether that has moved the run."""
        before, problem = self._run, self.reached
        is_new = any(unknown not in problem.unknowns for unknown in unknowns)
        for unknown in unknowns:
            problem = problem.joined(unknown)
        for unknown in unknowns:
            if self._take(unknown.offers(Point(problem, self.x), self._settle)):
                problem = self.reached
        if self._run is before and is_new:
            self._take([Point(problem, self.x)])
        return self._run is not before

    def _settle(self, point: Point, steps: int) -> tuple[Point, float]:
        run = self._begin(*point)
        run.descend(steps, 0.0)
        return Point(run.reached or point.problem, run.x), run.cost

    def _take(self, offers: Iterable[Point]) -> bool:
        """Go on from the first of ``offers`` that comes below the present cost, if any does."""
        for offer in offers:
            if self._overtakes(run := self._begin(*offer)):
                self._clock = max(self._clock, offer.problem.clock)
                self._keep(run)
                return True
        return False

    def _overtakes(self, run: Stepper) -> bool:
        run.descend(_PATIENCE, 0.0, enough=lambda: run.cost < self.cost)
        return run.cost < self.cost
