"""``checkpoint=``: a file that a run keeps up to date, and goes on from.

The file does not hold the counts or the operator. It knows them by checksums: sums of the counts,
of the background, and of the intensities of one random x, each weighted by waves in the index of a
measurement. They do not depend on how the frames are shared among ranks.
"""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._backend import checks
from .._backend.arrays import Array, abs2
from .._backend.ranks import Ranks
from .._data.measurements import Measurements, Site
from .archive import require_writable
from .result import Result
from .saving import checked_path, load

#: The seconds between two writes.
_INTERVAL = 60.0
#: The phase that each wave gains from one measurement to the next. No multiple of them is near a
#: whole turn for long.
_RATES = np.sqrt([2.0, 3.0, 5.0])
#: Two checksums agree within this share of the norm of what was summed. The operator may have been
#: rounded otherwise, and the counts only in single precision.
_TOLERANCES = {"counts": 1e-6, "background": 1e-6, "operator": 1e-3}


def checksums(measurements: Measurements) -> dict[str, list[float]]:
    """For each of the counts, the background and the operator: a norm, and the weighted sums."""
    spans, _ = measurements.ranks.spans([part.counts.values.size for part in measurements.parts])

    def sums(field: Array, site: Site) -> Array:
        data, shape = site.read(), site.source.values.shape
        places = [*site.place, *(slice(size) for size in shape[len(site.place) :])]
        steps = np.cumprod([1, *shape[:0:-1]])[::-1]
        table = np.stack([data.counts, np.broadcast_to(data.background, field.shape), abs2(field)])
        table = data.clear(table.astype(float))
        weighted = table[:, None] * np.exp(1j * _RATES * spans[site.part].start).reshape(
            -1, *(1,) * field.ndim
        )
        for place, size, step in reversed(list(zip(places, shape, steps, strict=True))):
            waves = np.exp(1j * np.outer(_RATES, np.arange(size)[place] * step))
            weighted = np.einsum("ak...i,ki->ak...", weighted, waves)
        return np.column_stack([abs2(table).reshape(3, -1).sum(axis=1), weighted.real])

    # Of NumPy's generators, only this one promises the same numbers in every release.
    noise, domain = np.random.RandomState(0), measurements.domain
    x = domain.restrict(noise.standard_normal(domain.size).astype(domain.dtype))
    table = measurements.total(x, sums)
    table[:, 0] = np.sqrt(table[:, 0])
    return dict(zip(_TOLERANCES, table.tolist(), strict=True))


class Checkpoint:
    """The file at ``path``. Only rank 0 touches it."""

    def __init__(self, path: str | os.PathLike[str], ranks: Ranks) -> None:
        self._path, self._ranks, self._written = (
            checked_path(path, "checkpoint"),
            ranks,
            time.monotonic(),
        )
        #: The run that it holds, if any.
        self.earlier: Result | None = None
        if ranks.rank == 0:
            require_writable(self._path)
            self.earlier = load(self._path) if _has_content(self._path) else None
        self.earlier = ranks.gather(self.earlier, "checkpoint")[0]

    def require_the_same_data(self, sums: dict[str, Any]) -> None:
        """Raise unless the file is of counts and an operator with these `checksums`."""
        if self.earlier is None:
            return
        theirs = {} if self.earlier._state is None else self.earlier._state.checksums
        if not theirs:
            raise ValueError(
                f"{self._path} is a saved result and no checkpoint, so its counts are not known. "
                "To go on from it, pass x0=load(path), and another path as checkpoint."
            )
        self._refuse_for(
            [
                name
                for name, share in _TOLERANCES.items()
                if not np.allclose(sums[name], theirs[name], rtol=0, atol=share * sums[name][0])
            ]
        )

    def require_the_same_options(self, options: dict[str, Any], x0: str | None) -> None:
        """Raise unless the file is of these options, and of this ``x0`` if one is given."""
        if self.earlier is not None and (state := self.earlier._state) is not None:
            names = [name for name in options if options[name] != state.options.get(name)]
            self._refuse_for(names + ["x0"] * (x0 not in (None, state.checksums["x0"])))

    def _refuse_for(self, differences: list[str]) -> None:
        if differences:
            raise ValueError(
                f"{self._path} is the checkpoint of another run, which differs in its "
                f"{' and '.join(differences)}. It is left alone: give another path, or delete it."
            )

    @property
    def is_due(self) -> bool:
        """Whether it is time to write, by rank 0's clock."""
        return self._ranks.gather(time.monotonic() - self._written >= _INTERVAL, "due")[0]

    def write(self, result: Callable[[], Result]) -> None:
        """Save the ``result``. A disk that fails must not cost the run too, so that only warns."""
        try:
            result().save(self._path)
        except OSError as error:
            checks.warn(f"The checkpoint is not up to date. {error.strerror}.", CheckpointWarning)
        self._written = time.monotonic()


class CheckpointWarning(RuntimeWarning):
    """A checkpoint could not be written."""


def _has_content(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0
