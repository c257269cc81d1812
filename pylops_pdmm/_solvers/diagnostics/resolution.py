"""The resolution of a reconstruction, from two that share no noise."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.signal
from numpy.typing import ArrayLike

from ..._core.arrays import Array, Index, Shape, abs2
from ..._engine.arrays import unit_phase
from ..._engine.machine import checks
from .errors import remove_phase_ramp

#: The share of the image's width over which it is faded out.
_TAPER = 0.25
#: A pixel has its full weight from this share of the typical one on, and none below half of that.
_LIT = 0.4
#: The width in pixels over which the edge of the weights is softened.
_SMOOTHING = 4
#: The rings in a row that must lie below the threshold. The first rings hold so few frequencies
#: that one alone can dip by chance.
_RUN = 3
#: A Bragg peak has this many times the median power of a square of this many frequencies around it.
#: Noise reaches that once in 2**30. A lattice has at least so many peaks.
_BRAGG, _AROUND, _LEAST_PEAKS = 30, 7, 4


@dataclass(frozen=True, eq=False)
class RingCorrelation:
    """The outcome of :func:`fourier_ring_correlation`. It unpacks as ``curve, resolution``.

    Attributes
    ----------
    curve : numpy.ndarray
        The correlation in each ring.
    resolution : float
        The period, in pixels, at which the curve falls below the threshold. It is 2 if it never
        does. For a crystal it is the period of the finest Bragg peak that both images have.
    frequencies : numpy.ndarray
        Each ring's frequency, in cycles a pixel.
    threshold : numpy.ndarray
        The half-bit threshold of van Heel and Schatz in each ring.
    """

    curve: Array = field(repr=False)
    resolution: float
    frequencies: Array = field(repr=False)
    threshold: Array = field(repr=False)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.curve, self.resolution))


def fourier_ring_correlation(
    a: ArrayLike, b: ArrayLike, weights: ArrayLike | None = None
) -> RingCorrelation:
    """Compare two images of one object frequency by frequency, and find where they stop agreeing.

    Reconstruct each half of a scan's frames on its own, with the same ``dims``, and pass the two
    objects. No truth is needed. The whole scan resolves a little more than its halves.

    Parameters
    ----------
    a, b : array_like
        Two real or complex images of one shape. They are first aligned: a shift, a factor and, for
        complex images, a phase ramp between them do not count.
    weights : array_like, optional
        Where they are reliable, such as ``result.illumination``. Weakly lit pixels are faded out.

    Returns
    -------
    RingCorrelation
        The curve, and the resolution in pixels.

    Examples
    --------
    >>> x = pp.datasets.camera(64)
    >>> pp.fourier_ring_correlation(x, np.roll(2 * x, 3, axis=0)).resolution
    2.0
    """
    first, second = checks.finite(a, "a"), checks.finite(b, "b")
    if first.ndim != 2 or first.shape != second.shape:
        raise ValueError(
            f"a and b must be images of one shape, got {first.shape} and {second.shape}."
        )
    window, box = _window(weights, first.shape)
    if min(window.shape) < 8 or not (np.ptp(first[box]) and np.ptp(second[box])):
        raise ValueError("a and b must vary over at least 8 x 8 pixels that have weight.")
    images = _aligned(first.astype(complex), second.astype(complex), window, box)
    spectra = [np.fft.fft2(_contrast(image, window)) for image in images]
    side = min(window.shape)
    radii = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, window.shape), indexing="ij"))
    rings = np.rint(radii * side).astype(int).ravel()

    def by_ring(values: Any) -> Array:
        return np.bincount(rings, np.ravel(values))[1 : side // 2 + 1]

    product = spectra[0] * spectra[1].conj()
    powers = by_ring(abs2(spectra[0])) * by_ring(abs2(spectra[1]))
    curve = np.hypot(by_ring(product.real), by_ring(product.imag)) / np.sqrt(
        powers + np.finfo(float).tiny
    )
    # A window makes neighbouring frequencies alike, so a ring has fewer independent ones.
    root = np.sqrt(by_ring(np.ones(rings.size)) * np.mean(window**2) ** 2 / np.mean(window**4))
    threshold = (0.2071 + 1.9102 / root) / (1.2071 + 0.9102 / root)
    frequencies = np.arange(1, len(curve) + 1) / side
    limit, peaks = _crossing(frequencies, curve - threshold), radii[_bragg_peaks(spectra)]
    if limit < 0.5 and np.count_nonzero(peaks > limit) >= _LEAST_PEAKS:
        limit = min(float(peaks.max()), 0.5)
        checks.warn(
            "The images are periodic, like a crystal, so most rings hold only noise. The "
            "resolution is that of the finest Bragg peak on which they agree."
        )
    return RingCorrelation(curve, 1 / limit, frequencies, threshold)


def _bragg_peaks(spectra: list[Array]) -> Array:
    """True at the frequencies where both spectra stand far above their surroundings, in phase."""
    common = (spectra[0] * spectra[1].conj() * unit_phase(np.array([np.vdot(*spectra)]))).real
    power = (abs2(spectra[0]) + abs2(spectra[1])) / 2
    around = scipy.ndimage.median_filter(power, _AROUND, mode="wrap")
    is_top = power == scipy.ndimage.maximum_filter(power, _AROUND, mode="wrap")
    return is_top & (common > _BRAGG * around) & (common > power / 2)


def _window(weights: ArrayLike | None, shape: Shape) -> tuple[Array, Index]:
    """The fading of the images, and the box that it covers."""
    level = (
        np.ones(shape) if weights is None else checks.finite(weights, "weights", real=True) * 1.0
    )
    if level.shape != shape or level.min() < 0 or not level.any():
        raise ValueError(
            f"weights must have the images' shape {shape}, and be positive somewhere and "
            "never negative."
        )
    level = np.clip(2 * level * level.sum() / (_LIT * (level**2).sum()) - 1, 0, 1)
    box = tuple(slice(index.min(), index.max() + 1) for index in np.nonzero(level))
    tapers = (scipy.signal.windows.tukey(size, _TAPER) for size in level[box].shape)
    # A sharp edge in both images would correlate at every frequency.
    smooth = scipy.ndimage.gaussian_filter(level, _SMOOTHING, mode="nearest")
    return np.maximum(2 * smooth[box] - 1, 0) ** 2 * np.multiply.outer(*tapers), box


def _contrast(image: Array, window: Array) -> Array:
    return (image - np.average(image, weights=window)) * window


def _aligned(first: Array, second: Array, window: Array, box: Index) -> tuple[Array, Array]:
    """Both within the box, the second moved and tilted on to the first."""
    tilted = bool(first.imag.any() or second.imag.any())
    # Products of neighbours lose the ramp, so they can be matched before it is known.
    edges = [
        [_contrast((np.roll(v, 1, a) * v.conj())[box], window) for v in (first, second)]
        for a in (0, 1)
    ]
    matches = sum(abs(np.fft.ifft2(np.fft.fft2(p) * np.fft.fft2(q).conj())) for p, q in edges)
    sizes = np.array(window.shape)
    shift = (
        np.array(np.unravel_index(np.argmax(matches), window.shape)) + sizes // 2
    ) % sizes - sizes // 2
    spectrum = np.fft.fft2(second)
    fixed = remove_phase_ramp(first[box], window) if tilted else first[box]
    target = _contrast(fixed, window)

    def moved(shift: Array) -> Array:
        image = np.fft.ifft2(scipy.ndimage.fourier_shift(spectrum, shift))[box]
        if not tilted:
            return image
        ratio = image * fixed.conj()
        return image * unit_phase(remove_phase_ramp(ratio, window) * ratio.conj())

    for _ in range(2):  # The ramp and the fraction of a pixel each sharpen the other.
        cross = np.fft.fft2(target) * np.fft.fft2(_contrast(moved(shift), window)).conj()
        shift = shift + _peak_near_zero(cross)
    return fixed, moved(shift)


def _peak_near_zero(cross: Array) -> Array:
    """The shift, within a pixel or so, at which the correlation with this spectrum is largest."""
    shifts = np.linspace(-1.5, 1.5, 151)
    down, across = (np.exp(2j * np.pi * np.outer(shifts, np.fft.fftfreq(n))) for n in cross.shape)
    values = abs(down @ cross @ across.T)
    return shifts[list(np.unravel_index(values.argmax(), values.shape))]


def _crossing(frequencies: Array, margin: Array) -> float:
    """The frequency at which the curve first falls below the threshold and stays there a while."""
    below = np.convolve(np.append(margin < 0, [True] * (_RUN - 1)), np.ones(_RUN), "valid") == _RUN
    if not below.any():
        return 0.5
    ring = int(below.argmax())
    if ring == 0:
        return float(frequencies[0])
    share = margin[ring - 1] / (margin[ring - 1] - margin[ring])
    return float(frequencies[ring - 1] + share * (frequencies[ring] - frequencies[ring - 1]))
