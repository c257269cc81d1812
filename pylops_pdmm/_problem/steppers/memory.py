"""The sizes from which each solver predicts its memory."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..._core.arrays import CHUNK
from ..._core.forward_backward import MEMORY
from ..._core.lbfgs import history_length
from ..._engine.data.distributed import local_operators
from ..._engine.machine.ranks import Ranks
from ..._engine.machine.threads import thread_count
from ..._engine.operators.blocks import Blocks
from ..._engine.operators.info import OperatorInfo
from ..model.precision import single_precision
from ..model.problem import Problem

#: The search for a weight holds so many more x, and two sets of counts of so many bytes each.
_SEARCH_IMAGES, _DEALT_BYTES = 3, 2


class Footprint(NamedTuple):
    """Sizes in bytes."""

    #: One x, one dual variable of the penalty, one field A x, and one real array of its shape.
    image: int
    dual: int
    field: int
    data: int
    #: What every solver holds: the sweep's workspace and the Gram solve.
    shared: int
    length: int
    smooth: bool
    #: Whether the accelerated steps run in single precision, and are proximal quasi-Newton ones.
    is_mixed: bool = False
    is_newton: bool = False

    @property
    def accelerated(self) -> float:
        """The peak of the accelerated steps, which also make the default start."""
        images = 2 * history_length(self.length) + 8 if self.smooth else 2 * MEMORY + 11
        if self.is_newton:
            images = 2 * history_length(self.length) + 26
        own = images * self.image + 2 * self.dual
        return own / 2 + self.image if self.is_mixed else own


def plainest_footprint(Op: Any, ranks: Ranks) -> Footprint:
    """The sizes for a run on ``Op`` with the default options."""
    infos = [OperatorInfo(part, tuned=True) for part in local_operators(Op, ranks)]
    blocks = [info.blocks(not info.is_real) for info in infos]
    return _on(blocks, math.prod(blocks[0].dims), blocks[0].dtype.itemsize)


def footprint_beforehand(problem: Problem) -> Footprint:
    """The sizes for a problem whose Gram matrix has not been looked at. It takes no pass."""
    domain, terms = problem.domain, problem.penalties
    sizes = _on(problem.likelihood.operators, domain.size, domain.dtype.itemsize)
    dual = sum(math.prod(term.shape) * term.dtype.itemsize for term in terms)
    count = sum(math.prod(part.dimsd) for part in problem.likelihood.operators)
    search = _SEARCH_IMAGES * sizes.image + 2 * _DEALT_BYTES * count
    shared = sizes.shared + (0 if problem.automatic is None else search)
    return sizes._replace(dual=dual, shared=shared, smooth=problem.smooth)


def footprint(problem: Problem, ends_at_the_noise: bool) -> Footprint:
    """The sizes for a problem that is set up."""
    sizes, single = footprint_beforehand(problem), single_precision(problem)
    return sizes._replace(
        shared=sizes.shared + max(problem.gram.nbytes() - sizes.image, 0),
        is_mixed=ends_at_the_noise and single is not problem,
        is_newton=single.gram.has_a_curvature,
    )


def _on(blocks: Sequence[Blocks], length: int, element: int) -> Footprint:
    """The sizes without a penalty, and with a Gram solve that is as large as x."""
    count, entry = sum(math.prod(part.dimsd) for part in blocks), blocks[0].dtype.itemsize
    real = entry // 2 if blocks[0].dtype.kind == "c" else entry
    buffers = min(count, thread_count() * CHUNK) * (entry + 4 * real)
    shared = max(part.workspace() for part in blocks) + length * element + buffers
    return Footprint(length * element, 0, count * entry, count * real, shared, length, True)
