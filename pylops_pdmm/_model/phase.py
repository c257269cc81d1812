"""An x of known magnitude whose phase is a sum of patterns: ``magnitude * exp(1j * B @ c)``."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.linalg

from .._backend import checks
from .._backend.arrays import Array
from .._backend.domain import Domain
from .._gram.dense import require_room
from .._gram.preconditioners import Metric
from .._operators.intake import Intake

#: The share of its diagonal that is added to the metric, since patterns may be nearly alike.
_DAMPING = 1e-6


class _Dense(Metric):
    """A small real matrix, on the real part of a vector."""

    def __init__(self, matrix: Array, domain: Domain) -> None:
        self.domain, self._matrix, self._inverse = domain, matrix, np.linalg.inv(matrix)

    def apply(self, vector: Array) -> Array:
        return (self._matrix @ vector.real).astype(vector.dtype)

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        return (self._inverse @ vector.real).astype(vector.dtype)


@dataclass(frozen=True)
class PhaseModel:
    """The map from c to x, and the present c. ``basis`` has B's rows on the support."""

    domain: Domain
    basis: Array
    coefficients: Array

    @property
    def _sizes(self) -> Array:
        assert self.domain.magnitude is not None
        return self.domain.magnitude.low[self.domain.free]

    def at(self, coefficients: Array) -> Self:
        """The same map at another c."""
        return replace(self, coefficients=coefficients.real.astype(float))

    @property
    def x(self) -> Array:
        """The flat image."""
        x = np.zeros(self.domain.size, self.domain.dtype)
        x[self.domain.free] = self._sizes * np.exp(1j * (self.basis @ self.coefficients))
        return x

    def pulled_back(self, gradient: Array, x: Array) -> Array:
        """The gradient in c, from that in ``x``."""
        return (x.conj() * gradient).imag[self.domain.free] @ self.basis

    def metric(self, diagonal: Array, dtype: np.dtype[Any]) -> Metric:
        """That for c, from the ``diagonal`` of G."""
        matrix = self.basis.T * (diagonal[self.domain.free] * self._sizes**2) @ self.basis
        matrix += np.diag(_DAMPING * matrix.diagonal() + (matrix.diagonal() == 0))
        return _Dense(matrix, Domain((len(matrix),), dtype))

    def nearest(self, x: Array) -> Self:
        """The same map at a c that gives ``x``, or something near it, but for a global phase."""
        if np.array_equal(own := self.x, x):
            return self
        rest = x * own.conj()
        angles = np.angle(rest * rest.sum().conjugate()).reshape(self.domain.dims)
        if angles.ndim in (2, 3) and min(angles.shape) > 1:
            from skimage.restoration import unwrap_phase

            unlit = (own == 0).reshape(angles.shape)
            angles = np.ma.getdata(unwrap_phase(np.ma.array(angles, mask=unlit), rng=0))
        sizes = self._sizes
        basis = self.basis - np.average(self.basis, axis=0, weights=sizes**2)
        change = scipy.linalg.lstsq(
            basis * sizes[:, None], angles.ravel()[self.domain.free] * sizes, 1e-9
        )
        return self.at(self.coefficients + change[0])


def checked_phase(phase: Any, domain: Domain) -> PhaseModel:
    """The argument ``phase``, at c = 0."""
    if not domain.is_complex or domain.columns > 1 or domain.held is not None:
        raise ValueError("phase needs a complex x, with one column and without known=.")
    if not domain.fixed[domain.free].all():
        raise ValueError("phase needs magnitude=, as a number or an array: abs(x) must be known.")
    intake = Intake(phase, "phase")
    if not (intake.is_real and checks.same_order(intake.dimsd, domain.dims)):
        raise ValueError(
            f"phase must be real, and give an array shaped like x, {domain.dims}; it gives "
            f"{'a real' if intake.is_real else 'a complex'} one of shape {intake.dimsd}."
        )
    blocks, terms = intake.blocks(False), int(np.prod(intake.dims))
    require_room(16 * terms * domain.count, "phase", "Use fewer terms.")
    units = (np.eye(1, terms, k, intake.precision)[0] for k in range(terms))
    basis = np.column_stack([blocks.forward(unit).ravel()[domain.free] for unit in units])
    return PhaseModel(domain, checks.finite(basis, "phase").astype(float), np.zeros(terms))
