"""The wave behind a sample c: ``x = magnitude * exp(1j * B @ c)``.

With ``phase=B`` the unknown of a run is c. A sweep turns c into x before it applies the operator,
and takes the gradient in x back to c afterwards. Penalties, bounds and known values then act on c
as they would on any other unknown.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from ..._core.arrays import Array, Shape
from ..._core.domain import Domain
from ..._core.stepper import Values
from ..operators.blocks import Blocks


@dataclass(frozen=True, eq=False)
class Transmission:
    """The map from a real c to the wave x, which lies in ``domain``."""

    domain: Domain
    #: B is this factor times the operator, or the factor alone if there is no operator.
    factor: complex
    operator: Blocks | None
    #: How far the operator's adjoint is from the exact one, and the factor that mends its scale.
    mismatch: float = 0.0
    adjoint_scale: float = 1.0
    #: What an instrument's own map can refine, what has been set, and whose gradients a sweep adds.
    settable: ClassVar[tuple[str, ...]] = ()
    settings: Values = field(default_factory=dict)
    requires_grad: Collection[str] = ()
    #: The latest c, its wave and the settings. An iterate's wave is asked for again, and is dear.
    _latest: list[Any] = field(default_factory=list, repr=False)

    def with_settings(self, values: Values, requires_grad: Collection[str] = ()) -> Self:
        """The same map with those of the ``values`` that can be its `settings`."""
        own = {name: values[name] for name in self.settable if name in values}
        return replace(self, settings={**self.settings, **own}, requires_grad=requires_grad)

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
        phase = phase * (self.adjoint_scale * np.conjugate(self.factor).item())
        if self.operator is None:
            return phase.real
        is_real = self.operator.dtype.kind != "c"
        given = np.ascontiguousarray(phase.real if is_real else phase, self.operator.dtype)
        return self.operator.adjoint(given).real

    def wave(self, c: Array) -> Array:
        """x, flat."""
        if self._latest and self._is_the_latest(c):
            return self._latest[1].copy()
        phase, wave = self.phase(c), np.empty(self.domain.size, self.domain.dtype)
        # Three real functions take a fraction of the time of NumPy's complex exponential.
        angle, size = np.ascontiguousarray(phase.real), self.magnitude
        if phase.dtype.kind == "c":
            size = size * np.exp(-phase.imag)
        np.multiply(size, np.cos(angle), out=wave.real)
        np.multiply(size, np.sin(angle), out=wave.imag)
        self._latest[:] = c.copy(), wave.copy(), self.settings
        return wave

    def _is_the_latest(self, c: Array) -> bool:
        known, _, settings = self._latest
        return (
            settings.keys() == self.settings.keys()
            and all(np.array_equal(value, self.settings[name]) for name, value in settings.items())
            and np.array_equal(c, known)
        )

    def pulled_back(self, gradient: Array, c: Array, wave: Array) -> tuple[Any, Array]:
        """The gradients in the settings and in ``c``, from that in the ``wave`` behind it."""
        return 0.0, self.adjoint(-1j * wave.conj() * gradient)
