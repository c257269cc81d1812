"""The core's vector arithmetic: compiled, on threads, and shared among ranks."""

from collections.abc import Callable, Sequence
from typing import Any

from .._core.arrays import Array
from .._core.vectors import Share, Vectors
from .eigenvector import leading_eigenpair
from .kernels import l1_steps, vectors
from .machine.ranks import Ranks
from .machine.threads import copy_on_threads, parallel_map

#: With fewer pieces for each rank, the exchanges would cost more than they save.
_LEAST_PIECES = 2
#: On an x up to this size, NumPy is done before a compiled kernel has been found.
_SHORT = 2**10
#: The residual, and the most steps, for an eigenvalue that only sets the size of a step.
_EIGEN_TOL, _EIGEN_STEPS = 0.01, 25


class FastVectors(Vectors):
    """`Vectors` for NumPy arrays. Each of the ``ranks`` holds all of an x of this ``size``."""

    inner = staticmethod(vectors.inner)
    weigh = staticmethod(vectors.weigh)
    products = staticmethod(vectors.products)
    combine = staticmethod(vectors.combine)
    shifted = staticmethod(l1_steps.shifted)
    proximal_sums = staticmethod(l1_steps.proximal_sums)
    map = staticmethod(parallel_map)

    def __init__(self, ranks: Ranks, size: int) -> None:
        self._ranks = ranks
        if size <= _SHORT:
            for name in ("inner", "weigh", "products", "combine"):
                setattr(self, name, getattr(self, name).__wrapped__)

    def copy(self, source: Array, target: Array) -> None:
        copy_on_threads(source, target)

    def share(self, pieces: Sequence[tuple[slice, Any]]) -> Share:
        if self._ranks.size == 1 or len(pieces) < _LEAST_PIECES * self._ranks.size:
            return Share(self, pieces)
        return _RankShare(self, pieces, self._ranks)

    def largest_eigenvalue(
        self, product: Callable[[Array], Array], metric: Any, start: Array, clinear: bool
    ) -> float:
        return leading_eigenpair(product, metric, start, _EIGEN_TOL, _EIGEN_STEPS, clinear=clinear)[
            0
        ]


class _RankShare(Share):
    """One rank's run of the pieces. What a task writes stays on its rank."""

    def __init__(self, vectors: Vectors, pieces: Sequence[tuple[slice, Any]], ranks: Ranks) -> None:
        cuts = [len(pieces) * rank // ranks.size for rank in range(ranks.size + 1)]
        super().__init__(vectors, pieces[cuts[ranks.rank] : cuts[ranks.rank + 1]])
        self.edges = [*(pieces[cut][0].start for cut in cuts[:-1]), pieces[-1][0].stop]
        self._ranks = ranks

    def sum(self, task: Callable[[slice, Any], Any]) -> Any:
        return self._ranks.add(super().sum(task))

    def complete(self, vector: Array) -> None:
        self._ranks.complete(vector, self.edges)
