"""One operator's share of a sweep: its field meets its counts, a batch at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from ..._core.arrays import Array, Index
from ..kernels.batch_data import BatchData
from ..machine.totals import Totals
from ..operators.blocks import Blocks
from .counts import Counts
from .response import BlockResponse, Response

_NO_RESPONSE = BlockResponse(None, ())


class Part(NamedTuple):
    """One operator and its data. Only an MPI rank can have more than one."""

    blocks: Blocks
    counts: Counts
    response: Response | None = None


class Batch(NamedTuple):
    """Where a kernel is: one block of the data."""

    #: Which of this process's parts, and the block's place in that part's data.
    part: int
    place: Index
    source: Counts
    #: In a sweep: R on this block, and the block's place in the field.
    response: BlockResponse = _NO_RESPONSE

    def read(self) -> BatchData:
        """The data of this block."""
        return self.source.read(self.place)


#: Takes a block of ``A x``, may overwrite it, and returns something to be summed.
BatchFunction: TypeAlias = Callable[[Array, Batch], Any]


def among_all_frames(totals: Totals, blocks: Blocks, span: slice) -> Totals:
    """``totals``, with each gradient in a setting of every frame put at the place of ``span``."""
    own = [name for name in blocks.per_frame if name in blocks.requires_grad]
    placed = Totals({k: v for k, v in totals.items() if Totals.name_of(k) not in own})
    for name in own:
        placed += Totals.of_part(name, (span,), totals.assembled(name, blocks.settings[name].shape))
    return placed


def sweep_part(
    part: Part, number: int, x: Array | None, kernel: BatchFunction, adjoint: bool, raw: bool
) -> tuple[Any, Array | None]:
    blocks, counts, response = part

    def call(field: Array, index: Index) -> Any:
        local = BlockResponse(response, index)
        batch = Batch(number, local.place, counts, local)
        if raw or response is None:
            return kernel(field, batch)
        return local.through_effective_field(field, lambda seen: kernel(seen, batch), adjoint)

    if response is None or response.is_local:
        return blocks.sweep(x, call, adjoint)
    return blocks.sweep_whole(x, call, adjoint)
