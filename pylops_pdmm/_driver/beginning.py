"""From a solver's arguments to the run that it begins, or goes on with.

A run may go on from a `Result`, be that ``x0`` or the content of a checkpoint. The problem is then
given the values that the earlier run has found. If the options are the same, it also gets that
run's weight and its place in the schedule. Otherwise it is prepared as from any other ``x0``.
"""

import dataclasses
from dataclasses import replace
from typing import Any

import numpy as np

from .._algorithms.stepper import Stop
from .._backend.ranks import Ranks
from .._data.distributed import local_model
from .._data.measurements import Measurements
from .._initialization.prepare import Prepared
from .._initialization.start import Report
from .._model.arguments import checked_problem, checked_start
from .._model.background import HeldPattern, Level, Pattern
from .._model.problem import Problem
from .._priors.learnt import Denoiser, NonLocal, strength_of
from .._results.checkpoint import Checkpoint, checksums
from .._results.result import Result
from .._results.state import (
    State,
    at_its_place,
    has_no_background,
    summarised,
    with_found_background,
    with_outliers,
)
from .algorithm import Algorithm


def options_of(algorithm: Any) -> dict[str, Any]:
    """An algorithm's own options."""
    return {
        option.name: getattr(algorithm, option.name) for option in dataclasses.fields(algorithm)
    }


class Beginning:
    """The checked ``problem`` of one call, and what a run on it goes on from."""

    def __init__(
        self,
        Op: Any,
        y: Any,
        x0: Any,
        algorithm: Algorithm,
        ranks: Ranks,
        checkpoint: Checkpoint | None,
        arguments: dict[str, Any],
    ) -> None:
        self._algorithm, self._earlier = algorithm, x0 if isinstance(x0, Result) else None
        self._has_its_operator = self._earlier is not None and Op is self._earlier.Op
        given = x0 = local_model(x0, "x0") if self._earlier is None else None
        #: The run in the checkpoint, whose iterations count too.
        self.resumed = None if checkpoint is None else checkpoint.earlier
        self._earlier = self.resumed or self._earlier
        self.x0 = x0 if self._earlier is None else self._earlier.x
        self.state: State | None = None if self._earlier is None else self._earlier._state

        def adapt(measurements: Measurements) -> Measurements:
            self.given = measurements
            with measurements.working():
                self.checksums: dict[str, Any] = (
                    {} if checkpoint is None else checksums(measurements)
                )
            if checkpoint is not None:
                checkpoint.require_the_same_data(self.checksums)
            return algorithm.adapted(measurements, self.state)

        self.problem = checked_problem(
            Op, y, ranks, x=self.x0, finds_background=True, adapt=adapt, **arguments
        )
        domain, learnt = self.given.domain, self.problem.learnt
        self.options = summarised(
            {
                "solver": type(algorithm).__name__.strip("_"),
                **options_of(algorithm),
                "background": self.problem.background,
                "constraint": domain.constraint,
                "support": domain.support,
                "magnitude": domain.magnitude,
                "known": domain.held,
                "phase": self.problem.phase and self.problem.phase.basis,
                "shrink-wrap": self.problem.wrapping,
                "prior": learnt and [type(learnt).__name__, strength_of(learnt)],
                "reg": [self.problem.automatic, *(p.description() for p in self.problem.penalties)],
            }
        )
        if checkpoint is not None:
            self.checksums |= summarised({"x0": None if given is None else np.asarray(given)})
            checkpoint.require_the_same_options(self.options, self.checksums["x0"])

    def prepared(self, rng: np.random.Generator, report: Report) -> Prepared:
        """The problem with its weight and schedule, and the start."""
        algorithm, problem = self._algorithm, self.problem
        earlier, state = self._earlier, self.state
        algorithm.check(problem)
        if earlier is None or state is None:
            return algorithm.prepare(problem, self.x0, rng, report)
        # A state does not hold the groups of a NonLocal, so those are made afresh.
        is_the_same = state.options == self.options and not isinstance(problem.learnt, NonLocal)
        unknowns = [Level(), Pattern(), HeldPattern(), *algorithm.unknowns(problem)]
        values = {name: state.settings[name] for name in state.found}
        if (
            self._has_its_operator
            and "amplitudes" not in problem.measurements.parts[0].blocks.settings
        ):
            values.pop("amplitudes", None)  # They are a factor of Op already.
        model = with_outliers(algorithm.with_values(problem.measurements, values, unknowns), state)
        problem = problem.with_model(model)
        if state.background and (
            is_the_same or (not problem.background and has_no_background(model))
        ):
            problem = with_found_background(problem, state.background, earlier.background)
        if not is_the_same:
            held = problem.background if self.problem.background is None else None
            problem, x, search = algorithm.prepare(
                replace(problem, background=self.problem.background), self.x0, rng, report
            )
            return Prepared(replace(problem, background=problem.background or held), x, search)
        if problem.automatic is not None:
            problem = problem.weighted(earlier.weight or 0.0)
        problem = at_its_place(_with_findings(problem, earlier), state, unknowns)
        return Prepared(problem, checked_start(self.x0, problem), earlier.search)


def _with_findings(problem: Problem, earlier: Result) -> Problem:
    """``problem`` with the phase, the support and the strength that ``earlier`` has found."""
    if problem.phase is not None:
        return replace(problem, phase=problem.phase.at(earlier.refined["phase"]))
    if isinstance(problem.learnt, Denoiser):
        problem = replace(problem, learnt=replace(problem.learnt, strength=earlier.weight or 1.0))
    if problem.wrapping is not None:
        wrapping = problem.wrapping._replace(is_disputed=Stop.DISPUTED.value in earlier.message)
        domain = replace(problem.domain, support=earlier.refined["support"].ravel())
        problem = replace(problem.within(domain), wrapping=wrapping)
    return problem
