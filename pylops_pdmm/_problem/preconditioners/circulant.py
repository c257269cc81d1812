"""A preconditioner for any operator, from a few probes: the diagonal of G in a basis of waves.

A blur or a projector is nearly a convolution, so its Gram matrix is nearly diagonal in a basis of
waves. For white noise n, the mean square of each coefficient of ``A^H n`` is that diagonal. It is
smooth, so a few draws suffice once neighbouring frequencies are averaged.

Fourier's basis suits an operator that wraps around, sines one that pads with zeros, and cosines one
that reflects. The same draws serve all three. By Hadamard's inequality, the basis in which the
product of the diagonal is least comes nearest to the eigenvectors.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from ..._core.arrays import Array, abs2, real_type
from ..._core.metric import Diagonal, Metric

#: The draws of noise.
TEST_VECTORS = 4
#: The gains are averaged over about so many neighbours, in two passes.
_NEIGHBOURS = 9
#: This share of the largest gain is added to all. Less is faster only on the way into the noise.
_DAMPING = 1e-4
#: The basis is of use if the gains' mean is this many times their geometric mean.
_UNEVEN = 1.5


class _Basis(NamedTuple):
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    #: How the gains go on beyond the first and the last frequency.
    edges: str


def _basis(forward: Callable[..., Array], inverse: Callable[..., Array], edges: str) -> _Basis:
    there, back = (functools.partial(transform, norm="ortho") for transform in (forward, inverse))
    return _Basis(there, back, edges)


_BASES = (
    _basis(scipy.fft.fftn, scipy.fft.ifftn, "wrap"),
    _basis(scipy.fft.dstn, scipy.fft.idstn, "reflect"),
    _basis(scipy.fft.dctn, scipy.fft.idctn, "reflect"),
)


class CirculantEstimate(Metric):
    """A gain on each wave of a basis, between the roots of a diagonal."""

    def __init__(self, diagonal: Diagonal, basis: _Basis, gains: Array) -> None:
        self.domain, self._basis, self._roots = diagonal.domain, basis, np.sqrt(diagonal.values)
        #: The eigenvalues of G, as far as they are known.
        self.spectrum = gains * float(np.mean(diagonal.values))
        self._gains = (gains + _DAMPING * gains.max()).astype(real_type(self.domain.dtype))

    def _filtered(self, vector: Array, roots: Array, gains: Array) -> Array:
        waves = self._basis.forward((vector * roots).reshape(gains.shape))
        return self.domain.restrict(self._basis.inverse(waves * gains).ravel() * roots)

    def apply(self, vector: Array) -> Array:
        return self._filtered(vector, self._roots, self._gains)

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        return self._filtered(vector, 1 / self._roots, 1 / self._gains)


def circulant_estimate(
    diagonal: Diagonal, draws: Iterable[Array], uneven: float = _UNEVEN
) -> CirculantEstimate | None:
    """The metric that the ``draws`` of ``A^H n`` suggest. None unless it is that ``uneven``."""
    dims, roots = diagonal.domain.dims, np.sqrt(diagonal.values)
    powers = np.zeros((len(_BASES), *dims), roots.dtype)
    for image in draws:
        for power, basis in zip(powers, _BASES, strict=True):
            power += abs2(basis.forward((image / roots).reshape(dims))) / TEST_VECTORS
    width = round(_NEIGHBOURS ** (1 / max(sum(size > 1 for size in dims), 1))) | 1
    for power, basis in zip(powers, _BASES, strict=True):
        for axis in 2 * [*range(len(dims))]:  # Running sums would lose the smallest gains.
            power[...] = scipy.ndimage.correlate1d(
                power, np.ones(width) / width, axis, mode=basis.edges
            )
    volumes = [np.log(power + _DAMPING * power.max()).mean() for power in powers]
    best = int(np.argmin(volumes))
    if powers[best].mean() < uneven * np.exp(volumes[best]):
        return None
    return CirculantEstimate(diagonal, _BASES[best], powers[best].copy())
