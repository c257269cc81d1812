"""Blocks that give any others a setting."""

import copy
from collections.abc import Collection, Mapping
from typing import Any, Self

import numpy as np
import pylops

from ..._core.arrays import Array, Index, Shape, abs2, real_type
from ..machine.totals import Totals
from .blocks import Blocks, FieldFunction, own_blocks
from .masked_sweep import MaskedBlocks
from .recognition import MaskList


class Wrapped(Blocks):
    """Blocks that behave as ``inner`` does."""

    def __init__(self, inner: Blocks) -> None:
        self.inner, self.dims, self.dimsd, self.dtype = inner, inner.dims, inner.dimsd, inner.dtype
        self.take_traits_of(inner)

    def around(self, inner: Blocks) -> Self:
        """The same wrapping around other blocks of the same shapes."""
        other = copy.copy(self)
        other.inner = inner
        other.take_traits_of(inner)
        return other

    @property
    def core(self) -> Blocks:
        return self.inner.core

    def sweep(
        self, x: Array | None, kernel: FieldFunction, adjoint: bool
    ) -> tuple[Any, Array | None]:
        return self.inner.sweep(x, kernel, adjoint)

    def gram_diagonal(self) -> Array | None:
        return self.inner.gram_diagonal()

    def gram_spectrum(self) -> Array | None:
        return self.inner.gram_spectrum()

    def aligned(self, factors: Shape) -> Blocks:
        return self.around(self.inner.aligned(factors))

    def workspace(self) -> int:
        return self.inner.workspace()


def with_amplitudes(blocks: Blocks) -> Blocks:
    """``blocks`` with the setting ``amplitudes``."""
    return (
        blocks
        if "amplitudes" in blocks.settings
        else blocks.with_frame_gains() or _FrameGains(blocks)
    )


class _FrameGains(Wrapped):
    """A factor on each frame of the field."""

    per_frame = ("amplitudes",)

    def __init__(self, inner: Blocks) -> None:
        super().__init__(inner)
        self.settings = {**inner.settings, "amplitudes": np.ones(inner.dimsd[0])}

    def with_settings(
        self, values: Mapping[str, Array], requires_grad: Collection[str] = ()
    ) -> Self:
        rest = {name: value for name, value in values.items() if name != "amplitudes"}
        other = self.around(self.inner.with_settings(rest))
        other.settings, other.requires_grad = {**self.settings, **values}, requires_grad
        return other

    def sweep(
        self, x: Array | None, kernel: FieldFunction, adjoint: bool
    ) -> tuple[Any, Array | None]:
        amplitudes = self.settings["amplitudes"].astype(real_type(self.dtype))
        needs_gradient = adjoint and "amplitudes" in self.requires_grad

        def scaled(field: Array, index: Index) -> Any:
            factors = amplitudes[index[0]].reshape(-1, *(1,) * (field.ndim - 1))
            bare = field.reshape(len(field), -1).copy() if needs_gradient else None
            if x is not None:
                field *= factors
            value = kernel(field, index)
            if bare is not None:
                slopes = np.vecdot(bare, field.reshape(bare.shape)).real
                value = value + Totals.of_part("amplitudes", index[:1], slopes)
            field *= factors
            return value

        return self.inner.sweep(x, scaled, adjoint)

    def _above(self, gains: Array | None) -> Array | None:
        """The brightest frame's factor keeps this above G."""
        return None if gains is None else gains * float(abs2(self.settings["amplitudes"]).max())

    def gram_diagonal(self) -> Array | None:
        return self._above(self.inner.gram_diagonal())

    def gram_spectrum(self) -> Array | None:
        return self._above(self.inner.gram_spectrum())

    def as_operator(self, given: Any) -> Any:
        Op, amplitudes = self.inner.as_operator(given), self.settings["amplitudes"]
        if type(own := own_blocks(Op)) is MaskedBlocks:
            masks = [own.masks[number : number + 1][0] for number in range(len(own.masks))]
            own.masks = MaskList(masks, amplitudes.tolist())
            return Op._on(own)
        factors = amplitudes.astype(real_type(self.dtype))
        return pylops.Diagonal(factors, self.dimsd, axis=0, dtype=self.dtype) @ as_pylops(Op)


def as_pylops(Op: Any) -> pylops.LinearOperator:
    """An operator or a matrix as a PyLops operator."""
    if isinstance(Op, pylops.LinearOperator):
        return Op
    if hasattr(Op, "matvec"):
        return pylops.aslinearoperator(Op)
    return pylops.MatrixMult(Op, dtype=Op.dtype)
