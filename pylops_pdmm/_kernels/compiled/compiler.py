"""From a Python function to machine code: compiled once for each set of types, and kept on disk.

Numba would compile anew for every memory layout and for read-only arrays. A `Kernel` states the
signature itself, so that only the element types count. Each version has a cache file of its own,
named after all the sources here, so an edit to a helper never leaves stale code. Numba keeps it
beside the package or, if that cannot be written, in the user's cache folder. A lock lets one
process compile while the others wait, and then load its result.
"""

import functools
import hashlib
import inspect
import sys
import threading
import types
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

from .lanes import REGISTER_BYTES

_Function = TypeVar("_Function", bound=Callable[..., Any])

#: Sums may be reordered, so that they run in vector lanes. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
HELPER_OPTIONS: Any = {"error_model": "numpy", "fastmath": {"contract"}, "forceinline": True}
_lock = threading.Lock()


def helper(function: _Function) -> _Function:
    """A function for kernels to call. Its arithmetic keeps the order in which it is written."""
    return numba.extending.register_jitable(**HELPER_OPTIONS)(function)


def subroutine(function: _Function) -> _Function:
    """A `helper` that is too large to be copied into each place that calls it."""
    options = HELPER_OPTIONS | {"forceinline": False}
    return numba.extending.register_jitable(**options)(function)


class Kernel:
    """A function that runs compiled, without the interpreter's lock.

    It checks no bounds. Its arrays must be aligned, in native byte order, and contiguous, or for
    those in ``strided`` contiguous along their last axis.
    """

    def __init__(self, function: Any, writes: Collection[str], strided: Collection[str]) -> None:
        self._function, self._writes, self._strided = function, writes, strided
        self._versions: dict[tuple[Any, ...], Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        key = tuple(
            [getattr(value, "dtype", None) for value in arguments] + [*map(type, arguments)]
        )
        version = self._versions.get(key)
        if version is None:
            with _lock, _other_processes_waiting(inspect.getfile(self._function)):
                version = self._versions.get(key) or self._compile(arguments)
                self._versions[key] = version
        return version(*arguments)

    def _compile(self, arguments: tuple[Any, ...]) -> Any:
        function, names = self._function, inspect.signature(self._function).parameters
        signature = tuple(self._type(*pair) for pair in zip(names, arguments, strict=True))
        version = types.FunctionType(function.__code__, function.__globals__)
        digest = hashlib.blake2b(repr((signature, _identity())).encode(), digest_size=8)
        version.__qualname__ = f"{function.__name__}_{digest.hexdigest()}"
        with event.install_listener("numba:compile", _NOTICE):
            try:
                return numba.njit(signature, cache=True, nogil=True, **_OPTIONS)(version)
            except (RuntimeError, OSError):  # No folder can be written.
                return numba.njit(signature, nogil=True, **_OPTIONS)(version)

    def _type(self, name: str, value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return numba.typeof(value)
        layout: Any = "A" if name in self._strided else "C"
        readonly = name not in self._writes
        return numba.types.Array(numba.from_dtype(value.dtype), value.ndim, layout, readonly)


def instruction(function: Callable[..., Any]) -> Any:
    """A function for kernels whose LLVM code is written by hand: a Numba intrinsic."""
    return numba.extending.intrinsic(function)


def kernel(writes: Collection[str] = (), strided: Collection[str] = ()) -> Callable[[Any], Kernel]:
    """Make a function a `Kernel`, which may write only to the arrays named in ``writes``."""
    return lambda function: Kernel(function, writes, strided)


@functools.cache
def _identity() -> str:
    """What the machine code depends on, beside its types."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return f"{REGISTER_BYTES} {hashlib.blake2b(sources).hexdigest()}"


@contextmanager
def _other_processes_waiting(source: str) -> Iterator[None]:
    """Hold a lock on a kernel's ``source``. Without one, each process compiles for itself."""
    with open(source, "rb") as file:
        with suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
        yield


class _Notice(event.Listener):
    """Tells a waiting user, once, why nothing seems to happen."""

    given = False

    def on_start(self, event: Any) -> None:
        if not self.given and sys.stderr is not None and sys.stderr.isatty():
            self.given = True
            print("pylops-pdmm: compiling kernels, which are then kept on disk", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


_NOTICE = _Notice()
