"""PyLops' callbacks around ``setup``, ``step`` and ``run``.

PyLops stores wrapped methods on the solver itself. That is a reference cycle, which keeps the
solver and all its arrays until the collector runs. Here the class's methods are wrapped instead.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from pylops.optimization.basesolver import Solver

#: Each stage, and the place and name of the argument that its hooks are shown.
_STAGES = {"setup": (1, "x0"), "step": (0, "x"), "run": (0, "x")}


class HookedSolver(Solver):
    """A PyLops solver that is freed as soon as nothing refers to it."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for stage in _STAGES.keys() & vars(cls).keys():
            setattr(cls, stage, _with_hooks(stage, vars(cls)[stage]))

    def __init__(self, Op: Any, callbacks: Sequence[Any] | None = None) -> None:
        super().__init__(Op, callbacks)
        for stage in _STAGES:
            self.__dict__.pop(stage, None)
        #: The stages under way, so that an override which calls ``super`` fires its hooks once.
        self._hooked: set[str] = set()


def _with_hooks(stage: str, method: Callable[..., Any]) -> Callable[..., Any]:
    place, name = _STAGES[stage]

    @functools.wraps(method)
    def hooked(solver: HookedSolver, *args: Any, **options: Any) -> Any:
        if not solver.callbacks or stage in solver._hooked:
            return method(solver, *args, **options)
        x = args[place] if len(args) > place else options.get(name)
        for hook in solver.callbacks:
            getattr(hook, f"on_{stage}_begin")(solver, x)
        solver._hooked.add(stage)
        try:
            result = method(solver, *args, **options)
        finally:
            solver._hooked.discard(stage)
        for hook in reversed(solver.callbacks):
            getattr(hook, f"on_{stage}_end")(solver, x if stage == "setup" else result)
        return result

    return hooked
