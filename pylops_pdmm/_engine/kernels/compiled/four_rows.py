"""The vector instructions of a dense sweep. Four rows share each load of the factors or the sums.

A sweep waits for memory unless the next rows are asked for at an even pace, and no compiler puts
that into a loop. So these two loops are written out, and each asks for two of the next four rows.
Both leave the columns that do not fill a register. Addresses and strides are in bytes.
"""

from collections.abc import Iterator
from typing import Any

from numba.core import cgutils

from .compiler import instruction
from .lanes import REGISTER_BYTES, Lanes, Memory, statement


def _registers(builder: Any, memory: Memory, stride: Any, ahead: Any) -> Iterator[Any]:
    """Write a loop along a row. Its body gets the offset of each whole register."""
    with cgutils.for_range(builder, builder.udiv(stride, stride.type(REGISTER_BYTES))) as loop:
        offset = builder.mul(loop.index, stride.type(REGISTER_BYTES))
        for part in range(0, 2 * REGISTER_BYTES, 64):
            twice = builder.add(builder.add(offset, offset), stride.type(part))
            memory.prefetch(builder.add(ahead, twice))
        yield offset


def _lines(builder: Any, first: Any, stride: Any, offset: Any, count: int) -> list[Any]:
    """The address at ``offset`` in each of ``count`` lines."""
    start = builder.add(first, offset)
    return [builder.add(start, builder.mul(stride, stride.type(k))) for k in range(count)]


@instruction
def form_field(_: Any, rows: Any, stride: Any, factors: Any, field: Any, unit: Any) -> Any:
    """Write the eight products of four ``rows`` with two ``factors`` to ``field``."""

    def write(
        builder: Any, memory: Memory, rows: Any, stride: Any, factors: Any, field: Any, unit: Any
    ) -> None:
        sums = [memory.variable(memory.broadcast(unit.type(0))) for _ in range(8)]
        ahead = builder.add(rows, builder.mul(stride, stride.type(4)))
        for offset in _registers(builder, memory, stride, ahead):
            pair = [memory.load(line) for line in _lines(builder, factors, stride, offset, 2)]
            entries = [memory.load(line) for line in _lines(builder, rows, stride, offset, 4)]
            for k, total in enumerate(sums):
                memory.store(memory.load(total) + entries[k // 2] * pair[k % 2], total)
        for k, total in enumerate(sums):
            memory.store_total(memory.load(total), field, k * memory.real_bytes)

    return statement(4, unit, write)


@instruction
def add_back(_: Any, rows: Any, stride: Any, field: Any, sums: Any, unit: Any) -> Any:
    """Add four ``rows``, times the eight numbers at ``field``, to the two ``sums``."""

    def write(
        builder: Any, memory: Memory, rows: Any, stride: Any, field: Any, sums: Any, _: Any
    ) -> None:
        parts = [memory.broadcast(memory.scalar(field, k * memory.real_bytes)) for k in range(8)]
        ahead = builder.add(rows, builder.mul(stride, stride.type(6)))
        for offset in _registers(builder, memory, stride, ahead):
            entries = [memory.load(line) for line in _lines(builder, rows, stride, offset, 4)]
            for k, line in enumerate(_lines(builder, sums, stride, offset, 2)):
                total: Lanes = memory.load(line)
                for entry, part in zip(entries, parts[k::2], strict=True):
                    total = total + entry * part
                memory.store(total, line)

    return statement(4, unit, write)
