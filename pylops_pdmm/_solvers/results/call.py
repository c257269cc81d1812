"""What a result knows of the call that made it, so that a later one can be compared."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._core.arrays import Array

#: Two checksums agree within this share of their norm. Counts may have been rounded to single
#: precision, and an operator or a penalty may have been computed in another way.
_OF_COUNTS, _OF_OPERATORS = 1e-6, 1e-3
#: The checksum of the operator whatever the counts, and which of them are valid.
OPERATOR = "operator alone"
#: The options that files of earlier releases do not hold.
_LATER_OPTIONS = ("nstarts",)


@dataclass(frozen=True)
class Call:
    """One call of a solver."""

    #: As JSON can hold them, with a hash for each array.
    options: dict[str, Any]
    #: By name: a norm, and then sums. Only a checkpoint has those that cost a pass.
    checksums: dict[str, list[float]]
    #: A hash of the ``x0`` of a checkpoint's first call, and the ``tol`` of its last.
    x0: str | None = None
    tol: float | None = None
    #: The operator's settings for the frames of all ranks, and whether this rank writes files.
    settings: Mapping[str, Array] = field(default_factory=dict)
    writes: bool = True

    def differences(self, earlier: "Call") -> list[str]:
        """The names of what is not as in the ``earlier`` call, as far as both can tell."""
        known = (n for n in self.options if n in earlier.options or n not in _LATER_OPTIONS)
        names = [name for name in known if self.options[name] != earlier.options.get(name)]
        for name in (name for name in self.checksums if name in earlier.checksums):
            mine, theirs = self.checksums[name], earlier.checksums[name]
            share = _OF_COUNTS if name in ("counts", "background", "totals") else _OF_OPERATORS
            if len(mine) != len(theirs) or not np.allclose(mine, theirs, 0, share * mine[0]):
                names.append(name.partition(" ")[0])
        return list(dict.fromkeys(names))
