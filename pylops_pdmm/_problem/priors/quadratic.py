"""Penalties that are smooth, so that the steps take them as a part of the loss."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from ..._core.arrays import Array, gaussian
from ..._core.domain import Domain
from ..._engine.kernels.vectors import norm
from ..._engine.operators.blocks import Blocks


class Quadratic(ABC):
    """``x^H Q x``, for a real or Hermitian Q that is not negative."""

    @abstractmethod
    def product(self, x: Array) -> Array:
        """``Q x``, which is half the gradient."""


class Tikhonov(Quadratic):
    """``weight / 2 * norm(T x)**2``. Without ``blocks``, T is the identity."""

    weight = 1.0

    def __init__(self, domain: Domain, blocks: Blocks | None) -> None:
        self.domain, self._blocks = domain, blocks

    def weighted(self, weight: float) -> Self:
        """The same penalty with another weight."""
        other = copy.copy(self)
        other.weight = weight
        return other

    def signature(self, x: Array) -> Array:
        """``T^H T x``, which tells it from another penalty."""
        product = x if self._blocks is None else self._blocks.adjoint(self._blocks.forward(x))
        return self.domain.vectors.cast(
            product if self.domain.is_complex else product.real, x.dtype
        )

    def product(self, x: Array) -> Array:
        return self.weight / 2 * self.signature(x)

    def draw(self, rng: np.random.Generator) -> Array:
        """Noise whose covariance is Q."""
        noise = self.domain.random(rng)
        if (blocks := self._blocks) is not None:
            dtype = np.result_type(blocks.dtype, noise.dtype)
            noise = self.domain.restrict(blocks.adjoint(gaussian(rng, blocks.dimsd, dtype)))
        return math.sqrt(self.weight / 2) * noise

    def gain(self) -> float:
        """The root mean square of the norms of the columns of ``T``."""
        noise = self.domain.random(np.random.default_rng(0))
        return norm(noise if self._blocks is None else self._blocks.forward(noise)) / norm(noise)
