"""The threads of BLAS, whose number is one setting for the whole process."""

import functools
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from threadpoolctl import ThreadpoolController

from .threads import THREAD_LIMIT


@functools.cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  The controller sees only the libraries already loaded.

    return ThreadpoolController().select(user_api="blas").lib_controllers


class _Limits:
    """The limits of all solves under way. The least holds, and the last to end restores BLAS."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._held: list[int] = []
        self._original: list[int] = []

    @contextmanager
    def holding(self, count: int) -> Iterator[None]:
        with self._lock:
            if not self._held:
                self._original = [library.num_threads for library in _libraries()]
            self._change([*self._held, count])
        try:
            yield
        finally:
            with self._lock:
                others = list(self._held)
                others.remove(count)
                self._change(others)

    def _change(self, held: list[int]) -> None:
        for library, original in zip(_libraries(), self._original, strict=True):
            if (wanted := min([original, *held])) != min([original, *self._held]):
                library.set_num_threads(wanted)
        self._held = held


_limits = _Limits()


def limit_blas(needed: bool) -> AbstractContextManager[None]:
    """Hold BLAS to the limit; unless ``needed``, to one thread, as its idle ones starve ours."""
    count = THREAD_LIMIT.get() if needed else 1
    return nullcontext() if count is None else _limits.holding(count)
