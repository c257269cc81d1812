"""A run in two stages, for unknowns that can be found only once the others have taken shape."""

from collections.abc import Callable

from .stepper import Stepper, Stop

#: The second stage may begin a little higher. It gets this many steps to make up for that unseen.
_CATCHING_UP = 10
#: A run that stays above its best for this many rounds of those only hops between jumps of the
#: cost.
_PATIENCE = 3


class Staged(Stepper):
    """At most ``steps`` iterations of ``first``, and then the run that ``follow`` makes from it.

    What it reports is the best point so far, so its cost never rises.
    """

    def __init__(self, first: Stepper, steps: int, follow: Callable[[Stepper], Stepper]) -> None:
        self._run, self._left, self._behind = first, steps, 0
        self._follow: Callable[[Stepper], Stepper] | None = follow
        self.x, self.cost, self.model = first.x, first.cost, first.model

    def advance(self, tol: float) -> Stop | None:
        if self._follow is not None and self._left <= 0:
            self._run, self._follow = self._follow(self._run), None
        for _ in range(_CATCHING_UP):
            stop = self._run.advance(tol)
            if stop or self._run.cost <= self.cost:
                break
        if self._run.cost <= self.cost:
            self.x, self.cost, self.model = self._run.x, self._run.cost, self._run.model
        self._behind = self._behind + 1 if self._run.cost > self.cost else 0
        if self._behind >= _PATIENCE:
            stop = stop or Stop.NOISE
        self._left = 0 if stop else self._left - 1
        return stop if self._follow is None else None
