"""The proximal step when x is estimated together with other unknowns."""

from collections.abc import Sequence

from ..._core.arrays import Array
from ..._core.metric import Metric
from ..._core.penalty import Penalty
from ..._core.prox import Effort, Proposal, Prox
from ..preconditioners.block_diagonal import BlockDiagonal


class PartProx:
    """The proximal step for a vector of several parts, of which only the first is penalised."""

    def __init__(self, penalties: Sequence[Penalty], metric: BlockDiagonal) -> None:
        self.metric = metric
        self._part, first = metric.parts[0]
        self._prox = Prox(penalties, first)

    def use(self, metric: Metric) -> None:
        """Go on in another metric with the same parts."""
        assert isinstance(metric, BlockDiagonal)
        self.metric = metric
        self._prox.use(metric.parts[0][1])

    def value(self, x: Array) -> float:
        """``R`` of the penalised part."""
        return self._prox.value(x[self._part])

    def solve(self, centre: Array, length: float, present: Proposal, effort: Effort) -> Proposal:
        """As `Prox.solve`. The other parts go straight to their centre."""
        gain = 0.0
        for part, metric in self.metric.parts[1:]:
            move = centre[part] - present.x[part]
            gain += metric.domain.vectors.inner(move, metric.apply(move)) / length
        own = Proposal(present.x[self._part], present.penalty, gain)
        proposal = self._prox.solve(centre[self._part], length, own, effort)
        x = centre.copy()
        x[self._part] = proposal.x
        return proposal._replace(x=x)
