"""The setting in which a problem's computations run."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from ..kernels.engine import Running
from ..machine.blas import limit_blas
from ..machine.ranks import Ranks
from ..machine.threads import THREAD_LIMIT


class Working:
    """Ranks in step, BLAS within its limit, NumPy's warnings off, and the engine chosen.

    It is entered at every step, so it is a class and not a stack of generators.
    """

    def __init__(self, ranks: Ranks, engine: str, size: float, uses_blas: bool) -> None:
        # Ranks repeat the work on x, and must round it alike. So they wait for every kernel.
        self._engine = Running(engine, np.inf if ranks.distributed else size)
        self._errors = np.errstate(all="ignore")
        self._ranks, self._uses_blas = ranks, uses_blas
        self._stack: ExitStack | None = None

    def __enter__(self) -> None:
        if self._ranks.distributed or not self._uses_blas or THREAD_LIMIT.get() is not None:
            with ExitStack() as stack:
                stack.enter_context(self._ranks.together())
                stack.enter_context(limit_blas(self._uses_blas))
                self._stack = stack.pop_all()
        self._errors.__enter__()
        self._engine.__enter__()

    def __exit__(self, *error: Any) -> None:
        self._engine.__exit__()
        self._errors.__exit__(*error)
        if self._stack is not None:
            self._stack.__exit__(*error)
