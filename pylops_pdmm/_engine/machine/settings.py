"""Settings that hold for the whole process, or for the length of a ``with`` block."""

import contextvars
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Generic, Self, TypeVar

_Value = TypeVar("_Value")


class Setting(Generic[_Value]):
    """A value that a ``with`` block overrides in its own thread, and a bare call in all."""

    def __init__(self, name: str, default: _Value) -> None:
        #: The choices made outside any block, of which the last holds.
        self.standing: list[tuple[object, _Value]] = [(None, default)]
        self.local: contextvars.ContextVar[tuple[_Value] | None] = contextvars.ContextVar(
            name, default=None
        )
        self.lock = threading.Lock()

    def get(self) -> _Value:
        """The value for this thread."""
        local = self.local.get()
        return self.standing[-1][1] if local is None else local[0]

    @contextmanager
    def holding(self, value: _Value) -> Iterator[None]:
        """Override it in this thread, and in the workers that this thread starts."""
        token = self.local.set((value,))
        try:
            yield
        finally:
            self.local.reset(token)


class Choice(Generic[_Value]):
    """A change of a setting. It stands, unless it is entered as a context manager."""

    def __init__(self, setting: Setting[_Value], value: _Value) -> None:
        self._setting, self._value = setting, value
        self._token: contextvars.Token[tuple[_Value] | None] | None = None
        if setting.local.get() is not None:  # Inside a block, it ends with that block.
            self._token = setting.local.set((value,))
        else:
            with setting.lock:
                setting.standing = [*setting.standing, (self, value)]

    def __enter__(self) -> Self:
        setting = self._setting
        if self._token is None:
            with setting.lock:
                setting.standing = [entry for entry in setting.standing if entry[0] is not self]
            self._token = setting.local.set((self._value,))
        return self

    def __exit__(self, *error: object) -> None:
        if self._token is not None:
            self._setting.local.reset(self._token)
            self._token = None
