"""What the life cycle asks of an algorithm."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from .._algorithms.noise_rule import UntilTheNoise
from .._algorithms.scheduled import Begin, Scheduled
from .._algorithms.stepper import Stepper
from .._backend.arrays import Array
from .._data.measurements import Measurements
from .._initialization.prepare import Prepared, prepare
from .._initialization.start import Report
from .._model.problem import Problem
from .._model.unknowns import Unknown
from .._priors.learnt import Denoiser
from .._results.state import State, with_values
from .memory import Footprint
from .rescue import Rescued


class Algorithm(ABC):
    """An algorithm and its own options, which are the fields of a dataclass."""

    #: Whether its cost never rises, so that a small fall means that it is nearly done.
    is_monotone: ClassVar[bool] = False
    #: Whether a start can lie on a saddle, from which it must be rescued.
    has_saddles: ClassVar[bool] = True

    def adapted(self, measurements: Measurements, earlier: State | None) -> Measurements:
        """``measurements`` on the grids that its options, or an ``earlier`` run, call for."""
        return measurements

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Raise if the algorithm cannot honour something about the problem."""

    def prepare(
        self, problem: Problem, x0: Any, rng: np.random.Generator, report: Report
    ) -> Prepared:
        """Find the start and the weight, where the user left them open."""
        return prepare(problem, x0, rng, report)

    def refinable(self, problem: Problem) -> dict[str, Unknown]:
        """What its ``refine`` may name."""
        return {}

    def unknowns(self, problem: Problem) -> list[Unknown]:
        """All that can be in its schedule."""
        return list(self.refinable(problem).values())

    def with_values(
        self, model: Measurements, values: Mapping[str, Array], unknowns: list[Unknown]
    ) -> Measurements:
        """``model`` with the settings that an earlier run has found."""
        return with_values(model, values, unknowns)

    @abstractmethod
    def stepper(self, problem: Problem, x: Array) -> Stepper:
        """The bare algorithm, about to take its first step from ``x``."""

    @abstractmethod
    def memory(self, sizes: Footprint) -> float:
        """The peak bytes in the algorithm's own arrays."""

    def begin(self, problem: Problem, x: Array, until_the_noise: bool) -> Stepper:
        """A run from ``x``. Unless the user has set ``tol``, it may end at the noise."""

        def start(problem: Problem, x: Array) -> Stepper:
            run = self.stepper(problem, x)
            falls = self.is_monotone and not isinstance(problem.learnt, Denoiser)
            return UntilTheNoise(run, problem) if until_the_noise and falls else run

        begin: Begin = functools.partial(Scheduled, start) if problem.schedule else start
        needs_rescue = self.has_saddles and problem.phase is None and problem.learnt is None
        return Rescued(begin, problem, x) if needs_rescue else begin(problem, x)


def require_one_process(problem: Problem, what: str) -> None:
    """Raise if ``problem`` is distributed."""
    if problem.measurements.ranks.distributed:
        raise ValueError(
            f"{what} keeps arrays of the data's size and cannot run distributed over MPI. "
            "Use pdmm, with accelerate=True, or blind_pdmm."
        )


def require_a_plain_prior(problem: Problem, what: str) -> None:
    """Raise if ``problem`` has one that only the accelerated steps can take."""
    priors = {type(problem.learnt).__name__: problem.learnt, "phase": problem.phase}
    for name, prior in priors.items():
        if prior is not None:
            raise ValueError(f"{what} cannot honour {name}. Use pdmm, with accelerate=True.")
