"""Stacks that turn out to be masked FFTs or Fourier filters, and can run on the tuned sweeps.

Two linear operators that agree on one random vector are the same, but for a chance of nil. So a
block's mask is only guessed, and the guess is then put to that proof. The first guess is the array
of a ``Diagonal`` among the block's factors, which need not be copied. The second is read off the
block's response to a constant, or to an impulse. Blocks that share all their factors but that
``Diagonal`` need one proof between them, with a random mask in its place.
"""

import copy
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pylops
import scipy.fft

from ..._core.arrays import Array, Shape, epsilon, gaussian
from ..kernels.vectors import inner, norm
from ..machine.local_warnings import raising_warnings
from .blocks import applies_as
from .composition import Stack, declared_shape, factors_of
from .filter_sweep import FilterBlocks
from .masked_sweep import MaskedBlocks

#: Two FFTs of one vector differ by fewer rounding units than this.
_ROUNDING_UNITS = 200
#: Smaller frames gain nothing, and their transform may even be real.
_LEAST_FRAME = 16


class MaskList:
    """Masks that lie in arrays of their own, each times a factor, indexed like a stack."""

    def __init__(self, masks: Sequence[Array], factors: Sequence[complex]) -> None:
        self._masks, self._factors = masks, factors
        self.shape = (len(masks), *masks[0].shape)
        self.dtype = np.result_type(
            *{mask.dtype for mask in masks}, *{f for f in factors if f != 1}
        )

    def __len__(self) -> int:
        return len(self._masks)

    def __getitem__(self, index: Any) -> Array:
        frames: slice = index[0] if isinstance(index, tuple) else index
        rest = index[1:] if isinstance(index, tuple) else ()
        pairs = zip(self._masks[frames], self._factors[frames], strict=True)
        chosen = [mask[*rest] if factor == 1 else mask[*rest] * factor for mask, factor in pairs]
        return chosen[0][None] if len(chosen) == 1 else np.stack(chosen)


class _Family(NamedTuple):
    """A kind of block: how to make it from masks, and how to read a mask off a block."""

    build: Callable[[Any], MaskedBlocks]
    read_off: Callable[[Callable[[Array], Array]], Array] | None


def recognised(stack: Stack) -> tuple[MaskedBlocks | None, int]:
    """The tuned blocks that ``stack`` proves to be, if any, and the passes that it took to tell."""
    if stack.dtype not in (np.complex64, np.complex128) or stack.inner is not None:
        return None, 0
    frames = {declared_shape(block, "dimsd") for block in stack.blocks}
    if len(frames) > 1 or not (shapes := _shapes(stack.blocks[0], frames.pop())):
        return None, 0
    proof = _Proof(*shapes, stack.dtype)
    try:
        with raising_warnings(np.exceptions.ComplexWarning), np.errstate(all="ignore"):
            blocks = proof.of(stack.blocks)
    except (np.exceptions.ComplexWarning, TypeError):  # Some block cannot take a complex vector.
        blocks = None
    return None if blocks is None else blocks.times(stack.scale), proof.passes


def _shapes(block: Any, frame: Shape) -> tuple[Shape, Shape] | None:
    """The image and the frame, of which a flat factor may have hidden either."""
    shapes = [
        declared_shape(f, side)
        for f in factors_of(block)
        if not np.isscalar(f)
        for side in ("dims", "dimsd")
    ]
    frame = max((s for s in (frame, *shapes) if math.prod(s) == block.shape[0]), key=len)
    fitting = [s for s in shapes if math.prod(s) == block.shape[1] and len(s) == len(frame)]
    if not fitting or len(frame) > 3 or block.shape[0] < _LEAST_FRAME:
        return None
    return (fitting[0], frame) if np.all(np.less_equal(fitting[0], frame)) else None


