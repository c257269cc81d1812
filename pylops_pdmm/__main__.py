"""``pylops-pdmm``, and ``python -m pylops_pdmm``."""

import argparse
import functools
import logging
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import pylops_pdmm as pp

from ._cli.arguments import in_flags, parsed
from ._cli.demonstration import demonstrate
from ._cli.info import describe
from ._cli.outputs import outputs_of
from ._cli.processes import launched_rank
from ._cli.reconstruction import Stopped, reconstruct
from ._cli.sources import sources_of
from ._launch import INTERRUPTED, PROGRAM, imports_are_done

#: The exit status for bad input, as argparse has it.
_BAD_INPUT = 2


def _say(kind: str, message: Any) -> None:
    if launched_rank()[0] == 0:
        line = in_flags(" ".join(str(message).split()))
        print(f"{PROGRAM}: {kind}: {line}", file=sys.stderr, flush=True)


def _succeeds(task: Callable[[], Any], about: str = "") -> bool:
    """Do ``task``. Whatever is wrong with its input is said in one line."""
    try:
        task()
    except (ValueError, TypeError, OSError, MemoryError) as error:
        message = str(error) or "there is not enough memory"
        if isinstance(error, OSError) and error.strerror:
            message = f"{error.filename}: " * bool(error.filename) + error.strerror
        _say("error", message if about in message else f"{about}: {message}")
        return False
    return True


def _run(options: argparse.Namespace) -> None:
    if options.command is None:
        return demonstrate(options.output)
    if options.command == "export":
        pp.load(options.result).export(options.picture)
        return print(f"Wrote {options.picture}")
    sources = sources_of(options)
    if options.command == "info":
        tasks = [functools.partial(describe, source, options) for source in sources]
    else:
        pairs = zip(sources, outputs_of(sources, options), strict=True)
        tasks = [functools.partial(reconstruct, *pair, options) for pair in pairs]
    if len(tasks) == 1:
        return tasks[0]()
    outcomes = []
    for source, task in zip(sources, tasks, strict=True):
        if launched_rank()[0] == 0:
            print(f"== {source.name}", flush=True)
        outcomes.append(_succeeds(task, source.name))
    if not all(outcomes):
        raise SystemExit(_BAD_INPUT)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. A scan that is bad does not keep the others from running."""
    for reader in ("tifffile", "fabio"):  # They log what then comes as an error of ours.
        logging.getLogger(reader).setLevel(logging.CRITICAL)
    try:
        imports_are_done()
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            if not _succeeds(
                lambda: _run(parsed(sys.argv[1:] if arguments is None else arguments))
            ):
                raise SystemExit(_BAD_INPUT)
    except KeyboardInterrupt as stop:
        _say("stopped", str(stop) or "interrupted")
        raise SystemExit(stop.status if isinstance(stop, Stopped) else INTERRUPTED) from None


if __name__ == "__main__":
    main()
