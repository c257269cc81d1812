"""``checkpoint=``: a file that a run keeps up to date, and goes on from."""

import os
import time
from collections.abc import Callable

from ..._engine.machine import checks
from ..._engine.machine.ranks import Ranks
from .archive import has_content, require_writable
from .call import Call
from .loading import load
from .result import Result
from .saving import checked_path, warn_of_the_suffix

#: The seconds between two writes.
_INTERVAL = 60.0


class CheckpointWarning(RuntimeWarning):
    """A checkpoint could not be written."""


class Checkpoint:
    """The file at ``path``, which is checked before any work. Only rank 0 touches it."""

    def __init__(self, path: str | os.PathLike[str], ranks: Ranks) -> None:
        self._path, self._ranks = checked_path(path, "checkpoint"), ranks
        self._written = time.monotonic()
        #: The run that it holds, if any.
        self.earlier: Result | None = None
        if ranks.rank == 0:
            require_writable(self._path)
            self.earlier = load(self._path) if has_content(self._path) else None
            warn_of_the_suffix(self._path)
        self._seen = self._stamp()
        self.earlier = ranks.gather(self.earlier, "checkpoint")[0]
        earlier = None if self.earlier is None else self.earlier._call
        if self.earlier is not None and (earlier is None or "counts" not in earlier.checksums):
            raise ValueError(
                f"{self._path} is a saved result and no checkpoint, so its counts are not known. "
                "To go on from it, pass x0=load(path), and another path as checkpoint."
            )

    def _stamp(self) -> tuple[int, int] | None:
        """What tells one version of the file from another."""
        if self._ranks.rank or not has_content(self._path):
            return None
        return self._path.stat().st_ino, self._path.stat().st_mtime_ns

    def require_the_same(self, call: Call) -> None:
        """Raise unless the file is of this ``call``, and of its ``x0`` if it has one."""
        if self.earlier is None or (earlier := self.earlier._call) is None:
            return
        # These two only stand in for the counts and the operator, where those have no checksums.
        differences = [
            name for name in call.differences(earlier) if name not in ("totals", "scale")
        ]
        if differences := differences + ["x0"] * (call.x0 not in (None, earlier.x0)):
            self.refuse(differences)

    def refuse(self, differences: list[str]) -> None:
        """Raise, since the file is of a run with these ``differences``."""
        raise ValueError(
            f"{self._path} is the checkpoint of another run, which differs in its "
            f"{' and '.join(differences)}. It is left alone: give another path, or delete it."
        )

    @property
    def is_due(self) -> bool:
        """Whether it is time to write, by rank 0's clock."""
        return self._ranks.gather(time.monotonic() - self._written >= _INTERVAL, "due")[0]

    def write(self, make: Callable[[], Result]) -> None:
        """Save a result. No failure to do so may cost the run too, so any only warns."""
        result = make()
        try:
            if self._stamp() not in (None, self._seen):
                raise ValueError(f"Another run has written {self._path}, so it is left alone")
            result._write(self._path)
            self._seen = self._stamp()
        except Exception as error:
            cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
            checks.warn(
                f"The checkpoint is not up to date. {cause.rstrip('.')}.", CheckpointWarning
            )
        self._written = time.monotonic()
