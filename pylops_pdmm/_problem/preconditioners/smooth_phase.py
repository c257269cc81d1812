"""A second level in the metric, for the phase that varies slowly.

An operator that acts locally barely notices a phase that is constant over its reach. So G, which is
right for detail, is far too stiff for a smooth phase, and a solve takes longer the wider the field.
As in a multigrid solver, the remedy is a coarse level: x is multiplied by ``exp(1j * phi)``, where
phi is a sum of long cosines, each with a curvature of its own.

Those need no knowledge of the operator. With random signs s, the vector ``A^H (s d sqrt(2 / m))``
has the Fisher information as its covariance. So the square of its component along a change of phase
is, on average, the cost's curvature in that change. One sweep gives this for all cosines, and those
of like length are averaged.
"""

import math

import numpy as np
import scipy.fft

from ..._core.arrays import Array, Shape, real_type
from ..._engine.data.likelihood import BatchedLikelihood
from .fisher import fisher_draw

#: Frequencies within this ratio are averaged, and at least so many cosines.
_RING, _LEAST_IN_A_RING = 1.3, 6
#: A ring is slow if its curvature is below this share of that of the stiffest. A second level pays
#: only if the slowest is below the second share.
_SLOW, _WORTHWHILE = 0.5, 0.2
#: No curvature is taken to be below this share. Further out, the cost is not near a parabola.
_LEAST_SHARE = 1e-3
#: An axis with fewer elements has no slow phase to speak of.
_LEAST_LENGTH = 16


class SmoothPhase:
    """A phase that is a sum of the first cosines along the last axes of an image of ``dims``."""

    def __init__(self, curvatures: Array, dims: Shape) -> None:
        #: The metric of the cosines' weights.
        self.curvatures, self._dims = curvatures, dims
        self._shape = dims[-curvatures.ndim :]

    def factor(self, weights: Array) -> Array:
        """``exp(1j * phi)``, flat."""
        phase = np.ascontiguousarray(weights.real).reshape(self.curvatures.shape)
        for axis, size in enumerate(self._shape):  # One axis at a time skips the padding.
            phase = scipy.fft.idct(phase, n=size, axis=axis, norm="ortho")
        factor = np.empty(self._dims, weights.dtype)
        np.cos(phase, out=factor.real)
        np.sin(phase, out=factor.imag)
        return factor.ravel()

    def gradient(self, x: Array, gradient: Array) -> Array:
        """That in the weights, from the ``gradient`` in ``x``."""
        slopes = _slopes(x, gradient, self._shape)
        for axis, count in reversed(list(enumerate(self.curvatures.shape))):
            slopes = scipy.fft.dct(slopes, axis=axis, norm="ortho").take(range(count), axis)
        return slopes.ravel()


def _slopes(x: Array, gradient: Array, shape: Shape) -> Array:
    """The gradient in the phase of each pixel. Slices share one phase."""
    return (x.real * gradient.imag - x.imag * gradient.real).reshape(-1, *shape).sum(axis=0)


def smooth_phase(model: BatchedLikelihood, x: Array, axes: int) -> SmoothPhase | None:
    """The coarse level about ``x``, along its last ``axes``. None if no phase is slow."""
    domain, shape = model.domain, model.domain.dims[-axes:]
    is_free = domain.is_complex and domain.known is None and domain.columns == 1
    if not is_free or axes > 3 or min(shape) < _LEAST_LENGTH:
        return None
    slopes = _slopes(x, fisher_draw(model, x), shape).astype(float)
    if not slopes.any():
        return None
    frequencies = np.sqrt(sum(np.ix_(*[(np.arange(n) / n) ** 2 for n in shape])))
    logs, curvatures = _in_rings(frequencies, scipy.fft.dctn(slopes, norm="ortho") ** 2)
    shares = np.maximum(curvatures / curvatures.max(), _LEAST_SHARE)
    if shares[0] > _WORTHWHILE:
        return None
    edge = math.exp(logs[np.argmax(shares > _SLOW)])
    kept = frequencies[*(slice(int(edge * n) + 1) for n in shape)]
    # Below the first ring the curvature falls as a Laplacian's does.
    own = np.log(np.maximum(kept, np.finfo(float).tiny))
    shares = np.exp(np.interp(own, logs, np.log(shares)) + 2 * np.minimum(own - logs[0], 0))
    # The first level takes its part of each step already.
    gains = (1 / np.maximum(shares, _LEAST_SHARE) - 1 / _SLOW) * (kept > 0) * (kept < edge)
    # The rings are means over the image, of which only this share is lit.
    lit = min(3 * np.mean(slopes**2) ** 2 / np.mean(slopes**4), 1.0)
    metric = curvatures.max() / lit / np.maximum(gains, _LEAST_SHARE**2)
    return SmoothPhase(metric.astype(real_type(x.dtype)), domain.dims)


def _in_rings(frequencies: Array, power: Array) -> tuple[Array, Array]:
    """The mean logarithm of the frequency and the mean ``power``, in each ring but the constant."""
    logs, power = np.log(frequencies.ravel()[1:]), power.ravel()[1:]
    least = np.partition(logs, _LEAST_IN_A_RING - 1)[_LEAST_IN_A_RING - 1]
    rings = np.maximum((logs - least) / math.log(_RING) + 1, 0).astype(int)
    counts = np.bincount(rings)
    logs, power = (np.bincount(rings, v)[counts > 0] / counts[counts > 0] for v in (logs, power))
    return logs, power
