"""The FFT's vector instructions: small DFTs in registers, and moves in and out of the work line.

An element of the work line is two registers, the real and the imaginary parts of as many lines as a
register has lanes. The functions on `_Complex` run once, at compile time, and leave straight code.
All addresses are in bytes. The last argument of each intrinsic is a real number of the precision.
"""

import cmath
import math
from typing import Any, NamedTuple

from .compiler import instruction
from .lanes import REGISTER_BYTES, Lanes, Memory, statement, transposed

#: The DFTs that are written out. One longer than 17 fits in the registers of no processor.
RADICES = (2, 3, 4, 5, 7, 8, 11, 13, 16, 17)
ELEMENT_BYTES = 2 * REGISTER_BYTES


class _Complex(NamedTuple):
    re: Lanes
    im: Lanes

    def plus(self, other: "_Complex") -> "_Complex":
        return _Complex(self.re + other.re, self.im + other.im)

    def minus(self, other: "_Complex") -> "_Complex":
        return _Complex(self.re - other.re, self.im - other.im)

    def scaled(self, factor: Lanes | float) -> "_Complex":
        return _Complex(self.re * factor, self.im * factor)

    def times(self, cosine: Lanes | float, sine: Lanes | float) -> "_Complex":
        return _Complex(self.re * cosine - self.im * sine, self.re * sine + self.im * cosine)

    def turned(self, steps: int, size: int) -> "_Complex":
        """Times ``exp(-2 pi i steps / size)``, without products where none is needed."""
        if steps == 0:
            return self
        if 4 * steps == size:
            return _Complex(self.im, -self.re)
        root = cmath.exp(-2j * math.pi * steps / size)
        return self.times(root.real, root.imag)


def _dft(values: list[_Complex]) -> list[_Complex]:
    """Even sizes are halved, after Cooley and Tukey."""
    size = len(values)
    if size % 2:
        return _odd_dft(values)
    even = _dft(values[::2])
    odd = [value.turned(k, size) for k, value in enumerate(_dft(values[1::2]))]
    pairs = list(zip(even, odd, strict=True))
    return [a.plus(b) for a, b in pairs] + [a.minus(b) for a, b in pairs]


def _odd_dft(values: list[_Complex]) -> list[_Complex]:
    """Cosines act on the sums of opposite elements, and sines on their differences."""
    size, half = len(values), range(1, len(values) // 2 + 1)
    sums = {j: values[j].plus(values[-j]) for j in half}
    differences = {j: values[j].minus(values[-j]) for j in half}
    result = [values[0]] * size
    for k in half:
        result[0] = result[0].plus(sums[k])
        cosines, sines = values[0], None
        for j in half:
            angle = 2 * math.pi * (j * k % size) / size
            cosines = cosines.plus(sums[j].scaled(math.cos(angle)))
            term = differences[j].scaled(math.sin(angle))
            sines = term if sines is None else sines.plus(term)
        assert sines is not None
        sines = sines.turned(1, 4)
        result[k], result[-k] = cosines.plus(sines), cosines.minus(sines)
    return result


def _load(memory: Memory, address: Any) -> _Complex:
    return _Complex(memory.load(address), memory.load(address, REGISTER_BYTES))


def _store(memory: Memory, value: tuple[Lanes, Lanes], address: Any) -> None:
    memory.store(value[0], address)
    memory.store(value[1], address, REGISTER_BYTES)


@instruction
def butterfly(_: Any, radix: Any, first: Any, stride: Any, twiddles: Any, unit: Any) -> Any:
    """The DFT of ``radix`` elements in place, then times the twiddles unless their address is 0."""

    def write(
        builder: Any, memory: Memory, radix: Any, first: Any, stride: Any, twiddles: Any, _: Any
    ) -> None:
        end = builder.append_basic_block()
        switch = builder.switch(radix, end)
        for size in RADICES:
            case = builder.append_basic_block()
            switch.add_case(radix.type(size), case)
            builder.position_at_end(case)
            places = [first]
            while len(places) < size:
                places.append(builder.add(places[-1], stride))
            result = _dft([_load(memory, place) for place in places])
            _store(memory, result[0], first)
            with builder.if_else(builder.icmp_signed("==", twiddles, radix.type(0))) as (
                bare,
                turned,
            ):
                with bare:
                    for value, place in zip(result[1:], places[1:], strict=True):
                        _store(memory, value, place)
                with turned:
                    for k, (value, place) in enumerate(zip(result[1:], places[1:], strict=True)):
                        cosine, sine = (
                            memory.broadcast(memory.scalar(twiddles, index * memory.real_bytes))
                            for index in (2 * k, 2 * k + 1)
                        )
                        _store(memory, value.times(cosine, sine), place)
            builder.branch(end)
        builder.position_at_end(end)

    return statement(4, unit, write)


@instruction
def move_across(_: Any, source: Any, target: Any, scale: Any) -> Any:
    """Neighbouring complex numbers become the lanes of one element, or the reverse."""

    def write(builder: Any, memory: Memory, source: Any, target: Any, scale: Any) -> None:
        first, second = _load(memory, source).scaled(memory.broadcast(scale))
        _store(memory, first.exchange(second, 1), target)

    return statement(2, scale, write)


def _listed(builder: Any, memory: Memory, table: Any, count: int, base: Any) -> list[Any]:
    """``base`` plus each of the first ``count`` integers at the address ``table``."""
    width = base.type.width // 8
    return [builder.add(base, memory.scalar(table, i * width, base.type)) for i in range(count)]


@instruction
def load_along(_: Any, lines: Any, offset: Any, target: Any, unit: Any) -> Any:
    """A register's worth of each line in the table ``lines`` becomes half as many elements."""

    def write(builder: Any, memory: Memory, lines: Any, offset: Any, target: Any, _: Any) -> None:
        rows = [memory.load(row) for row in _listed(builder, memory, lines, memory.count, offset)]
        for i, column in enumerate(transposed(rows)):
            memory.store(column, target, i * REGISTER_BYTES)

    return statement(3, unit, write)


@instruction
def store_along(_: Any, work: Any, places: Any, lines: Any, offset: Any, scale: Any) -> Any:
    """The reverse of `load_along`, for the elements whose offsets are in the table ``places``."""

    def write(
        builder: Any, memory: Memory, work: Any, places: Any, lines: Any, offset: Any, scale: Any
    ) -> None:
        factor = memory.broadcast(scale)
        elements = _listed(builder, memory, places, memory.count // 2, work)
        columns = [part for place in elements for part in _load(memory, place).scaled(factor)]
        rows = _listed(builder, memory, lines, memory.count, offset)
        for values, row in zip(transposed(columns), rows, strict=True):
            memory.store(values, row)

    return statement(4, scale, write)


@instruction
def prefetch(_: Any, address: Any, unit: Any) -> Any:
    """Begin to fetch the cache line at ``address``."""
    return statement(1, unit, lambda builder, memory, address, _: memory.prefetch(address))
