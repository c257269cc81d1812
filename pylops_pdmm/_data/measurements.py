"""The sweep: the only way in which a solver meets the operator and the data."""

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from .._core.arrays import Array, Index, Shape, chunks, epsilon, single_type
from .._core.checks import NonFiniteError
from .._core.domain import Domain, Magnitude
from .._core.ranks import Ranks
from .._core.threads import parallel_map
from .._core.totals import all_finite
from .._kernels.data_block import DataBlock
from .._kernels.engine import engine_for
from .._operators.blocks import Blocks
from .._operators.matrix import ColumnBlocks
from .counts import Counts, Summary, combined, summarise
from .response import BlockResponse, Response
from .working import Working


class Part(NamedTuple):
    """One operator and its data. Only an MPI rank can have more than one."""

    blocks: Blocks
    counts: Counts
    response: Response | None = None


_NO_RESPONSE = BlockResponse(None, ())


class Block(NamedTuple):
    """Where a kernel is."""

    #: Which of this process's parts, and the block's place in that part's data.
    part: int
    place: Index
    source: Counts
    #: In a sweep: R on this block, and the block's place in the field.
    response: BlockResponse = _NO_RESPONSE

    def locate(self, where: Sequence[int], offsets: Sequence[int]) -> Shape:
        """The index, in the data of all ranks, of the element at ``where`` in this block."""
        corner = [part.start for part in self.place] + [0] * (len(where) - len(self.place))
        corner[0] += offsets[self.part]
        return tuple(int(start + step) for start, step in zip(corner, where, strict=True))

    def read(self) -> DataBlock:
        """The data of this block."""
        return self.source.read(self.place)


#: Takes a block of ``A x``, may overwrite it, and returns something to be summed.
Kernel: TypeAlias = Callable[[Array, Block], Any]


class _Tally:
    passes = 0
    #: Told of passes as they are made.
    watcher: Callable[[int], Any] | None = None


