"""From a Python function to machine code: compiled once for each set of types, and kept on disk.

Numba would compile anew for every memory layout and for read-only arrays. A `Kernel` states the
signature itself, so that only the element types count. Each version has cache files of its own,
named after every source that its module imports, so an edit to a helper or to a constant never
leaves stale code. Numba keeps them beside the package or, if that cannot be written, in the user's
cache folder. If neither can, the code lives only as long as the process.

Numba writes each file by an atomic rename, and two processes that compile one version write the
same. So no process ever waits for another. A file that cannot be loaded is made afresh.
"""

import functools
import hashlib
import inspect
import os
import re
import sys
import threading
import types
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

from ..engine import DONE_WITHOUT, NotYetCompiledError
from .background import Compiler
from .lanes import REGISTER_BYTES

_Function = TypeVar("_Function", bound=Callable[..., Any])

#: Sums may be reordered, so that they run in vector lanes. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
HELPER_OPTIONS: Any = {"error_model": "numpy", "fastmath": {"contract"}, "forceinline": True}
_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (.*)", re.MULTILINE)
_lock, _BACKGROUND = threading.Lock(), Compiler()

# A child that is forked during a compilation would inherit this lock, and Numba's, for ever held.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )
    os.register_at_fork(after_in_child=_BACKGROUND.forget)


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
        self.kernel_name = function.__name__
        self._versions: dict[tuple[Any, ...], Any] = {}
        #: The versions that were not on disk, each with its signature and the folder to watch.
        self._awaited: dict[tuple[Any, ...], tuple[Any, Path]] = {}

    def __call__(self, *arguments: Any) -> Any:
        key = tuple(
            [getattr(value, "dtype", None) for value in arguments] + [*map(type, arguments)]
        )
        version, without = self._versions.get(key), DONE_WITHOUT.get()
        if without and (self, key) in without:
            raise NotYetCompiledError
        if version is None:
            with _lock:
                if without is not None and (
                    (self, key) in without or self._is_coming(key, arguments)
                ):
                    without.add((self, key))
                    raise NotYetCompiledError
                version = self._versions.get(key) or self.compiled(self._signature(arguments))
                self._versions[key] = version
        return version(*arguments)

    def _signature(self, arguments: tuple[Any, ...]) -> Any:
        names = inspect.signature(self._function).parameters
        return tuple(self._type(*pair) for pair in zip(names, arguments, strict=True))

    def _named(self, signature: Any) -> Any:
        """A copy of the function, whose name is that of this version's files."""
        function = self._function
        version: Any = types.FunctionType(function.__code__, function.__globals__)
        identity = signature, REGISTER_BYTES, source_digest(Path(inspect.getfile(function)))
        digest = hashlib.blake2b(repr(identity).encode(), digest_size=8)
        version.__qualname__, version.is_a_kernel = (
            f"{function.__name__}_{digest.hexdigest()}",
            True,
        )
        return version

    def _is_coming(self, key: tuple[Any, ...], arguments: tuple[Any, ...]) -> bool:
        """Whether this version is not on disk, and another process is at work on it."""
        if key in self._versions:
            return False
        if key not in self._awaited:
            signature = self._signature(arguments)
            try:
                cached: Any = numba.njit(cache=True)(self._named(signature))
            except RuntimeError:  # No folder can be written.
                return False
            self._awaited[key] = signature, Path(cached.stats.cache_path)
        signature, folder = self._awaited[key]
        version = self._named(signature)
        # The files may be those of another Python, another Numba or another processor.
        has_files = any(folder.glob(f"*.{version.__qualname__}-*.nbc"))
        if has_files and (loaded := _from_the_cache(version, signature)):
            self._versions[key] = loaded
            return False
        return _BACKGROUND.will_compile(self._function.__module__, self.kernel_name, signature)

    def compiled(self, signature: Any) -> Any:
        """The version for ``signature``, from the disk if it is there."""
        version = self._named(signature)
        with event.install_listener("numba:compile", _NOTICE):
            # The first attempt may meet a damaged file, which it then removes.
            cached = _through_the_cache(version, signature) or _through_the_cache(
                version, signature
            )
            return cached or numba.njit(signature, nogil=True, **_OPTIONS)(version)

    def _type(self, name: str, value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return numba.typeof(value)
        layout: Any = "A" if name in self._strided else "C"
        readonly = name not in self._writes
        return numba.types.Array(numba.from_dtype(value.dtype), value.ndim, layout, readonly)


class _OnlyLoading(event.Listener):
    """Stops Numba where it would begin to compile ``function``."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"].py_func is self._function:
            raise NotYetCompiledError

    def on_end(self, event: Any) -> None:
        pass


def _from_the_cache(function: Any, signature: Any) -> Any:
    """``function``, loaded from the disk. None if it would have to be compiled."""
    loaded: Any = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    try:
        with event.install_listener("numba:compile", _OnlyLoading(function)):
            loaded.compile(signature)
    except Exception:  # Unpickling a damaged file can raise anything.
        return None
    loaded.disable_compile()
    return loaded


def _through_the_cache(function: Any, signature: Any) -> Any:
    """``function``, loaded from the disk or compiled and stored there. None if that fails."""
    try:
        compiled: Any = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder can be written.
        return None
    try:
        compiled.compile(signature)
    except Exception:  # Unpickling a damaged file can raise anything.
        for path in Path(compiled.stats.cache_path).glob(f"*.{function.__qualname__}-*"):
            with suppress(OSError):
                path.unlink()
        if not compiled.signatures:  # Otherwise only the storing has failed, as on a full disk.
            return None
    compiled.disable_compile()
    return compiled


def instruction(function: Callable[..., Any]) -> Any:
    """A function for kernels whose LLVM code is written by hand: a Numba intrinsic."""
    return numba.extending.intrinsic(function)


def kernel(writes: Collection[str] = (), strided: Collection[str] = ()) -> Callable[[Any], Kernel]:
    """Make a function a `Kernel`, which may write only to the arrays named in ``writes``."""
    return lambda function: Kernel(function, writes, strided)


@functools.cache
def source_digest(module: Path) -> str:
    """A hash of ``module`` and of all of this package that it imports, directly or not."""
    sources, pending = {}, [module]
    while pending:
        if (path := pending.pop()) in sources or not path.is_file():
            continue
        sources[path] = path.read_text("utf-8")
        for dots, name, members in _RELATIVE_IMPORT.findall(sources[path]):
            target = path.parents[len(dots) - 1].joinpath(*name.split("."))
            pending.append(target.with_suffix(".py"))
            pending += [target / f"{member}.py" for member in re.findall(r"\w+", members)]
    return hashlib.blake2b("".join(sources[path] for path in sorted(sources)).encode()).hexdigest()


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
