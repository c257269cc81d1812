"""Penalties that are smooth, so that the steps take them as a part of the loss."""

from abc import ABC, abstractmethod

from .._backend.arrays import Array


class Quadratic(ABC):
    """``x^H Q x``, for a real or Hermitian Q that is not negative."""

    @abstractmethod
    def product(self, x: Array) -> Array:
        """``Q x``, which is half the gradient."""
