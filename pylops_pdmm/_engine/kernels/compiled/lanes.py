"""The vector type: one SIMD register of real numbers, as it is written into LLVM's code.

Its width follows the processor that Numba compiles for. LLVM splits or emulates a vector that the
processor lacks, so any width is correct anywhere, and only the speed depends on this choice.
"""

from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils

_INDEX = ir.IntType(32)


def _register_bytes() -> int:
    settings: Any = numba.config
    features = settings.CPU_FEATURES
    if features is None:
        features = llvmlite.binding.get_host_cpu_features().flatten()
    enabled = features.split(",")
    return 64 if "+avx512f" in enabled else 32 if "+avx" in enabled else 16


REGISTER_BYTES = _register_bytes()


class Lanes:
    """A vector in the code that ``builder`` is writing. Arithmetic on it writes instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        self._builder, self._value = builder, value

    def _combine(self, instruction: Any, other: "Lanes | float") -> "Lanes":
        kind = self._value.type
        right = other._value if isinstance(other, Lanes) else kind([float(other)] * kind.count)
        return Lanes(self._builder, instruction(self._value, right, flags=("contract",)))

    def __add__(self, other: "Lanes") -> "Lanes":
        return self._combine(self._builder.fadd, other)

    def __sub__(self, other: "Lanes") -> "Lanes":
        return self._combine(self._builder.fsub, other)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._combine(self._builder.fmul, other)

    def __neg__(self) -> "Lanes":
        return Lanes(self._builder, self._builder.fneg(self._value))

    def exchange(self, other: "Lanes", run: int) -> "tuple[Lanes, Lanes]":
        """Swap this vector's odd runs of ``run`` lanes with the other's even ones.

        With runs of one, that parts interleaved real and imaginary parts, or joins them again.
        """
        count = self._value.type.count
        first = [count + lane - run if lane & run else lane for lane in range(count)]
        second = [count + lane if lane & run else lane + run for lane in range(count)]
        kept, given = (
            self._builder.shuffle_vector(
                self._value, other._value, ir.VectorType(_INDEX, count)(order)
            )
            for order in (first, second)
        )
        return Lanes(self._builder, kept), Lanes(self._builder, given)


class Memory:
    """Loads and stores of `Lanes` of the LLVM type ``real``, at an address plus an offset."""

    def __init__(self, builder: Any, real: Any) -> None:
        self._builder, self._real = builder, real
        self.real_bytes = 4 if isinstance(real, ir.FloatType) else 8
        self.count = REGISTER_BYTES // self.real_bytes
        self._vector = ir.VectorType(real, self.count)

    def _pointer(self, address: Any, offset: int, kind: Any) -> Any:
        if isinstance(address.type, ir.PointerType):  # A `variable`.
            return address
        address = self._builder.add(address, address.type(offset))
        return self._builder.inttoptr(address, kind.as_pointer())

    def load(self, address: Any, offset: int = 0) -> Lanes:
        """The vector there, which need not be aligned."""
        pointer = self._pointer(address, offset, self._vector)
        return Lanes(self._builder, self._builder.load(pointer, align=self.real_bytes))

    def store(self, lanes: Lanes, address: Any, offset: int = 0) -> None:
        """Write the vector there."""
        pointer = self._pointer(address, offset, self._vector)
        self._builder.store(lanes._value, pointer, align=self.real_bytes)

    def store_total(self, lanes: Lanes, address: Any, offset: int) -> None:
        """Write the sum of the ``lanes`` there."""
        for step in range(self.count.bit_length() - 1):
            kept, given = lanes.exchange(lanes, 2**step)
            lanes = kept + given
        total = self._builder.extract_element(lanes._value, _INDEX(0))
        self._builder.store(total, self._pointer(address, offset, self._real))

    def variable(self, lanes: Lanes) -> Any:
        """Where a vector is kept that a loop may change. It begins as ``lanes``."""
        return cgutils.alloca_once_value(self._builder, lanes._value)

    def prefetch(self, address: Any) -> None:
        """Ask for the cache line there to be brought near. Any address is safe."""
        pointer = self._pointer(address, 0, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INDEX, _INDEX, _INDEX])
        function = self._builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        to_read, second_level, data = _INDEX(0), _INDEX(2), _INDEX(1)
        self._builder.call(function, [pointer, to_read, second_level, data])

    def scalar(self, address: Any, offset: int, kind: Any = None) -> Any:
        """The number there; a real one by default."""
        return self._builder.load(self._pointer(address, offset, kind or self._real))

    def broadcast(self, number: Any) -> Lanes:
        """``number`` in every lane."""
        first = self._builder.insert_element(self._vector(None), number, _INDEX(0))
        zeros = ir.VectorType(_INDEX, self.count)(None)
        return Lanes(self._builder, self._builder.shuffle_vector(first, first, zeros))


def statement(integers: int, real: Any, write: Callable[..., None]) -> Any:
    """The signature and code of an intrinsic of some integers and a real, with no result."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        write(builder, Memory(builder, arguments[-1].type), *arguments)
        return context.get_dummy_value()

    return types.none(*[types.intp] * integers, real), generate


def transposed(rows: list[Lanes]) -> list[Lanes]:
    """The columns of a square block, by exchanging ever longer runs."""
    rows, run = list(rows), 1
    while run < len(rows):
        for i in (i for i in range(len(rows)) if not i & run):
            rows[i], rows[i + run] = rows[i].exchange(rows[i + run], run)
        run *= 2
    return rows
