"""Metrics that are simple in the Fourier basis.

Filters, and a pupil that scans the spectrum, have a Gram matrix that is diagonal there.

For holograms G is the identity, but it is a poor guide: low frequencies of the phase barely reach
the detector. Take a step ``u (a + i b)``, with ``u`` the phase of x, so that ``a`` lies along x and
``b`` across it. About a flat object, a filter ``H`` turns it into a change of amplitude ``Re(H) a -
Im(H) b`` at each frequency: the contrast transfer function. The curvature there is the 2 x 2 sum,
over the filters, of that row times its transpose. A share of G is added, because the object is not
flat.
"""

import copy
from typing import Self

import numpy as np

from ..._core.arrays import Array, Shape, abs2, complex_type, real_type
from ..._core.domain import Domain
from ..._core.metric import Metric
from ..._engine.arrays import unit_phase
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.devices.array import is_on_a_device
from ..._engine.kernels.transforms import transform
from ..._engine.kernels.vectors import weigh
from ..._engine.operators.filter_sweep import FilterBlocks
from ..._engine.operators.fourier import opposite

#: The share of G that is added to the contrast transfer.
_DAMPING = 0.015
#: Transfer functions within this share of being even in the frequency count as even.
_SYMMETRIC = 1e-4


def _spectrum(vector: Array, dims: Shape) -> Array:
    spectrum = vector.reshape(dims).astype(complex_type(vector.dtype), order="C")
    if is_on_a_device(spectrum):
        return np.fft.fftn(spectrum, norm="ortho")
    transform(spectrum, range(len(dims)))
    return spectrum


def _image(spectrum: Array, domain: Domain) -> Array:
    if is_on_a_device(spectrum):
        return domain.restrict(np.fft.ifftn(spectrum, norm="ortho").ravel())
    transform(spectrum, range(spectrum.ndim), inverse=True)
    return domain.restrict(spectrum.ravel())


class Spectral(Metric):
    """A factor on each frequency of x: its gain, and at least the share ``least`` of the largest.

    Steps leave frequencies with no gain as they are. Noise is all that could be fitted there.
    """

    def __init__(self, gains: Array, least: float, domain: Domain) -> None:
        self.domain = domain
        # A real x has the same power at opposite frequencies.
        gains = gains if domain.is_complex else (gains + opposite(gains)) / 2
        floored = np.maximum(gains, least * gains.max())
        self._gains = domain.vectors.cast(floored, real_type(domain.dtype))
        self._inverse = (gains > 0) / self._gains

    def _filtered(self, vector: Array, factors: Array) -> Array:
        spectrum = _spectrum(vector, factors.shape)
        return _image(weigh(spectrum.ravel(), factors.ravel()).reshape(factors.shape), self.domain)

    def apply(self, vector: Array) -> Array:
        return self._filtered(vector, self._gains)

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        return self._filtered(vector, self._inverse)


class Contrast(Metric):
    """The damped contrast transfer, about the phase of an iterate.

    On the spectrum ``Z`` of ``a + i b`` it is ``even * Z(k) + odd * conj(Z(-k))``.
    """

    def __init__(self, even: Array, odd: Array, domain: Domain) -> None:
        self.domain, self._phase = domain, np.ones(1, domain.dtype)
        determinant = even**2 - abs2(odd)
        real, cast = real_type(domain.dtype), domain.vectors.cast
        self._factors = cast(even, real), cast(odd, domain.dtype)
        self._inverse = cast(even / determinant, real), cast(-odd / determinant, domain.dtype)

    def about(self, x: Array) -> Self:
        """The same metric about ``x``."""
        other = copy.copy(self)
        other._phase = unit_phase(x)
        return other

    def _filtered(self, vector: Array, even: Array, odd: Array) -> Array:
        spectrum = _spectrum(vector * self._phase.conj(), even.shape)
        return _image(even * spectrum + odd * opposite(spectrum).conj(), self.domain) * self._phase

    def apply(self, vector: Array) -> Array:
        return self._filtered(vector, *self._factors)

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        return self._filtered(vector, *self._inverse)


def contrast_metric(likelihood: BatchedLikelihood) -> Contrast | None:
    """The metric for holograms, if the measurements are such."""
    domain, filters = likelihood.domain, [blocks.core for blocks in likelihood.operators]
    suits = domain.is_complex and domain.support is None
    suits = suits and all(isinstance(blocks, FilterBlocks) for blocks in filters)
    if not all(likelihood.ranks.gather(suits, "filters")):
        return None
    sums = np.zeros((3, *filters[0].dims), complex)
    for blocks in filters:
        assert isinstance(blocks, FilterBlocks)
        for transfer in map(blocks.transfer, range(blocks.dimsd[0])):
            turned = transfer * unit_phase(transfer.ravel()[:1]).conj()
            sums += [abs2(turned), turned.conj() ** 2, abs2(turned - opposite(turned))]
    likelihood.ranks.add(0.0, sums)
    power, odd, asymmetry = sums[0].real, sums[1], sums[2].real
    if asymmetry.sum() > _SYMMETRIC * power.sum() or power.flat[0] < power.max() / 2:
        return None  # Without the unscattered wave, there is nothing to interfere with.
    return Contrast(power + 2 * _DAMPING * power.max(), odd, domain)
