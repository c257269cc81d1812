"""Ctrl-C while the command is still importing, which takes a second or two.

The package is imported before the command's own code can run. So this is its first import.
"""

import os
import signal
import sys
from typing import Any

PROGRAM = "pylops-pdmm"
#: A shell's status for a Ctrl-C.
INTERRUPTED = 130


def _end(*_: Any) -> None:
    # An exception could be swallowed by an extension module, or be turned into an ImportError.
    os.write(2, f"{PROGRAM}: stopped: interrupted\n".encode())
    os._exit(INTERRUPTED)


def imports_are_done() -> None:
    """Let a Ctrl-C raise ``KeyboardInterrupt`` again."""
    if signal.getsignal(signal.SIGINT) is _end:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _is_the_command() -> bool:
    arguments = getattr(sys, "argv", None) or [""]
    if arguments[0] == "-m":
        return sys.orig_argv[-len(arguments)].removeprefix("-m") == __package__
    return os.path.basename(arguments[0]).removesuffix(".exe") == PROGRAM


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _end)
