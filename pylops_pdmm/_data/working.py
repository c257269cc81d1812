"""The setting in which a problem's computations run."""

from contextlib import ExitStack
from typing import Any

import numpy as np

from .._core.blas import limit_blas
from .._core.ranks import Ranks
from .._core.threads import THREAD_LIMIT
from .._kernels.engine import RUNNING_ENGINE


class Working:
    """Ranks in step, BLAS within its limit, NumPy's warnings off, and the engine chosen.

    It is entered at every step, so it is a class and not a stack of generators.
    """

    def __init__(self, ranks: Ranks, engine: str, uses_blas: bool) -> None:
        self._engine, self._errors = engine, np.errstate(all="ignore")
        self._ranks, self._uses_blas = ranks, uses_blas
        self._stack: ExitStack | None = None

    def __enter__(self) -> None:
        if self._ranks.distributed or not self._uses_blas or THREAD_LIMIT.get() is not None:
            with ExitStack() as stack:
                stack.enter_context(self._ranks.together())
                stack.enter_context(limit_blas(self._uses_blas))
                self._stack = stack.pop_all()
        self._errors.__enter__()
        self._token = RUNNING_ENGINE.local.set((self._engine,))

    def __exit__(self, *error: Any) -> None:
        RUNNING_ENGINE.local.reset(self._token)
        self._errors.__exit__(*error)
        if self._stack is not None:
            self._stack.__exit__(*error)
