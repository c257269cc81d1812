"""The interface that every operator offers to the sweep, and its face as a PyLops operator."""

import copy
import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from pylops import LinearOperator

from ..._core.arrays import Array, Index, Shape, spans
from ..devices.array import from_the_user, to_host
from ..devices.device import Device, is_foreign
from ..kernels.engine import ASKED_ENGINE, Running, engine_for
from ..machine import checks
from ..machine.threads import in_runs, run_lanes

#: Takes one block of the field ``A x`` and its place in the data. It may overwrite the block, which
#: may be a strided view, and returns a number, or a small array, to be summed over the blocks.
FieldFunction: TypeAlias = Callable[[Array, Index], Any]


class Products(NamedTuple):
    """An operator as two functions."""

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]


class Traits:
    """What kind of operator it is. A wrapper copies all of these from what it wraps."""

    #: What it has been understood as, for the log.
    description: str = "an operator of this package"
    #: Whether the operator may call BLAS on threads of its own.
    uses_blas: bool = False
    #: Whether frames are FFTs of x times something, so that a phase ramp on x only moves them.
    fourier: bool = False
    #: Whether it is known that each measurement sees all of x, so that no phase is slow.
    is_global: bool = False
    #: Whether it is linear over the complex numbers, and not only over the reals.
    clinear: bool = True
    #: Whether it is linear at all. If not, a sweep applies the adjoint of its derivative at x.
    is_linear: bool = True
    #: How many neighbouring frames of the field are incoherent modes of one frame of the counts.
    modes: int = 1
    #: No diagonal entry of the Gram solve is let fall below this share of the largest.
    gram_floor: float = 0.0
    #: About how many times as long a measurement takes as in this package's own sweeps.
    slowness: float = 1.0

    def take_traits_of(self, other: "Traits") -> None:
        """Become that kind of operator."""
        vars(self).update({name: getattr(other, name) for name in Traits.__annotations__})


class Blocks(Traits, ABC):
    """An operator as blocks of measurements."""

    #: The shape of the model and of the data, and the type of the field.
    dims: Shape
    dimsd: Shape
    dtype: np.dtype[Any]
    #: The values that it is built from and that can be refined, and those with a row for each
    #: frame.
    settings: Mapping[str, Array] = MappingProxyType({})
    per_frame: Collection[str] = ()
    #: The settings whose half gradients a sweep adds, by name, to the kernel's `Totals`.
    requires_grad: Collection[str] = ()
    #: The dense or sparse matrix, if the operator is one.
    matrix: Any = None

    @abstractmethod
    def sweep(
        self, x: Array | None, kernel: FieldFunction, adjoint: bool
    ) -> tuple[Any, Array | None]:
        """For each block: apply it to ``x``, call ``kernel`` on the result, apply its adjoint.

        With ``x=None`` the kernel fills an empty block. Returns the sum of what the kernel
        returned and, if ``adjoint``, the sum of the adjoints as a new flat array.
        """

    def with_settings(
        self, values: Mapping[str, Array], requires_grad: Collection[str] = ()
    ) -> Self:
        """The same operator with other values for some of its `settings`."""
        return self

    @property
    def core(self) -> "Blocks":
        """The blocks inside any that only wrap them."""
        return self

    @property
    def work(self) -> int:
        """The time of a sweep, in that of one measurement behind an FFT."""
        return math.prod(self.dimsd)

    def with_frame_gains(self) -> "Blocks | None":
        """The same with a setting ``amplitudes``, a factor on each frame, if it can have one."""
        return None

    def as_operator(self, given: Any) -> Any:
        """The user's operator ``given``, which these blocks were made from, at their settings."""
        return given

    def gram_diagonal(self) -> Array | None:
        """The flat diagonal of ``A^H A``, if that matrix is known to be diagonal."""
        return None

    def gram_spectrum(self) -> Array | None:
        """The diagonal of ``A^H A`` in the Fourier basis, shaped like x, if that is nearly all."""
        return None

    @abstractmethod
    def aligned(self, factors: Shape) -> "Blocks":
        """The same operator, in blocks that hold whole bins of these lengths."""

    def in_single_precision(self) -> "Blocks | None":
        """The same operator in single precision, if that needs no copy of anything large."""
        return None

    @abstractmethod
    def workspace(self) -> int:
        """The bytes that a sweep holds at once, beside its result and the kernel's buffers."""

    def sweep_whole(
        self, x: Array | None, kernel: FieldFunction, adjoint: bool
    ) -> tuple[Any, Array | None]:
        """As `sweep`, with the whole field as one block."""
        field = np.empty(self.dimsd, self.dtype) if x is None else self.forward(x)
        value = kernel(field, (slice(0, len(field)),))
        if not adjoint:
            return value, None

        def load(block: Array, index: Index) -> float:
            block[...] = field[index]
            return 0.0

        needs_x = self.requires_grad or not self.is_linear
        own, image = self.sweep(x if needs_x else None, load, adjoint=True)
        return value + own, image

    def forward(self, x: Array) -> Array:
        """``A x``, shaped like the data."""
        field = np.empty(self.dimsd, self.dtype)

        def store(block: Array, index: Index) -> float:
            field[index] = block
            return 0.0

        self.sweep(x, store, adjoint=False)
        return field

    def adjoint(self, field: Array) -> Array:
        """``A^H field``, flat."""
        shaped = field.reshape(self.dimsd)

        def load(block: Array, index: Index) -> float:
            block[...] = shaped[index]
            return 0.0

        image = self.sweep(None, load, adjoint=True)[1]
        assert image is not None
        return image


