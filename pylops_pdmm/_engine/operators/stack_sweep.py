"""The sweep over operators that can only be applied: one of them, or the blocks of a stack.

Blocks that are built of known stock parts are shared among threads. Nothing says that any other
operator may be called from two threads at once, so those are applied in turn, and only the kernel
runs on threads. Small ones are taken in groups that fill a block.
"""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._core.arrays import CHUNK, Array, Index, Shape, spans
from ..arrays import chunks, single_type
from ..machine.threads import parallel_map, thread_count
from .black_box import BlackBoxOperator
from .blocks import Blocks, FieldFunction, sweep_lanes

#: With fewer measurements in a group, the kernel's time would go to the interpreter.
_LEAST_GROUP = CHUNK // 4


class BlackBoxBlocks(Blocks):
    """``scale`` times the stack of ``operators``, after an ``inner`` one if there is any."""

    slowness = 5.0  # As stock FFTs behind masks are, with the copies on their way in and out.

    def __init__(
        self,
        operators: Sequence[BlackBoxOperator],
        shapes: tuple[Shape, Shape],
        dtype: np.dtype[Any],
        scale: complex = 1.0,
        inner: BlackBoxOperator | None = None,
    ) -> None:
        self._operators, self._scale, self._inner = operators, scale, inner
        (self.dims, self.dimsd), self.dtype = shapes, dtype
        self.clinear = all(part.clinear for part in (*operators, inner) if part)
        self.description = (
            f"a stack of {len(operators)} black boxes" if operators[1:] else "a black box"
        )
        self._multiple: int | None = None
        self._on_threads = len(operators) > 1 and all(op.is_safe_on_threads for op in operators)
        self.uses_blas = inner is not None or not self._on_threads

    def aligned(self, factors: Shape) -> Blocks:
        other = copy.copy(self)
        other._multiple = factors[0]
        return other

    def in_single_precision(self) -> Blocks:
        """The operators go on working in their own. Only the copies that they get are rounded."""
        other = copy.copy(self)
        other._operators = [operator.in_single_precision() for operator in self._operators]
        other._inner = self._inner and self._inner.in_single_precision()
        other.dtype = single_type(self.dtype)
        return other

    def _groups(self) -> Iterator[tuple[slice, Sequence[BlackBoxOperator]]]:
        """Runs of operators that end where the first axis of the data may be cut."""
        frame, first, start, stop = math.prod(self.dimsd[1:]), 0, 0, 0
        for number, operator in enumerate(self._operators, 1):
            stop += operator.size
            whole = stop % (frame * (self._multiple or 1)) == 0
            if number == len(self._operators) or (whole and stop - start >= _LEAST_GROUP):
                yield slice(start // frame, stop // frame), self._operators[first:number]
                first, start = number, stop

    def workspace(self) -> int:
        frames = max(part.stop - part.start for part, _ in self._groups())
        lanes = min(thread_count(), len(self._operators)) if self._on_threads else 1
        return 3 * lanes * frames * math.prod(self.dimsd[1:]) * self.dtype.itemsize

    def sweep(
        self, x: Array | None, kernel: FieldFunction, adjoint: bool
    ) -> tuple[Any, Array | None]:
        if x is not None:
            x = x if self._inner is None else self._inner.forward(x)
            x = x if self._scale == 1 else x * self._scale
        groups = list(self._groups())

        def visit(batches: Sequence[slice]) -> tuple[Any, Array | None]:
            value: Any = 0.0
            image = None
            for frames, operators in (groups[batch.start] for batch in batches):
                shape = frames.stop - frames.start, *self.dimsd[1:]
                field = np.empty(shape, self.dtype) if x is None else self._field(operators, x)
                value = value + self._show(kernel, field.reshape(shape), frames.start)
                edges = list(itertools.accumulate(operator.size for operator in operators[:-1]))
                shares = zip(operators, np.split(field.ravel(), edges), strict=True)
                for operator, share in shares if adjoint else ():
                    back = operator.adjoint(share).astype(self.dtype, copy=False)
                    image = back if image is None else np.add(image, back, out=image)
            return value, image

        value, image = sweep_lanes(visit, len(groups), 1, thread_count() if self._on_threads else 1)
        if image is not None:
            image = image if self._scale == 1 else image * self._scale.conjugate()
            image = image if self._inner is None else self._inner.adjoint(image)
        return value, image

    def _field(self, operators: Sequence[BlackBoxOperator], x: Array) -> Array:
        if len(operators) == 1:
            return operators[0].forward(x).astype(self.dtype, copy=False)
        return np.concatenate([operator.forward(x) for operator in operators], dtype=self.dtype)

    def _show(self, kernel: FieldFunction, field: Array, offset: int) -> Any:
        """Call the kernel on pieces that fit the cache."""
        pieces = list(chunks(field.shape))
        if self._multiple:
            step = CHUNK // math.prod(field.shape[1:])
            pieces = [(part,) for part in spans(len(field), step, self._multiple)]

        def show(index: Index) -> Any:
            frames = slice(offset + index[0].start, offset + index[0].stop)
            return kernel(field[index], (frames, *index[1:]))

        return sum(parallel_map(show, pieces))
