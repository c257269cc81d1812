"""What a run asks of an algorithm."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

from .._problem.model.parameters import Values
from .arrays import Array

#: From x to a smooth loss and half its gradient.
Loss: TypeAlias = Callable[[Array], tuple[float, Array]]


class Stop(enum.Enum):
    """Why a run has ended. Saved results hold the names, in lower case."""

    TOL = "converged: the step fell below tol"
    PRECISION = "converged: the cost cannot fall further at this precision"
    NOISE = "converged: further steps cannot matter beside the noise"
    STALLED = "stalled: no step was found that lowers the cost"
    UNSETTLED = "stopped: the denoiser's steps have ceased to shrink"
    DISPUTED = "failed: independent starts disagree, so the counts and the support do not settle x"
    NITER = "reached niter without converging"
    CALLBACK = "stopped by a callback"
    NONFINITE = (
        "stopped: Op returned NaN or infinity (non-finite values); x is the last good iterate"
    )
    INTERRUPTED = "interrupted; x is the last good iterate"

    @property
    def converged(self) -> bool:
        """Whether x is a minimiser, as nearly as was asked or is possible."""
        return self in (Stop.TOL, Stop.PRECISION, Stop.NOISE)

    @property
    def is_final(self) -> bool:
        """Whether the algorithm itself has ended the run, so that it would not go on."""
        return self.converged or self in (Stop.STALLED, Stop.UNSETTLED)


class Stepper(ABC):
    """An algorithm under way. It never changes an ``x`` in place."""

    x: Array
    cost: float

    @property
    def values(self) -> Values:
        """Those of the parameters that it moves beside x."""
        return {}

    @abstractmethod
    def advance(self, tol: float) -> Stop | None:
        """Do one iteration, and say whether it was the last."""

    def descend(
        self,
        niter: int,
        tol: float,
        gain: float = 0.0,
        enough: Callable[[], bool] = bool,
        patience: int = 2,
    ) -> Array:
        """Iterate quietly, until ``patience`` steps in a row gain less than that share of the cost.

        It also ends once ``enough()`` is true.
        """
        slow = 0
        for _ in range(niter):
            before = self.cost
            stop = self.advance(tol)
            slow = slow + 1 if before - self.cost < gain * abs(before) else 0
            if stop or (gain and slow == patience) or enough():
                break
        return self.x
