"""An algorithm as a solver chooses it: its name, its own options, its steps and its memory."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from ..._core.arrays import Array
from ..._core.stepper import Stepper
from ..model.parameters import Parameter
from ..model.problem import Problem
from .accelerated import Accelerated
from .memory import Footprint


class Algorithm(ABC):
    """Its options are the fields of a dataclass, which checks them."""

    #: The function that runs it.
    name: ClassVar[str]
    #: Whether its cost never rises, so that a small fall means that it is nearly done.
    is_monotone: ClassVar[bool] = False
    #: Whether it finds the light too, so that much of x may lie in a dim rim that fits only noise.
    finds_the_light: ClassVar[bool] = False
    refine: tuple[str, ...] = ()

    @property
    def features(self) -> set[str]:
        """What it brings to the table of options."""
        return {self.name, "refine"} if self.refine else {self.name}

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Raise if the numbers of this problem are beyond it, although the options go together."""

    def metric_in_words(self, problem: Problem, x: Array) -> str:
        """What its steps from ``x`` are measured in."""
        return f"the Gram matrix, by the route {problem.gram.route}"

    @abstractmethod
    def stepper(self, problem: Problem, x: Array, free: Sequence[Parameter]) -> Stepper:
        """The algorithm, about to take its first step from ``x``, and to move the ``free`` ones."""

    def continuing(self, problem: Problem, x: Array, steps: Accelerated) -> Stepper:
        """As `stepper`, where the ``steps`` that have led to ``x`` on this problem could go on."""
        return self.stepper(problem, x, ())

    @abstractmethod
    def memory(self, sizes: Footprint) -> float:
        """The peak bytes in the algorithm's own arrays."""
