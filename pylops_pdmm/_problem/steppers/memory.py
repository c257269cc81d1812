"""The sizes from which each solver predicts its memory."""

import math
from typing import Any, NamedTuple

from ..._core.arrays import CHUNK
from ..._core.forward_backward import MEMORY
from ..._core.lbfgs import history_length
from ..._engine.data.distributed import local_operators
from ..._engine.machine.ranks import Ranks
from ..._engine.machine.threads import thread_count
from ..._engine.operators.info import OperatorInfo
from ..model.problem import Problem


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

    @property
    def accelerated(self) -> float:
        """The peak of the accelerated steps, which also make the default start."""
        if self.smooth:
            return (2 * history_length(self.length) + 8) * self.image
        return (2 * MEMORY + 11) * self.image + 2 * self.dual


def footprint(Op: Any, ranks: Ranks, problem: Problem | None) -> Footprint:
    """The sizes for a problem that is set up, or else for the plainest one on ``Op``."""
    if problem is None:
        infos = [OperatorInfo(part, tuned=True) for part in local_operators(Op, ranks)]
        blocks = [info.blocks(not info.is_real) for info in infos]
        length, dual = math.prod(blocks[0].dims), 0
        image = length * blocks[0].dtype.itemsize
        gram = 2 * length * infos[0].precision.itemsize
    else:
        blocks = problem.likelihood.operators
        length = problem.domain.size
        image, gram = length * problem.domain.dtype.itemsize, problem.gram.nbytes()
        dual = sum(math.prod(term.shape) * term.dtype.itemsize for term in problem.penalties)
    count, entry = sum(math.prod(part.dimsd) for part in blocks), blocks[0].dtype.itemsize
    real = entry // 2 if blocks[0].dtype.kind == "c" else entry
    buffers = min(count, thread_count() * CHUNK) * (entry + 4 * real)
    shared = max(part.workspace() for part in blocks) + gram + buffers
    smooth = problem is None or problem.smooth
    return Footprint(image, dual, count * entry, count * real, shared, length, smooth)
