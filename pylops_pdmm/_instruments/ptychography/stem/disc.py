"""The bright disc in the mean of 4D-STEM frames, and the hot pixels that would mislead."""

import numpy as np
import scipy.ndimage

from ...._core.arrays import Array

#: The directions along which the disc's edge is sought.
_ANGLES = 2 * np.pi * np.arange(72) / 72
#: The edge lies within this many pixels, and this share of the radius, of its last estimate.
_EDGE_PIXELS, _EDGE_SHARE = 2.0, 0.1
#: A disc is at least this many pixels in radius, and this many times as bright as its surroundings.
_LEAST_RADIUS, _LEAST_CONTRAST = 2.0, 1.5
#: Radii that differ by less than this share are those of a circle. Scattering distorts a disc so.
_ROUND = 0.02
#: A hot pixel is this many times as bright as the seventh brightest of the 5 x 5 around it, which
#: at the rim of any disc is still inside. It also stands out by this share of the disc's level.
_HOT, _SEVENTH, _HOT_SHARE = 3, -7, 0.05


def _plateau(smooth: Array) -> float:
    return float(np.sum(smooth**2) / (np.sum(smooth) or 1.0))


def hot_pixels(mean: Array, frames: int) -> Array:
    """Those that are far brighter than any structure of the beam, or noise, could make them."""
    around = scipy.ndimage.rank_filter(mean, _SEVENTH, 5, mode="constant")
    margin = _HOT_SHARE * _plateau(scipy.ndimage.median_filter(mean, 3)) + _HOT**2 / frames
    return mean > _HOT * around + margin


def bright_disc(mean: Array) -> tuple[Array, Array]:
    """The centre and the half axes of the ellipse on which the ``mean`` frame falls most steeply.

    Its axes are the detector's. They differ if the pixels do not span equal angles along both.
    """
    smooth = scipy.ndimage.median_filter(mean, 3)
    if not smooth.any():
        raise ValueError("y holds no bright disc: its mean frame is empty but for single pixels.")
    lit = np.argwhere(scipy.ndimage.binary_fill_holes(smooth > _plateau(smooth) / 2))
    centre, radii = lit.mean(axis=0), np.maximum(2 * lit.std(axis=0), 1.0)
    rays = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])
    for _ in range(3):
        shares = 1 + max(_EDGE_PIXELS / radii.min(), _EDGE_SHARE) * np.linspace(-1, 1, 33)
        points = centre[:, None, None] + np.multiply.outer(radii[:, None] * rays, shares)
        values = scipy.ndimage.map_coordinates(mean, points, order=1, cval=np.nan)
        whole = np.isfinite(values).all(axis=1)
        is_a_disc = whole.mean() > 0.5 and radii.min() >= _LEAST_RADIUS
        if not (is_a_disc and values[whole, 0].mean() > _LEAST_CONTRAST * values[whole, -1].mean()):
            raise ValueError(
                "y holds no bright disc that lies within the frames. Its last two axes must be the "
                "detector's, with the beam near their middle and not in a corner."
            )
        falls = np.maximum(-np.diff(values[whole]), 0) ** 2 + np.finfo(float).tiny
        edges = falls @ (shares[1:] + shares[:-1]) / (2 * falls.sum(axis=1))
        fit = np.linalg.lstsq(np.r_[rays, rays**2].T[whole], edges)[0]
        centre, radii = centre + radii * fit[:2], radii * fit[2:]
    return centre, np.full(2, radii.mean()) if np.ptp(radii) < _ROUND * radii.mean() else radii
