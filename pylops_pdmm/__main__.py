"""``pylops-pdmm``, and ``python -m pylops_pdmm``."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ._cli.arguments import PROGRAM, parsed
from ._cli.demonstration import demonstrate
from ._cli.info import describe
from ._cli.processes import launched_rank
from ._cli.reconstruction import Stopped, reconstruct

#: The exit status for bad input, as argparse has it, and a shell's for a Ctrl-C.
_BAD_INPUT, _INTERRUPTED = 2, 130


def _say(kind: str, message: Any) -> None:
    if launched_rank()[0] == 0:
        print(f"{PROGRAM}: {kind}: {' '.join(str(message).split())}", file=sys.stderr, flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. Whatever is wrong with its input is said in one line."""
    try:
        options = parsed(sys.argv[1:] if arguments is None else arguments)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            if options.command is None:
                demonstrate(options.output)
            else:
                {"info": describe, "scan": reconstruct}[options.command](options)
    except (ValueError, TypeError, OSError, MemoryError) as error:
        if isinstance(error, OSError) and error.strerror:
            _say("error", f"{error.filename}: " * bool(error.filename) + error.strerror)
        else:
            _say("error", str(error) or "there is not enough memory")
        raise SystemExit(_BAD_INPUT) from None
    except KeyboardInterrupt as stop:
        _say("stopped", str(stop) or "interrupted")
        raise SystemExit(stop.status if isinstance(stop, Stopped) else _INTERRUPTED) from None


if __name__ == "__main__":
    main()