def sweep_lanes(
    visit: Callable[[Sequence[slice]], tuple[Any, Array | None]],
    count: int,
    batch: int,
    lanes: int,
    multiple: int = 1,
) -> tuple[Any, Array | None]:
    """Share ``count`` frames or rows among threads, which ``visit`` them ``batch`` at a time.

    Each thread has a fixed share and its own sums, added in order, so timing changes nothing.
    """
    lanes = min(lanes, math.ceil(count / batch))

    def lane(number: int) -> tuple[Any, Any]:
        first, last = (count // multiple * n // lanes * multiple for n in (number, number + 1))
        return visit(
            [slice(first + s.start, first + s.stop) for s in spans(last - first, batch, multiple)]
        )

    (value, image), *others = run_lanes(lane, lanes)
    if image is not None:
        add_on_threads(image, [lane[1] for lane in others])
    return sum((other for other, _ in others), value), image


def add_on_threads(first: Array, others: Sequence[Array]) -> None:
    """Add the ``others``, in order, to the contiguous ``first``."""
    sums = first.reshape(-1)

    def add(part: slice) -> None:
        for other in others:
            sums[part] += other.reshape(-1)[part]

    if others:
        in_runs(add, sums.size)


class FourierBlocks(Blocks):
    """The blocks of this package's Fourier operators, which absorb a scalar factor."""

    fourier = True
    scale: complex = 1.0

    @property
    def field_shape(self) -> Shape:
        """The shape of the field as the user sees it."""
        return self.dimsd

    def output_phase(self) -> Array | None:
        """A phase on the field, which no count can see and the sweep therefore leaves out."""
        return None

    def products_on(self, device: Device) -> Products:
        """The operator and its adjoint, for flat arrays on a ``device``."""
        raise ValueError(
            'use_engine("device") cannot honour this operator: of this package\'s own, it takes '
            "only those that docs/devices.rst lists. Leave that engine out."
        )

    def fresh(self) -> Self:
        """A copy with buffers of its own, so that the user's operator never holds any."""
        return copy.copy(self)

    def times(self, factor: complex) -> Self:
        """The operator times a number."""
        other = copy.copy(self)
        other.scale = self.scale * factor
        return other

    def for_real_model(self) -> Blocks:
        """Blocks that may assume a real x, and return only the real part of the adjoint."""
        return self


#: What has been moved to devices for an operator that is applied there, for as long as it lives.
_ON_DEVICES: weakref.WeakKeyDictionary[Blocks, dict[Device, Products]] = weakref.WeakKeyDictionary()


def stays_on_its_device(x: Any) -> bool:
    """Whether ``x`` is another library's array, which the engine or NumPy will not convert."""
    if not is_foreign(x):
        return False
    try:
        checks.require_readable(x, "x")
    except TypeError:
        return True
    return ASKED_ENGINE.get() == "device"


class BlockOperator(LinearOperator):
    """A PyLops operator that runs on its blocks, also once it is multiplied by a scalar."""

    #: The class of its `Instrument`, unless that is the plain one.
    _instrument: ClassVar[Any] = None

    def __init__(self, blocks: FourierBlocks, name: str) -> None:
        self._blocks = blocks
        super().__init__(dtype=blocks.dtype, dims=blocks.dims, dimsd=blocks.field_shape, name=name)

    def _on_its_device(self, method: str, x: Any) -> Any:
        device, kept = Device.of(x), _ON_DEVICES.setdefault(self._blocks, {})
        if device not in kept:
            kept[device] = self._blocks.products_on(device)
        return getattr(kept[device], method)(from_the_user(x, "x", device).ravel()).ravel().data

    def _matvec(self, x: Array) -> Array:
        if stays_on_its_device(x):
            return self._on_its_device("forward", x)
        with Running(engine_for(self.shape[0]), self.shape[0]):
            field = self._blocks.fresh().forward(np.ravel(to_host(x)))
        if (phase := self._blocks.output_phase()) is not None:
            field *= phase
        return field.ravel()

    def _rmatvec(self, x: Array) -> Array:
        if stays_on_its_device(x):
            return self._on_its_device("adjoint", x)
        x = to_host(x)
        if (phase := self._blocks.output_phase()) is not None:
            x = x.reshape(self._blocks.dimsd) * phase.conj()
        with Running(engine_for(self.shape[0]), self.shape[0]):
            return self._blocks.fresh().adjoint(x)

    def _scaled(self, factor: Any) -> Any:
        if not applies_as(self, BlockOperator):
            return super().dot(factor)
        # A Python number, because a NumPy double would promote complex64.
        return self._on(self._blocks.times(np.asarray(factor).item()))

    def _on(self, blocks: FourierBlocks) -> Self:
        """An operator like this one, on other blocks, which may have other shapes."""
        other = self._of(blocks, self.name)
        other.__dict__ = vars(self) | vars(other)
        other.forceflat = self.forceflat
        return other

    @classmethod
    def _of(cls, blocks: FourierBlocks, name: str) -> Self:
        operator = cls.__new__(cls)
        BlockOperator.__init__(operator, blocks.fresh(), name)
        return operator

    def _stored(self, settings: Mapping[str, Array], is_whole: bool) -> dict[str, Any] | None:
        """Plain values that describe it, with these ``settings``, if any can.

        Unless it ``is_whole``, it is one rank's share, and the settings are those of all ranks.
        """
        raise NotImplementedError

    @classmethod
    def _restored(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `_stored`."""
        raise NotImplementedError

    def _pixel_size(self) -> Any:
        """That of x in metres, if the operator tells it outside its settings."""
        return None

    def _corner(self, settings: Mapping[str, Array], positions: Array | None) -> Array:
        """Where the first pixel of x lies on the stage, in pixels."""
        return np.zeros(2)

    def dot(self, x: Any) -> Any:
        """Apply the operator, or multiply it by a scalar or by another operator."""
        return self._scaled(x) if np.isscalar(x) else super().dot(x)

    def __rmul__(self, x: Any) -> Any:
        return self._scaled(x) if np.isscalar(x) else NotImplemented

    def __neg__(self) -> Any:
        return self._scaled(-1.0)


def applies_as(Op: Any, kind: type) -> bool:
    """Whether ``Op`` is a ``kind`` whose products no subclass or instance has changed."""
    return isinstance(Op, kind) and all(
        getattr(getattr(Op, name), "__func__", None) is getattr(kind, name)
        for name in ("matvec", "rmatvec", "_matvec", "_rmatvec")
    )


def own_blocks(Op: Any) -> FourierBlocks | None:
    """The blocks of one of this package's operators, ready for a run."""
    return Op._blocks.fresh() if applies_as(Op, BlockOperator) else None