class _Proof:
    def __init__(self, dims: Shape, frame: Shape, dtype: Any) -> None:
        self._dims, self._frame, self._dtype, self.passes = dims, frame, dtype, 0
        self._vector = gaussian(np.random.default_rng(0), math.prod(dims), dtype)
        #: For places among the first block's factors: whether any mask there is the block's mask.
        self._takes_any_mask: dict[int, bool] = {}
        self._families = [
            _Family(
                lambda masks: MaskedBlocks(masks, frame, False, dtype), _mask_reader(dims, frame)
            ),
            _Family(lambda masks: MaskedBlocks(masks, frame, True, dtype), None),
        ]
        if dims == frame:
            self._families.append(
                _Family(lambda h: FilterBlocks(h, frame, dtype), _filter_reader(dims))
            )

    def of(self, blocks: Sequence[Any]) -> MaskedBlocks | None:
        """The first block settles the family, and all the others must belong to it."""
        found: list[tuple[Array, Any]] = []
        family, self.passes = None, 1
        for block in blocks:
            if found and (mask := self._mask_like(blocks[0], block, family, *found[0])) is not None:
                found.append((mask, found[0][1]))
                continue
            image = self._applied(block, self._vector)
            guesses = self._guesses(block, self._families if family is None else [family])
            proven = ((kind, m, self._factor(kind, m, image)) for kind, m in guesses)
            if (match := next((entry for entry in proven if entry[2] is not None), None)) is None:
                return None
            family = match[0]
            found.append(match[1:])
        assert family is not None
        masks, factors = zip(*found, strict=True)
        unit, tolerance = factors[0] or 1.0, _ROUNDING_UNITS * epsilon(self._dtype)
        relative = [
            1 if abs(factor / unit - 1) < tolerance else factor / unit for factor in factors
        ]
        built = family.build(MaskList(masks, relative)).times(unit)
        # An operator that is real takes a real x by default, which the tuned sweeps know nothing
        # of.
        return None if isinstance(built, FilterBlocks) and built.is_real() else built

    def _mask_like(
        self, first: Any, block: Any, family: Any, mask: Array, factor: complex
    ) -> Array | None:
        """The mask of a ``block`` that is the ``first`` one with only another ``Diagonal``."""
        theirs, mine = factors_of(first), factors_of(block)
        places = [k for k, (a, b) in enumerate(zip(theirs, mine, strict=False)) if a is not b]
        if len(theirs) != len(mine) or len(places) != 1:
            return None
        place = places[0]
        if not (
            _are_diagonals_alike(theirs[place], mine[place])
            and theirs[place].diag.size == mask.size
        ):
            return None
        if place not in self._takes_any_mask:
            stand_in = copy.copy(theirs[place])
            stand_in.diag = gaussian(np.random.default_rng(1), stand_in.diag.shape, self._dtype)
            image = self._vector
            for part in (*theirs[:place], stand_in, *theirs[place + 1 :]):
                image = self._applied(part, image) if hasattr(part, "matvec") else part * image
            same = self._factor(family, stand_in.diag.reshape(self._dims), image)
            tolerance = _ROUNDING_UNITS * epsilon(self._dtype) * abs(factor)
            self._takes_any_mask[place] = same is not None and abs(same - factor) <= tolerance
        return np.reshape(mine[place].diag, self._dims) if self._takes_any_mask[place] else None

    def _applied(self, block: Any, vector: Array) -> Array:
        return np.array(block.matvec(vector.astype(self._dtype).ravel()), self._dtype).ravel()

    def _guesses(self, block: Any, families: list[_Family]) -> Iterator[tuple[_Family, Array]]:
        for factor in factors_of(block):
            if applies_as(factor, pylops.Diagonal) and np.size(factor.diag) == self._vector.size:
                yield from ((family, np.reshape(factor.diag, self._dims)) for family in families)
        for family in families:
            if family.read_off is not None:
                self.passes = 1 + sum(other.read_off is not None for other in families)
                yield family, family.read_off(functools.partial(self._applied, block))

    def _factor(self, family: _Family, mask: Array, image: Array) -> Any:
        """The number by which the block is that of this mask, if there is one."""
        own = family.build(mask[None]).forward(self._vector).ravel()
        factor = complex(inner(own, image), inner(1j * own, image)) / (inner(own, own) or 1.0)
        tolerance = _ROUNDING_UNITS * epsilon(self._dtype)
        if not norm(image - factor * own) <= tolerance * norm(image):
            return None
        return factor.real if abs(factor.imag) <= tolerance * abs(factor) else factor


def _are_diagonals_alike(first: Any, second: Any) -> bool:
    """Whether both are stock ``Diagonal`` operators that differ only in their entries."""
    if not all(
        applies_as(Op, pylops.Diagonal) and type(Op.diag) is np.ndarray for Op in (first, second)
    ):
        return False
    a, b = ((Op.dims, Op.dtype, Op.diag.shape, Op.diag.dtype) for Op in (first, second))
    return a == b and np.isfinite(second.diag).all()


def _mask_reader(dims: Shape, frame: Shape) -> Callable[[Callable[[Array], Array]], Array]:
    def read_off(apply: Callable[[Array], Array]) -> Array:
        padded = scipy.fft.ifftn(apply(np.ones(dims)).reshape(frame), norm="ortho")
        return padded[tuple(slice(size) for size in dims)].copy()

    return read_off


def _filter_reader(dims: Shape) -> Callable[[Callable[[Array], Array]], Array]:
    return lambda apply: scipy.fft.fftn(apply(np.eye(1, math.prod(dims))).reshape(dims))
