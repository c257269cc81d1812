"""Which engine runs the hot loops.

Each loop is a NumPy function here, marked `compilable`. That is the reference. Its compiled form
has the same name, in the module of the same name under ``compiled``, and is tried first while the
Numba engine is running. It returns ``NotImplemented`` for arrays that it cannot take, and NumPy
then does the work.

Compiling takes far longer than a first small solve. So unless the user has asked for Numba, a
kernel that is not yet on disk is left to another process, and NumPy stands in meanwhile.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

from ..machine import checks
from ..machine.settings import Choice, Setting

_Function = TypeVar("_Function", bound=Callable[..., Any])

#: From this many measurements on, one solve saves more than loading the compiled code takes.
_WORTH_COMPILING = 2**15
#: From this many on, NumPy would lose more time than compiling takes.
_WORTH_WAITING = 2**24

#: What the user has asked for, and what the present computation runs on.
ASKED_ENGINE: Setting[str] = Setting("asked engine", "auto")
RUNNING_ENGINE: Setting[str] = Setting("running engine", "numpy")
#: The kernels that the present computation does without, or None if it waits for every one. None
#: of them comes back before its end, so that no loop is ever left half done.
DONE_WITHOUT: Setting[set[Any] | None] = Setting("done without", None)


class NotYetCompiledError(Exception):
    """A compiled loop needs a kernel that is still being compiled. It has changed nothing."""


class use_engine(Choice[str]):
    """Choose between the compiled kernels, NumPy, and the arrays of a device.

    Like :class:`limit_threads`, it holds from the call on or for the length of a ``with`` block. A
    solver keeps the engine with which it was set up. They agree to rounding.

    Parameters
    ----------
    name : {"auto", "numba", "numpy", "device"}
        ``"auto"``, the default, is Numba if it is installed and there are at least 32,768
        measurements, or 524,288 entries in a dense matrix. On a first call it lets NumPy stand in
        while another process compiles the kernels; ``"numba"`` waits for them. ``"numpy"`` makes
        every FFT through ``scipy.fft``, and so through its back end. ``"device"`` runs where
        ``y`` is, on the arrays of CuPy, JAX or PyTorch: see ``docs/devices.rst``.

    Examples
    --------
    >>> with pp.use_engine("numpy"):
    ...     pp.pdmm(np.eye(2), [4, 9]).engine
    'numpy'
    """

    def __init__(self, name: str) -> None:
        checks.choice(name, "the engine", ("auto", "numba", "numpy", "device"))
        if name == "numba" and (obstacle := _obstacle()):
            raise ImportError(
                f'use_engine("numba") needs Numba, but {obstacle}. Install the extra "fast", as in '
                'pip install ".[fast]", or use "numpy".'
            )
        super().__init__(ASKED_ENGINE, name)


@functools.cache
def _obstacle() -> str:
    """Why nothing can be compiled, if that is so."""
    try:
        import numba
    except ImportError as error:
        return f"it cannot be imported ({error})"
    settings: Any = numba.config
    return "NUMBA_DISABLE_JIT has switched it off" if settings.DISABLE_JIT else ""


def engine_for(measurements: int, is_on_a_device: bool = False) -> str:
    """The engine for a problem of this size."""
    if is_on_a_device:
        return "device"
    if (asked := ASKED_ENGINE.get()) not in ("auto", "device"):
        return asked
    return "numba" if measurements >= _WORTH_COMPILING and not _obstacle() else "numpy"


class Running:
    """A computation of this ``size`` on an ``engine``. It is entered often, so it is a class."""

    def __init__(self, engine: str, size: float) -> None:
        self._engine = engine
        self._waits = size >= _WORTH_WAITING or ASKED_ENGINE.get() == "numba"

    def __enter__(self) -> None:
        without = None if self._waits else set[Any]()
        self._tokens = RUNNING_ENGINE.local.set((self._engine,)), DONE_WITHOUT.local.set((without,))

    def __exit__(self, *error: object) -> None:
        RUNNING_ENGINE.local.reset(self._tokens[0])
        DONE_WITHOUT.local.reset(self._tokens[1])


def is_compiled() -> bool:
    """Whether the present computation runs on the Numba engine."""
    return RUNNING_ENGINE.get() == "numba"


def compilable(reference: _Function) -> _Function:
    """Give a NumPy function its compiled form. Arguments are passed by position."""
    package, _, module = reference.__module__.rpartition(".")

    @functools.cache
    def compiled() -> Any:
        return getattr(importlib.import_module(f"{package}.compiled.{module}"), reference.__name__)

    @functools.wraps(reference)
    def call(*arguments: Any) -> Any:
        if RUNNING_ENGINE.get() == "numba":
            try:
                if (value := compiled()(*arguments)) is not NotImplemented:
                    return value
            except NotYetCompiledError:
                pass
        return reference(*arguments)

    return cast(_Function, call)
