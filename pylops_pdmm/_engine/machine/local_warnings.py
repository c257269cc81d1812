"""Warning filters that act on one thread.

``warnings.catch_warnings`` saves and restores the filters of the whole process, so two threads that
use it at once leave each other's behind. Here a filter's category is a class that claims a warning
only in a thread that has asked for it. The filter is taken out again when no thread needs it.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

_asked = threading.local()


class _Claiming(type):
    action: str

    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, getattr(_asked, cls.action, ()))


class LocalFilter:
    """One action, for the categories that each thread names."""

    def __init__(self, action: Literal["error", "ignore"]) -> None:
        self._action, self._lock, self._users = action, threading.Lock(), 0
        self._category: Any = _Claiming("InThisThread", (Warning,), {"action": action})
        self._lists: dict[int, Any] = {}

    @contextmanager
    def __call__(self, *categories: type[Warning]) -> Iterator[None]:
        before = getattr(_asked, self._action, ())
        with self._lock:
            self._users += 1
            warnings.simplefilter(self._action, self._category)
            # Someone else's catch_warnings may swap the list meanwhile, and later put it back.
            self._lists[id(warnings.filters)] = warnings.filters
        setattr(_asked, self._action, before + categories)
        try:
            yield
        finally:
            setattr(_asked, self._action, before)
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._withdraw()

    def _withdraw(self) -> None:
        lists: list[Any] = [warnings.filters, *self._lists.values()]
        for filters in lists:
            filters[:] = [entry for entry in filters if entry[2] is not self._category]
        self._lists.clear()


raising_warnings, ignoring_warnings = LocalFilter("error"), LocalFilter("ignore")
