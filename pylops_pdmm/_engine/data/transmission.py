"""The wave behind a sample c: ``x = magnitude * exp(1j * B @ c)``.

With ``phase=B`` the unknown of a run is c. A sweep turns c into x before it applies the operator,
and takes the gradient in x back to c afterwards. Penalties, bounds and known values then act on c
as they would on any other unknown.
"""

from dataclasses import dataclass, field

import numpy as np

from ..._core.arrays import Array, Shape
from ..._core.domain import Domain
from ..operators.blocks import Blocks


@dataclass(frozen=True, eq=False)
class Transmission:
    """The map from a real c to the wave x, which lies in ``domain``."""

    domain: Domain
    #: B is this factor times the operator, or the factor alone if there is no operator.
    factor: complex
    operator: Blocks | None
    #: The latest c and its wave. An iterate's is asked for again, and a projector is dear.
    _latest: list[Array] = field(default_factory=list, init=False, repr=False)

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
        if self._latest and np.array_equal(c, self._latest[0]):
            return self._latest[1].copy()
        phase, wave = self.phase(c), np.empty(self.domain.size, self.domain.dtype)
        # Three real functions take a fraction of the time of NumPy's complex exponential.
        angle, size = np.ascontiguousarray(phase.real), self.magnitude
        if phase.dtype.kind == "c":
            size = size * np.exp(-phase.imag)
        np.multiply(size, np.cos(angle), out=wave.real)
        np.multiply(size, np.sin(angle), out=wave.imag)
        self._latest[:] = c.copy(), wave.copy()
        return wave

    def pulled_back(self, gradient: Array, wave: Array) -> Array:
        """The gradient in c, from that in the ``wave``."""
        return self.adjoint(-1j * wave.conj() * gradient)
