"""The wave behind a sample c: ``x = magnitude * exp(1j * B @ c)``.

With ``phase=B`` the unknown of a run is c. A sweep turns c into x before it applies the operator,
and takes the gradient in x back to c afterwards. Penalties, bounds and known values then act on c
as they would on any other unknown.
"""

from dataclasses import dataclass

import numpy as np

from .._backend.arrays import Array, Shape
from .._backend.domain import Domain
from .._operators.blocks import Blocks


@dataclass(frozen=True, eq=False)
class Transmission:
    """The map from a real c to the wave x, which lies in ``domain``."""

    domain: Domain
    #: B is this factor times the operator, or the factor alone if there is no operator.
    factor: complex
    operator: Blocks | None

    @property
    def dims(self) -> Shape:
        """The shape of c."""
        return self.domain.dims if self.operator is None else self.operator.dims

    @property
    def magnitude(self) -> Array:
        """``abs(x)`` where c is zero."""
        assert self.domain.magnitude is not None
        return self.domain.magnitude.low

    def phase(self, c: Array) -> Array:
        """``B c``, flat. Its imaginary part is the attenuation."""
        return self.factor * (c if self.operator is None else self.operator.forward(c).ravel())

    def adjoint(self, phase: Array) -> Array:
        """The real part of ``B^H phase``."""
        phase = phase * np.conjugate(self.factor).item()
        if self.operator is None:
            return phase.real
        is_real = self.operator.dtype.kind != "c"
        given = np.ascontiguousarray(phase.real if is_real else phase, self.operator.dtype)
        return self.operator.adjoint(given).real

    def wave(self, c: Array) -> Array:
        """x, flat."""
        wave = np.exp(1j * self.phase(c)).astype(self.domain.dtype, copy=False)
        wave *= self.magnitude
        return wave

    def pulled_back(self, gradient: Array, wave: Array) -> Array:
        """The gradient in c, from that in the ``wave``."""
        return self.adjoint(-1j * wave.conj() * gradient)
