"""The geometry of a projector that can only be applied.

A small spot in c is projected, and its centroid is followed from view to view. Such a *track* is a
sinusoid. The differences between a few tracks are what a translation of the sample does to the
views, and from those come the angles.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array
from ..._engine.operators.blocks import Blocks

#: The tracks that are wanted, the fewest that will do, and the most spots that are tried.
_TRACKS, _LEAST_TRACKS, _MOST_SPOTS = 8, 5, 24
#: A spot is seen in a view that gets this share of its usual mass.
_SEEN = 0.5
#: Tracks whose second direction is this share of the first do not turn at all.
_STILL = 1e-4
#: A voxel within this share of a pixel is one. Centroids are no more exact.
_SAME_SIZE = 0.02


class Geometry(NamedTuple):
    """What the tracks tell."""

    #: In radians, but for a common turn and a reflection.
    angles: Array
    #: Columns that span the shifts which a translation explains, with (row, column) for each view.
    translations: Array
    #: The column about which the tracks swing.
    centre: float
    #: The side of an element of c in pixels of x, or NaN if c is flat.
    voxel: float

    @property
    def seen_of_the_axis(self) -> float:
        """The share of a shift of all views that no translation mimics: 0.19 in half a turn."""
        shift = np.tile([0.0, 1.0], len(self.angles))
        return max(1 - float(np.sum((shift @ self.translations) ** 2)) / len(self.angles), _STILL)


def geometry_of(B: Blocks) -> Geometry | None:
    """None unless ``B`` shows the same sample in every view, and turns it."""
    if (found := _tracks(B)) is None:
        return None
    places, tracks = found
    moves = tracks - tracks.mean(axis=0)
    sideways, sizes, _ = np.linalg.svd(moves[..., 1].T, full_matrices=False)
    if len(sizes) < 3 or not sizes[1] > _STILL * sizes[0]:
        return None
    directions = np.linalg.svd(moves.reshape(len(moves), -1).T, full_matrices=False)[0]
    # The mean track is the centre plus a sinusoid.
    swings = np.column_stack([np.ones(len(sideways)), sideways[:, :2]])
    centre = np.linalg.lstsq(swings, tracks[..., 1].mean(axis=0))[0][0]
    rates = np.linalg.lstsq(places - places.mean(axis=0), moves[..., 1])[0]
    voxel = float(np.linalg.norm(rates, axis=0).mean()) if len(B.dims) > 1 else math.nan
    return Geometry(
        _angles(sideways[:, :2]),
        directions[:, : 2 + (B.dimsd[1] > 1)],
        float(centre),
        1.0 if abs(voxel - 1) < _SAME_SIZE else voxel,
    )


def _tracks(B: Blocks) -> tuple[Array, Array] | None:
    """The places of some spots that every view sees, and their centroids as (spot, view, 2)."""
    weights = abs(B.adjoint(np.ones(B.dimsd, B.dtype)))
    if not weights.any():
        return None
    well_seen = np.flatnonzero(weights >= np.median(weights[weights > 0]))
    spots = np.random.default_rng(0).permutation(well_seen)[:_MOST_SPOTS]
    places, tracks = [], []
    for place in np.transpose(np.unravel_index(spots, B.dims)):
        # Rays may miss a single element, so a spot is three wide where c has room.
        reach = (len(B.dims) > 1) * ((place > 0) & (place < np.subtract(B.dims, 1)))
        spot = np.zeros(B.dims, np.finfo(B.dtype).dtype)
        spot[tuple(map(slice, place - reach, place + reach + 1))] = 1
        views = abs(B.forward(spot.ravel()))
        rows, columns = (views.sum(axis, dtype=float) for axis in (2, 1))
        masses = rows.sum(axis=1)
        if not np.median(masses):
            return None
        if (masses > _SEEN * np.median(masses)).all():
            places.append(place)
            tracks.append([m @ np.arange(m.shape[1]) / masses for m in (rows, columns)])
        if len(tracks) == _TRACKS:
            break
    is_enough = len(tracks) >= _LEAST_TRACKS
    return (np.array(places), np.swapaxes(tracks, 1, 2)) if is_enough else None


def _angles(points: Array) -> Array:
    """The angles of ``points`` on an ellipse about zero, once that has been made a circle."""
    a, b = points.T
    aa, ab, bb = np.linalg.lstsq(np.column_stack([a * a, 2 * a * b, b * b]), np.ones(len(a)))[0]
    values, vectors = np.linalg.eigh([[aa, ab], [ab, bb]])
    return np.arctan2(*(points @ vectors * np.sqrt(abs(values))).T)


def turns_between(first: Array, second: Array) -> Array:
    """The smallest turns from the ``first`` angles to the ``second``."""
    return (second - first + np.pi) % (2 * np.pi) - np.pi
