"""The wave behind a tomogram's sample, with each view where and as bright as it was recorded.

``x = sqrt(exposures) * magnitude * exp(1j * shifted(B c))``, where a view is shifted by the
``axis`` plus its own ``alignment``. All three are thus part of x, and the user's operator stays as
it is.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.arrays import Array, real_type
from ..._engine.data.transmission import Transmission
from ..._engine.machine.totals import Totals
from .shifting import Shifts

AXIS, ALIGNMENT, EXPOSURES = "axis", "alignment", "exposures"


@dataclass(frozen=True, eq=False)
class Views(Transmission):
    """A map whose operator is a projector, to (views, rows, columns)."""

    settable = (AXIS, ALIGNMENT, EXPOSURES)
    #: The latest c and its projections, which serve at any settings.
    _projected: list[Array] = field(default_factory=list, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """(views, rows, columns)."""
        assert self.operator is not None
        return self.operator.dimsd

    @cached_property
    def magnitude(self) -> Array:
        given = super().magnitude
        if EXPOSURES not in self.settings:
            return given
        factors = np.sqrt(self.settings[EXPOSURES]).astype(real_type(self.domain.dtype))
        return (factors[:, None] * given.reshape(len(factors), -1)).ravel()

    @cached_property
    def _shifts(self) -> Shifts | None:
        if self.settings.keys().isdisjoint((AXIS, ALIGNMENT)):
            return None
        count = self.shape[0]
        moves = np.array(self.settings.get(ALIGNMENT, np.zeros(count)), float).reshape(count, -1)
        moves[:, -1] += self.settings.get(AXIS, 0.0)
        return Shifts(self.shape, moves, real_type(self.domain.dtype))

    def _spectra(self, c: Array, shifts: Shifts) -> list[Array]:
        """Those of the real and of any imaginary part of the shifted projections."""
        assert self.operator is not None
        if not (self._projected and np.array_equal(c, self._projected[0])):
            self._projected[:] = c.copy(), self.operator.forward(c)
        views = self._projected[1]
        parts = [views.real, views.imag] if views.dtype.kind == "c" else [views]
        return [shifts.spectrum(part) for part in parts]

    def phase(self, c: Array) -> Array:
        if (shifts := self._shifts) is None:
            return super().phase(c)
        real, *imaginary = map(shifts.views, self._spectra(c, shifts))
        return (self.factor * (real + 1j * imaginary[0] if imaginary else real)).ravel()

    def adjoint(self, phase: Array) -> Array:
        return self._through_the_shifts(phase, None)[1]

    def _through_the_shifts(self, phase: Array, c: Array | None) -> tuple[Any, Array]:
        """The gradients in each view's shift, if ``c`` is given, and in c."""
        if (shifts := self._shifts) is None:
            return None, super().adjoint(phase)
        assert self.operator is not None
        views = (phase * np.conjugate(self.factor).item()).reshape(self.shape)
        parts = [views.real, views.imag] if self.operator.dtype.kind == "c" else [views.real]
        spectra = [None] * len(parts) if c is None else self._spectra(c, shifts)
        slopes, (real, *imaginary) = zip(*map(shifts.pulled_back, parts, spectra), strict=True)
        given = np.ascontiguousarray(real + 1j * imaginary[0] if imaginary else real)
        return sum(slopes), self.adjoint_scale * self.operator.adjoint(given).real

    def pulled_back(self, gradient: Array, c: Array, wave: Array) -> tuple[Any, Array]:
        phase, wanted, totals = -1j * wave.conj() * gradient, self.requires_grad, Totals()
        is_moving = AXIS in wanted or ALIGNMENT in wanted
        slopes, image = self._through_the_shifts(phase, c if is_moving else None)
        if AXIS in wanted:
            totals[AXIS] = slopes[:, -1].sum(keepdims=True)
        if ALIGNMENT in wanted:
            totals[ALIGNMENT] = slopes
        if EXPOSURES in wanted:  # In their logarithms.
            totals[EXPOSURES] = -phase.imag.reshape(self.shape[0], -1).sum(axis=1, dtype=float) / 2
        return totals or 0.0, image
