"""Work on the vectors of the steps, shared among threads and ranks."""

from collections.abc import Callable
from typing import Any

from ..._core.arrays import Array
from ..._core.metric import Metric
from .ranks import Ranks
from .threads import parallel_map

#: With fewer pieces for each rank, the exchanges would cost more than they save.
_LEAST_PIECES = 2


class Share:
    """This rank's run of the pieces of a ``metric``, or all of them if they are few."""

    def __init__(self, metric: Metric, ranks: Ranks) -> None:
        pieces = metric.pieces
        self._ranks = ranks if len(pieces) >= _LEAST_PIECES * ranks.size else Ranks()
        cuts = [len(pieces) * rank // self._ranks.size for rank in range(self._ranks.size + 1)]
        self._pieces = pieces[cuts[self._ranks.rank] : cuts[self._ranks.rank + 1]]
        #: Where the ranks' parts of a vector meet.
        self.edges = [*(pieces[cut][0].start or 0 for cut in cuts[:-1]), metric.domain.size]

    def sum(self, task: Callable[[slice, Metric], Any]) -> Any:
        """The sum of ``task(part, block)`` over all pieces. What it writes stays on its rank."""
        first, *others = parallel_map(lambda piece: task(*piece), self._pieces)
        return self._ranks.add(sum(others, first))

    def complete(self, vector: Array) -> None:
        """Fill in what the other ranks have written."""
        self._ranks.complete(vector, self.edges)
