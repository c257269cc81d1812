"""The process that compiles kernels into the cache, while a first call goes on with NumPy.

It is started by the first kernel that is missing, and reads further requests from a pipe. It ends
once it has been idle for a moment, or with its parent. A request to end waits only for a file that
is being written. A thread would not do: Numba's compiler holds the interpreter's lock.
"""

import atexit
import importlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

from numba.core import event

#: The seconds without a request after which it ends.
_IDLE = 3.0


class Compiler:
    """The parent's end. Its methods are called under one lock."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._asked: set[Any] = set()
        atexit.register(self._end)

    def forget(self) -> None:
        """In a forked child, to which the process does not belong."""
        if self._process is not None:
            self._process.returncode = 0
        self._process, self._asked = None, set()

    def will_compile(self, module: str, name: str, signature: Any) -> bool:
        """Ask for a version of a kernel. False if that has been tried, and has come to nothing."""
        is_alive = self._process is not None and self._process.poll() is None
        if (request := (module, name, signature)) in self._asked:
            return is_alive
        self._asked.add(request)
        try:
            if not is_alive:
                self._end()
                self._process = _started()
            assert self._process is not None and self._process.stdin is not None
            self._process.stdin.write(pickle.dumps(request))
            self._process.stdin.flush()
        except OSError:
            return False
        return True

    def _end(self) -> None:
        if self._process is not None and self._process.stdin is not None:
            self._process.terminate()
            with suppress(OSError):
                self._process.stdin.close()
            self._process.wait()


def _started() -> "subprocess.Popen[bytes]":
    if (
        not sys.executable
        or getattr(sys, "frozen", False)
        or not hasattr(signal, "pthread_sigmask")
    ):
        raise OSError("There is no interpreter to start, or none that can be ended cleanly.")
    paths = [path for path in sys.path if isinstance(path, str)]  # Imports pass over all others.
    settings = {"PYTHONPATH": os.pathsep.join(paths), "OMP_NUM_THREADS": "1"}
    return subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | settings | {"OPENBLAS_NUM_THREADS": "1"},
        start_new_session=True,  # A Ctrl-C is for the parent.
    )


class _WhileStoring(event.Listener):
    """Holds back the request to end while Numba stores what it has compiled."""

    def on_start(self, event: Any) -> None:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})

    def on_end(self, event: Any) -> None:
        if hasattr(event.data["dispatcher"].py_func, "is_a_kernel"):
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})


def serve() -> None:
    """The child's end."""
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def read() -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        os.kill(os.getpid(), signal.SIGTERM)  # The parent has gone.

    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=read, daemon=True).start()
    with suppress(queue.Empty), event.install_listener("numba:compile", _WhileStoring()):
        while True:
            module, name, signature = requests.get(timeout=_IDLE)
            kernels = vars(importlib.import_module(module)).values()
            next(k for k in kernels if getattr(k, "kernel_name", None) == name).compiled(signature)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
    os._exit(0)
