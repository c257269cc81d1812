"""The one loop, and the one rule that ends it.

A `Stepper` does an iteration and reports the facts of it, as a `Step`. The `Rule` alone says
whether the run has converged, and `minimize` puts the two together.

The rule judges by the cost, which is half a chi-square whatever the flux and the units of x. Noise
moves the optimum from the truth by a cost of one half for each unknown that it fits, so a fall that
is a tiny share of that cannot matter. What is left to gain is told from the last quarter of the
iterations: if that gained at most half as much as the quarter before, the later ones are taken to
shrink alike. Data that fit far better than noise allows keep a cost that falls by a large share of
itself, and so converge fully. A step that finds no fall proves nothing, unless it promised none.
"""

import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from .arrays import Array

#: From x to a smooth loss and half its gradient.
Loss: TypeAlias = Callable[[Array], tuple[float, Array]]
#: What has been found beside x, under the names in ``docs/format.rst``.
Values: TypeAlias = Mapping[str, Array]
#: A move within ``tol`` ends a run only if the PDMM step is at most this many times ``tol``. A
#: short move proves nothing if a poor model or the line search made it short.
_SHORT_STEP_MARGIN = 100
#: A fall of this much for each unknown, and of this share of the cost, cannot matter.
_NEGLIGIBLE = 1e-4
#: Gains that are not shrinking fast must be this share of that, over at least so many iterations.
_IF_SLOW, _SLOW_SPAN = 0.1, 10
#: On a rough cost, descent creeps from one shallow minimum to the next, and x gets no better.
SLOW_IF_ROUGH = 10.0
#: Just after a start, gains shrink fast at any rate of convergence. They tell it after so many
#: steps, or after the second number if no slow direction can be hiding.
SETTLED, SETTLED_IF_STEADY = 8, 4
#: Gains shrink more slowly as a run goes on, so this many times more may be left than they suggest.
_DOUBT = 4
#: A step that promises this many times the cost's rounding gains at some length, if all is well.
_ABOVE_ROUNDING = 1e4
#: This share of the cost can hide beside a pole, or in the rounding of an operator's own sums.
_HIDDEN = 1e-6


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


class Step(NamedTuple):
    """The facts of one iteration. Lengths are shares of the length of x."""

    move: float = math.inf
    #: Gives the length of the plain PDMM step, which may take work to find.
    plain: Callable[[], float] = float
    #: If no lower cost was found: the fall that was still promised, and the cost's rounding.
    left: float | None = None
    roundoff: float = 0.0
    #: The end of an algorithm that lowers no cost, or of a whole list of stages.
    end: Stop | None = None

    def is_within(self, tol: float) -> bool:
        """Whether the move was that short, and not by accident."""
        return tol > 0 and self.move <= tol and self.plain() <= _SHORT_STEP_MARGIN * tol


class Stepper(ABC):
    """An algorithm under way. It never changes an ``x`` in place."""

    x: Array
    cost: float
    #: The costs that it went through before it was handed to a run.
    earlier: Sequence[float] = ()

    @property
    def values(self) -> Values:
        """Those of the parameters that it moves beside x."""
        return {}

    @abstractmethod
    def advance(self, tol: float) -> Step:
        """Do one iteration. A move within ``tol`` needs no refining; with 0, none is measured."""


class Rule(NamedTuple):
    """When a descent ends."""

    niter: int
    #: After a move that is this share of x.
    tol: float = 0.0
    #: Once ``patience`` times in a row, ``span`` iterations gain less than this share of the cost.
    gain: float = 0.0
    patience: int = 2
    span: int = 1
    #: At the noise of so many unknowns. The rate of convergence is believed after so many steps.
    unknowns: int = 0
    settled: float = SETTLED
    #: The share of that which gains that are not shrinking fast must fall below.
    slow: float = _IF_SLOW
    #: Once this is true of the costs.
    enough: Callable[[Sequence[float]], bool] | None = None

    def verdict(self, costs: Sequence[float], step: Step) -> Stop | None:
        """Why to end after ``step``, if at all. The ``costs`` are those since the stepper began."""
        negligible = _NEGLIGIBLE * min(self.unknowns, abs(costs[-1]))
        if step.is_within(self.tol):
            return Stop.TOL
        if step.left is not None:
            if step.left <= _ABOVE_ROUNDING * step.roundoff:
                return Stop.PRECISION
            is_small = step.left < max(_IF_SLOW * negligible, _HIDDEN * abs(costs[-1]))
            return Stop.NOISE if is_small else Stop.STALLED
        if step.end is not None:
            return step.end
        if self._has_slowed(costs) or self._is_at_the_noise(costs, negligible):
            return Stop.NOISE
        return Stop.CALLBACK if self.enough is not None and self.enough(costs) else None

    def _has_slowed(self, costs: Sequence[float]) -> bool:
        if not self.gain or len(costs) < self.span + self.patience:
            return False
        pairs = ((costs[-k - self.span], costs[-k]) for k in range(1, 1 + self.patience))
        return all(before - after < self.gain * abs(before) for before, after in pairs)

    def _is_at_the_noise(self, costs: Sequence[float], negligible: float) -> bool:
        done = len(costs) - 1
        span, slow_span = max(done // 4, 2), max(done // 4, _SLOW_SPAN)
        if done >= slow_span and 0 < costs[-1 - slow_span] - costs[-1] < self.slow * negligible:
            return True
        if done < self.settled or costs[-2] - costs[-1] >= negligible:
            return False
        # Gains that come in bursts look like a series over some spans, but not over all.
        spans = range(max(span // 2, 2), span + 1)
        return all(_left_to_gain(costs, k) < negligible / _DOUBT for k in spans)


def _left_to_gain(costs: Sequence[float], span: int) -> float:
    """The rest of the geometric series that the last two spans begin, if it shrinks by half."""
    before, gain = costs[-1 - 2 * span] - costs[-1 - span], costs[-1 - span] - costs[-1]
    return gain * gain / (before - gain) if 0 < gain < before / 2 else math.inf


def minimize(stepper: Stepper, rule: Rule) -> Stepper:
    """Iterate until the ``rule`` ends it, and return the ``stepper``."""
    costs = [stepper.cost]
    for _ in range(rule.niter):
        step = stepper.advance(rule.tol)
        costs.append(stepper.cost)
        if rule.verdict(costs, step):
            break
    return stepper
