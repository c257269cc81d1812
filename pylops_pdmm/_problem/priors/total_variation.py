"""Total variation. ``pylops.FirstDerivative`` would allocate whole images, so it has kernels."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._core.arrays import Array, Shape, epsilon, gaussian, real_type
from ..._core.domain import Domain
from ..._core.metric import Diagonal, Metric
from ..._core.penalty import DualStep
from ..._core.priors import PlainVariation
from ..._engine.kernels.total_variation import Grid, tv_ascend, tv_iterate, tv_norm, tv_shifted
from ..._engine.kernels.vectors import inner, norm
from ..._engine.operators.blocks import Blocks
from .norms import FastNorm

#: Two ways to take the same differences agree to this many rounding units.
_ROUNDING_UNITS = 30


class TotalVariation(FastNorm):
    """Forward differences along each axis, with zero past the last element."""

    is_identity = False

    def __init__(
        self,
        domain: Domain,
        dims: Shape,
        isotropic: bool,
        factors: Mapping[int, float] | None = None,
        lag: int = 1,
    ) -> None:
        """``factors`` names the axes, if not all, and scales the differences along each.

        Centred differences are those of elements a ``lag`` of two apart.
        """
        super().__init__(domain)
        factors = dict.fromkeys(range(len(dims)), 1.0) if factors is None else factors
        self._dims, self._factors, self._lag = dims, factors, lag
        kept = [axis for axis, size in enumerate(dims) if size > 1] or [0]
        along = {new: factors[old] for new, old in enumerate(kept) if old in factors}
        self._grid = Grid(tuple(dims[axis] for axis in kept), along or {0: 0.0}, isotropic, lag)
        self.isotropic, self.shape = self._grid.isotropic, (len(self._grid.strides), domain.size)
        self.parts = self._grid.parts

    def axes_in(self, dims: Shape) -> Mapping[int, float] | None:
        """The factor on the differences along each axis, if ``dims`` is the shape that it sees."""
        axes = {axis: factor for axis, factor in self._factors.items() if self._dims[axis] > 1}
        return axes if dims == self._dims and self._lag == 1 and any(axes.values()) else None

    def transform(self, x: Array, part: slice) -> Array:
        return self._grid.differences(x, part)

    def signature(self, x: Array) -> Array:
        """Checkpoints hold a checksum of it, in which a centred difference lies at its centre."""
        lengths = super().signature(x)
        for line, stride in zip(lengths, self._grid.strides, strict=False):
            line[...] = np.roll(line, stride // 2 * (self._lag - 1))
        return lengths

    def adjoint(self, dual: Array, part: slice) -> Array:
        return self._grid.adjoint(dual, part)

    def _norm(self, x: Array, part: slice) -> float:
        return tv_norm(self._grid, x, part)

    def ascend(self, x: Array, dual: Array, lead: Array, step: DualStep, part: slice) -> None:
        tv_ascend(self._grid, x, dual, lead, step, self.weight / 2, part)

    def primal(
        self, centre: Array, dual: Array, metric: Diagonal, length: float, out: Array, part: slice
    ) -> None:
        clip = self.domain.nonnegative
        tv_shifted(self._grid, centre, dual, metric.inverse, length, clip, out, part)

    def iterate(
        self,
        centre: Array,
        metric: Diagonal,
        x: Array,
        dual: Array,
        lead: Array,
        steps: Sequence[DualStep],
    ) -> None:
        clip, radius = self.domain.nonnegative, self.weight / 2
        tv_iterate(self._grid, centre, metric.inverse, clip, x, dual, lead, steps, radius)

    def dual_step(self, metric: Metric) -> Any:
        if not isinstance(metric, Diagonal):
            return self._eigenvalue_step(metric)
        # Gershgorin's bound on each row of T M^-1 T^H, and the worst of a pixel's rows.
        own, factors = 1 / metric.values, np.abs(self._grid.factors)
        neighbour = own.copy()
        for stride in self._grid.strides:
            np.maximum(neighbour[:-stride], own[stride:], out=neighbour[:-stride])
        return 1 / ((float(2 * factors.max() * factors.sum()) or 1.0) * (own + neighbour))


class WholeVariation(PlainVariation):
    """The core's own form, for a device, with ``factors`` as in `TotalVariation`."""

    def __init__(
        self, domain: Domain, dims: Shape, isotropic: bool, factors: Mapping[int, float]
    ) -> None:
        super().__init__(domain, dims, isotropic)
        self._factors, scales = factors, [[factors.get(a, 0.0)] for a in range(len(dims))]
        self._scales = domain.vectors.cast(np.array(scales), real_type(domain.dtype))
        self._is_scaled = np.not_equal(scales, 1).any()

    def axes_in(self, dims: Shape) -> Mapping[int, float] | None:
        """See `TotalVariation.axes_in`."""
        axes = {axis: factor for axis, factor in self._factors.items() if self._dims[axis] > 1}
        return axes if dims == self._dims and axes else None

    def transform(self, x: Array, part: slice) -> Array:
        steps = super().transform(x, part)
        return steps * self._scales if self._is_scaled else steps

    def adjoint(self, dual: Array, part: slice) -> Array:
        return super().adjoint(dual * self._scales if self._is_scaled else dual, part)

    def dual_step(self, metric: Metric) -> float:
        largest = max(self._factors.values()) if isinstance(metric, Diagonal) else 1.0
        return super().dual_step(metric) / largest**2


def as_total_variation(blocks: Blocks, dims: Shape, domain: Domain) -> TotalVariation | None:
    """The l1 norm of ``blocks``, if they prove to be forward or centred differences."""
    slabs, rest = divmod(math.prod(blocks.dimsd), domain.size)
    if rest or not blocks.clinear or not 0 < slabs <= 2 * len(dims):
        return None
    image = gaussian(np.random.default_rng(0), dims, real_type(domain.dtype))
    given = blocks.forward(image.ravel()).reshape(slabs, -1)
    tolerance = _ROUNDING_UNITS * max(epsilon(domain.dtype), epsilon(blocks.dtype))
    for lag in (1, 2):
        steps = {a: _differences(image, a, lag) for a, n in enumerate(dims) if n > lag}
        if factors := _factors(given, steps, tolerance):
            return TotalVariation(domain, dims, False, factors, lag)
    return None


def _differences(image: Array, axis: int, lag: int) -> Array:
    """Where PyLops puts them: forward ones at the first element, centred ones between the two."""
    steps = np.zeros_like(image)
    lines = np.moveaxis(image, axis, 0)
    np.moveaxis(steps, axis, 0)[lag - 1 : -1] = lines[lag:] - lines[:-lag]
    return steps.ravel()


def _factors(slabs: Array, steps: Mapping[int, Array], tolerance: float) -> dict[int, float]:
    """The factor for each axis, if every slab is a multiple of the ``steps`` along one."""
    factors: dict[int, float] = {}
    for slab in slabs:
        for axis, step in steps.items():
            factor = inner(step, slab.real.astype(step.dtype)) / inner(step, step)
            if norm(slab - factor * step) <= tolerance * norm(slab):
                size = 1.0 if abs(abs(factor) - 1) < tolerance else abs(factor)
                factors[axis] = factors.get(axis, 0.0) + size
                break
        else:
            return {}
    return factors
