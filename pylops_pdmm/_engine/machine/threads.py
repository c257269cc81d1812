"""How many threads to use, and work spread over them with results that ignore their timing."""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

from ..._core.arrays import CHUNK, Array, spans
from . import checks
from .cores import allowed_cores, cpu_quota
from .settings import Choice, Setting

Item = TypeVar("Item")
Value = TypeVar("Value")

THREAD_LIMIT: Setting[int | None] = Setting("threads", None)


class limit_threads(Choice[int | None]):
    """Limit the threads that the solvers and operators of this package use.

    The limit holds from the call on, for solves in every thread. As a ``with`` block it holds for
    the length of the block, and for solves in that thread. Without one, they use every core that
    the process may run on, or ``OMP_NUM_THREADS`` if that is set.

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
        super().__init__(THREAD_LIMIT, None if count is None else checks.integer(count, "count", 1))


def thread_count() -> int:
    """The threads that the caller may use now."""
    if (limit := THREAD_LIMIT.get()) is not None:
        return limit
    cores = min(len(allowed_cores()), cpu_quota())
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    return min(cores, int(asked)) if asked.isdigit() and int(asked) > 0 else cores


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 32), thread_name_prefix="pylops-pdmm")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _submit(task: Callable[[int], Value], lane: int) -> Future[Value]:
    try:
        return _pool().submit(contextvars.copy_context().run, task, lane)
    except RuntimeError:  # Python closes every pool once the main thread has ended.
        done: Future[Value] = Future()
        done.set_result(task(lane))
        return done


def run_lanes(task: Callable[[int], Value], lanes: int) -> list[Value]:
    """``[task(0), ..., task(lanes - 1)]``, one thread each, the first on the caller's."""
    if lanes <= 1:
        return [task(0)]
    with THREAD_LIMIT.holding(1):
        futures = [_submit(task, lane) for lane in range(1, lanes)]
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


def in_runs(task: Callable[[slice], Value], size: int) -> list[Value]:
    """``task`` on runs of a vector, on threads. One core cannot use all the bandwidth."""
    return [task(slice(size))] if size <= 2 * CHUNK else parallel_map(task, spans(size, 2 * CHUNK))


def copy_on_threads(source: Array, target: Array) -> Array:
    """Copy one contiguous array to another."""
    given, out = source.reshape(-1), target.reshape(-1)
    in_runs(lambda part: np.copyto(out[part], given[part]), out.size)
    return target
