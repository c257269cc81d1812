"""How many threads to use, and work spread over them with results that ignore their timing."""

import contextvars
import functools
import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike
from threadpoolctl import ThreadpoolController

from . import checks
from .arrays import CHUNK, Array, Shape

Item = TypeVar("Item")
Value = TypeVar("Value")

_limit: contextvars.ContextVar[int | None] = contextvars.ContextVar("limit", default=None)
_buffers: dict[tuple[int, str], Array] = {}


class limit_threads:
    """Limit the threads that the solvers and operators of this package use.

    The limit holds from the call on, or for the length of a ``with`` block. Without one, they use
    every core that the process may run on, or ``OMP_NUM_THREADS`` if that is set.

    Parameters
    ----------
    count : int or None
        The largest number of threads. None lifts the limit.

    Examples
    --------
    >>> with pp.limit_threads(1):
    ...     field = pp.MaskedFFT(np.ones((3, 8, 8))) @ np.ones((8, 8))
    """

    def __init__(self, count: int | None) -> None:
        self._token = _limit.set(None if count is None else checks.integer(count, "count", 1))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        _limit.reset(self._token)


def allowed_cores() -> set[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


@functools.cache
def container_quota() -> int:
    """The cores' worth of time that the control group grants."""
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return math.ceil(int(quota) / int(period))
    return os.cpu_count() or 1


def thread_count() -> int:
    """The threads that the caller may use now."""
    if (limit := _limit.get()) is not None:
        return limit
    cores = min(len(allowed_cores()), container_quota())
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    return min(cores, int(asked)) if asked.isdigit() and int(asked) > 0 else cores


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 32), thread_name_prefix="pylops-pdmm")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_lanes(task: Callable[[int], Value], lanes: int) -> list[Value]:
    """``[task(0), ..., task(lanes - 1)]``, one thread each, the first on the caller's."""
    if lanes <= 1:
        return [task(0)]
    with limit_threads(1):
        futures = [_pool().submit(contextvars.copy_context().run, task, i) for i in range(1, lanes)]
        try:
            return [task(0), *(future.result() for future in futures)]
        except BaseException:
            wait(futures)
            raise


def parallel_map(
    task: Callable[[Item], Value], items: Sequence[Item], lanes: int | None = None
) -> list[Value]:
    """``[task(item) for item in items]``; threads take the next item as they come free."""
    if len(items) == 1:
        return [task(items[0])]
    results: list[Any] = [None] * len(items)
    queue, lock = enumerate(items), threading.Lock()

    def work(_: int) -> None:
        while True:
            with lock:
                entry = next(queue, None)
            if entry is None:
                return
            results[entry[0]] = task(entry[1])

    run_lanes(work, min(lanes or thread_count(), len(items)))
    return results


def scratch(name: str, shape: Shape, dtype: DTypeLike) -> Array:
    """This thread's reusable buffer of that name. Fresh ones would page-fault on every block."""
    size = math.prod(shape)
    if not CHUNK // 8 < size <= 4 * CHUNK:
        return np.empty(shape, dtype)
    nbytes = size * np.dtype(dtype).itemsize
    key = threading.get_ident(), name
    store = _buffers.get(key)
    if store is None or store.size < nbytes:
        store = _buffers[key] = np.empty(nbytes, np.uint8)
    return np.ndarray(shape, dtype, store)


def release_scratch() -> None:
    """Give back every thread's buffers. One that is in use lives on until its block is done."""
    _buffers.clear()


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  The controller sees only the libraries already loaded.

    return ThreadpoolController().select(user_api="blas")


def limit_blas(needed: bool) -> AbstractContextManager[Any]:
    """Hold BLAS to the limit; unless ``needed``, to one thread, as its idle ones starve ours."""
    if (count := _limit.get() if needed else 1) is None:
        return nullcontext()
    present = [library.num_threads for library in _blas().lib_controllers]
    if max(present, default=0) <= count:
        return nullcontext()
    return _blas().limit(limits=min([count, *present]))