class Measurements:
    """Operators and counts, over all threads and ranks, for an x in ``domain``."""

    def __init__(self, parts: Sequence[Part], domain: Domain, ranks: Ranks) -> None:
        self.parts, self.domain, self.ranks = list(parts), domain, ranks
        self._tally = _Tally()
        self.uses_blas = any(part.blocks.uses_blas for part in parts)
        sizes = ranks.gather(sum(math.prod(part.blocks.dimsd) for part in parts), "sizes")
        #: One engine for all ranks, so that the replicated model is rounded alike everywhere.
        self.engine = engine_for(sum(sizes))
        ranks.agree(engine=self.engine, response=self.has_response)
        self._summarise()

    def _summarise(self) -> None:
        mine = combined([summarise(part.counts) for part in self.parts])
        self.summary = Summary(*combined(self.ranks.gather(mine, "summary")).tolist())

    def _sibling(self, parts: Sequence[Part], domain: Domain) -> Self:
        sibling = copy.copy(self)
        sibling.parts, sibling.domain = list(parts), domain
        return sibling

    def with_counts(self, counts: Sequence[Counts]) -> Self:
        """The same operators with other data. Passes are counted together."""
        parts = [old._replace(counts=new) for old, new in zip(self.parts, counts, strict=True)]
        sibling = self._sibling(parts, self.domain)
        sibling._summarise()
        return sibling

    def with_parts(self, parts: Sequence[Part]) -> Self:
        """The same counts behind other operators and responses."""
        return self._sibling(parts, self.domain)

    def with_background(self, level: Array | float) -> Self:
        """The same over another background. The summary, which sets only scales, is kept."""
        parts = [part._replace(counts=part.counts.with_background(level)) for part in self.parts]
        return self._sibling(parts, self.domain)

    def of_columns(self, chosen: Sequence[int] | Array) -> Self:
        """The problems in some columns; a single one as a plain problem."""
        domain, count = self.domain, len(chosen)
        index: Any = np.asarray(chosen) if count > 1 else int(chosen[0])
        parts = []
        for blocks, counts, _ in self.parts:
            assert isinstance(blocks, ColumnBlocks)
            parts.append(Part(blocks.narrowed(count), counts.of_columns(index, domain.columns)))

        def pick(values: Array) -> Array:
            return values.reshape(-1, domain.columns)[:, index].ravel()

        support = None if domain.support is None else pick(domain.support)
        magnitude = domain.magnitude and Magnitude(*map(pick, domain.magnitude))
        narrow = replace(
            domain, dims=parts[0].blocks.dims, support=support, columns=count, magnitude=magnitude
        )
        sibling = self._sibling(parts, narrow)
        sibling._summarise()
        return sibling

    def by_column(self, values: Array) -> Array:
        """The sums of a block's real ``values`` over each column, in float64."""
        return values.reshape(-1, self.domain.columns).sum(axis=0, dtype=np.float64)

    def with_domain(self, domain: Domain) -> Self:
        """The same operators and data for other allowed x. Passes are counted together."""
        return self._sibling(self.parts, domain)

    def with_blocks(self, blocks: Sequence[Blocks]) -> Self:
        """The same data behind other operators. Passes are counted together."""
        parts = [old._replace(blocks=new) for old, new in zip(self.parts, blocks, strict=True)]
        return self._sibling(parts, self.domain)

    def in_single_precision(self) -> Self | None:
        """The same in single precision, if every operator allows it."""
        single = np.dtype(np.float32)
        parts = [
            Part(blocks, replace(part.counts, precision=single), part.response)
            for part in self.parts
            if (blocks := part.blocks.in_single_precision())
        ]
        if not all(self.ranks.gather(len(parts) == len(self.parts), "precision")):
            return None
        return self._sibling(parts, replace(self.domain, dtype=single_type(self.domain.dtype)))

    @property
    def floor(self) -> float:
        """The least mean count: far below rounding, it keeps ``y / m`` finite where ``m = 0``."""
        return (self.summary.mean or 1.0) * epsilon(self.domain.dtype) ** 3

    @property
    def passes(self) -> int:
        """The applications of the operator and of its adjoint so far."""
        return self._tally.passes

    def spend(self, passes: int) -> None:
        """Count applications of the operator or its adjoint."""
        self._tally.passes += passes
        if self._tally.watcher is not None:
            self._tally.watcher(passes)

    def watch(self, watcher: Callable[[int], Any] | None) -> None:
        """Tell ``watcher`` of every pass from now on."""
        self._tally.watcher = watcher

    @property
    def matrix(self) -> Any:
        """The operator as a dense or sparse matrix, if it is one."""
        return None if self.ranks.distributed or self.has_response else self.parts[0].blocks.matrix

    def gram_floor(self) -> float:
        """The largest `Blocks.gram_floor` on any rank."""
        return max(self.ranks.gather(max(part.blocks.gram_floor for part in self.parts), "floor"))

    @property
    def has_response(self) -> bool:
        """Whether the counts see the intensities through a response, or add modes."""
        return any(part.response is not None for part in self.parts)

    def working(self) -> AbstractContextManager[None]:
        """The setting for any computation. Overflow is found from the results, not by warnings."""
        return Working(self.ranks, self.engine, self.uses_blas)

    def _run(self, x: Array | None, kernel: Kernel, adjoint: bool, raw: bool) -> tuple[Any, Any]:
        value: Any = 0.0
        image = None
        for number, part in enumerate(self.parts):
            share, back = _sweep_part(part, number, x, kernel, adjoint, raw)
            value = value + share
            if back is not None:
                back = self.domain.restrict(back)
                image = back if image is None else np.add(image, back, out=image)
        self.spend((x is not None) + adjoint)
        value = self.ranks.add(value, image)
        if not (all_finite(value) and (image is None or all_finite(image))):
            raise NonFiniteError(
                "Op returned NaN or infinity, or values whose squares overflow its precision."
            )
        return value, image

    def sweep(self, x: Array | None, kernel: Kernel, raw: bool = False) -> tuple[Any, Array]:
        """The kernel's sum, and the adjoint of what it leaves. With ``x=None`` it fills blocks.

        Behind a response the kernel sees the effective field, which it may only multiply by real
        factors. A ``raw`` kernel sees the field itself, and applies ``block.response`` on its own.
        """
        return self._run(x, kernel, True, raw or x is None)

    def total(self, x: Array, kernel: Kernel, raw: bool = False) -> Any:
        """The kernel's sum over the blocks of ``A x``."""
        return self._run(x, kernel, False, raw)[0]

    def blocks(self) -> list[Block]:
        """This process's data in pieces that fit the cache."""
        return [
            Block(number, index, part.counts)
            for number, part in enumerate(self.parts)
            for index in chunks(part.counts.values.shape)
        ]

    def scan(self, task: Callable[[Block], Any]) -> Any:
        """The sum of ``task`` over the blocks, without applying the operator."""
        return self.ranks.add(sum(parallel_map(task, self.blocks())))

    def frame_offsets(self) -> list[int]:
        """How far along the first axis of all ranks' data each of this process's parts begins."""
        lengths = [len(part.counts.values) for part in self.parts]
        before = sum(self.ranks.gather(sum(lengths), "frames")[: self.ranks.rank])
        return list(itertools.accumulate(lengths[:-1], initial=before))

    def generator(self, block: Block, seed: int) -> np.random.Generator:
        """Random numbers that belong to this block, whichever thread asks for them."""
        place = [part.start for part in block.place]
        return np.random.default_rng([seed, self.ranks.rank, block.part, len(place), *place])

    def gram(self, x: Array) -> Array:
        """``G x = A^H diag(R^T 1) A x``."""
        return self.sweep(x, lambda field, block: 0.0)[1]

    # The rest is for solvers that keep arrays of the data's size, and run in one process.

    def new_field(self) -> Array:
        """Zeros in the shape and type of ``A x``."""
        return np.zeros(self.parts[0].blocks.dimsd, self.parts[0].blocks.dtype)

    def forward(self, x: Array) -> Array:
        """``A x``; behind a response, with its rows scaled so that their Gram matrix is G."""
        self.spend(1)
        return self._rows_scaled(self.parts[0].blocks.forward(x))

    def _rows_scaled(self, field: Array) -> Array:
        blocks, _, response = self.parts[0]
        if response is None:
            return field
        whole = BlockResponse(response, (slice(0, blocks.dimsd[0]),))
        return field.reshape(blocks.dimsd) * np.sqrt(whole.weights(field.real.dtype))

    def adjoint(self, field: Array) -> Array:
        """The adjoint of `forward`, in the allowed subspace."""
        self.spend(1)
        return self.domain.restrict(self.parts[0].blocks.adjoint(self._rows_scaled(field)))


def _sweep_part(
    part: Part, number: int, x: Array | None, kernel: Kernel, adjoint: bool, raw: bool
) -> tuple[Any, Array | None]:
    blocks, counts, response = part

    def call(field: Array, index: Index) -> Any:
        local = BlockResponse(response, index)
        block = Block(number, local.place, counts, local)
        if raw or response is None:
            return kernel(field, block)
        return local.through_effective_field(field, lambda seen: kernel(seen, block), adjoint)

    if response is None or response.is_local:
        return blocks.sweep(x, call, adjoint)
    return blocks.sweep_whole(x, call, adjoint)
