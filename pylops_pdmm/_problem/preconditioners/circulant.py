"""A preconditioner for any operator, from a few draws of noise: a diagonal in a basis of waves.

A blur or a projector is nearly a convolution, so its Gram matrix is nearly diagonal in a basis of
waves. For white noise n, the mean square of each coefficient of ``A^H n`` is that diagonal. It is
smooth, so a few draws suffice once neighbouring frequencies are averaged.

Fourier's basis suits an operator that wraps around, sines one that pads with zeros, and cosines one
that reflects. The same draws serve all three. By Hadamard's inequality, the basis in which the
product of the diagonal is least comes nearest to the eigenvectors.

The draws may also be those of the Fisher information at some x. Behind a hologram, that is far
weaker across x than along it. So those two parts may have gains of their own, and the metric then
turns with the phase of x.
"""

import copy
from collections.abc import Iterable
from typing import Self

import numpy as np
import scipy.ndimage

from ..._core.arrays import Array, abs2
from ..._core.domain import Domain
from ..._core.metric import Diagonal
from ..._engine.arrays import unit_phase
from ..._engine.devices.array import is_on_a_device
from .diagonalised import COSINES, FOURIER, HARTLEY, SINES, Basis, InBasis

#: The draws of noise.
TEST_VECTORS = 4
#: The gains are averaged over about so many neighbours, in two passes.
_NEIGHBOURS = 9
#: This share of the largest gain is added to all. Less is faster only on the way into the noise.
_DAMPING = 1e-4
#: A penalty holds the weakest waves, so beside one this share is added too.
_PENALTY = 1e-3
#: A turn of the phase is an arc, and a straight step soon leaves it. So there the share is larger.
_DAMPING_IF_TURNING = 1e-2
#: The basis is of use if the gains' mean is this many times their geometric mean.
_UNEVEN = 1.5
#: The Fisher information is also of use if its mean is this many times its weakest gain. A few slow
#: waves are soon learnt by quasi-Newton steps, but not by proximal steps in a diagonal metric.
_WEAK = 8
#: A diagonal within this ratio is taken as even, since its scatter would hide the waves.
_EVEN_DIAGONAL = 2


class CirculantEstimate(InBasis):
    """A gain on each wave of a basis, between the roots of a diagonal."""

    def __init__(
        self, domain: Domain, basis: Basis, scales: Array, gains: Array, turns: bool
    ) -> None:
        damping = _DAMPING_IF_TURNING if turns else _DAMPING
        super().__init__(domain, basis, scales, gains + (damping * gains.max() or 1.0))
        #: Whether the parts of a step along x and across it differ.
        self.turns = turns

    def about(self, x: Array) -> Self:
        """The same metric at ``x``."""
        if not self.turns:
            return self
        other = copy.copy(self)
        other._scales = abs(self._scales) * unit_phase(x).conj()
        return other

    def floored(self, share: float) -> InBasis:
        """The same metric, with this ``share`` of the largest gain added to all."""
        gains = self.gains + share * self.gains.max()
        return InBasis(self.domain, self._basis, self._scales, gains)

    def for_a_penalty(self) -> InBasis:
        """The same metric for proximal steps."""
        return self.floored(_PENALTY)


def circulant_estimate(
    diagonal: Diagonal, draws: Iterable[Array], about: Array | None = None
) -> CirculantEstimate | None:
    """The metric that ``draws`` suggest, which may be ``about`` an x. None if it is flat."""
    domain, roots = diagonal.domain, diagonal.roots
    if diagonal.values.max() < _EVEN_DIAGONAL * diagonal.values.min():
        roots = np.sqrt(diagonal.values.mean(keepdims=True))
    forms = [(b, roots, False) for b in (FOURIER if domain.is_complex else HARTLEY, SINES, COSINES)]
    if about is not None and domain.is_complex:
        forms.append((HARTLEY, roots * unit_phase(about).conj(), True))
    # The means of each coefficient's squared magnitude and, if its parts differ, of its square.
    zeros = domain.vectors.zeros
    powers = [zeros(domain.dims, roots.dtype) for _ in forms]
    squares = [zeros(domain.dims, domain.dtype) if turns else None for *_, turns in forms]
    for image in draws:
        for power, square, (basis, scales, _) in zip(powers, squares, forms, strict=True):
            waves = basis.forward((image / scales.conj()).reshape(domain.dims))
            power += abs2(waves) / TEST_VECTORS
            if square is not None:
                square += waves**2 / TEST_VECTORS
    estimates = (
        _estimate(domain, basis, scales, power, square)
        for power, square, (basis, scales, _) in zip(powers, squares, forms, strict=True)
    )
    best = min(estimates, key=lambda estimate: estimate.typical)
    mean = float(best.gains.mean())
    is_weak_somewhere = about is not None and mean > _WEAK * float(best.gains.min())
    return best if mean > _UNEVEN * best.typical or is_weak_somewhere else None


def _smoothed(values: Array, edges: str) -> Array:
    width = round(_NEIGHBOURS ** (1 / max(sum(size > 1 for size in values.shape), 1))) | 1
    for axis in 2 * [*range(values.ndim)]:  # Running sums would lose the smallest gains.
        if is_on_a_device(values):
            size, mode = values.shape[axis], "wrap" if edges == "wrap" else "symmetric"
            places = np.pad(np.arange(size), width // 2, mode)  # type: ignore[call-overload]
            shifted = [values.take(places[k : k + size], axis) for k in range(width)]
            values = sum(shifted[1:], shifted[0]) / width
        else:
            values = scipy.ndimage.correlate1d(values, np.ones(width) / width, axis, mode=edges)
    return values


def _estimate(
    domain: Domain, basis: Basis, scales: Array, power: Array, square: Array | None
) -> CirculantEstimate:
    power = _smoothed(power, basis.edges)
    if square is None:
        return CirculantEstimate(
            domain, basis, scales, np.repeat(power.ravel(), 1 + domain.is_complex), False
        )
    # Each coefficient is turned so that its two parts are uncorrelated, the stiffer one first.
    square = _smoothed(square, basis.edges)
    turn, excess = np.sqrt(unit_phase(square)), np.minimum(np.abs(square), power)
    turned = basis._replace(
        forward=lambda image: basis.forward(image) * turn.conj(),
        inverse=lambda waves: basis.inverse(waves * turn),
    )
    gains = np.stack([power + excess, power - excess], axis=-1)
    return CirculantEstimate(domain, turned, scales, gains, True)
