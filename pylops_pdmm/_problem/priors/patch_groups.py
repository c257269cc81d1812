"""The non-local prior: similar patches explain one another.

As in Dabov, Foi, Katkovnik and Egiazarian's collaborative filtering, each patch on a grid is
stacked with those nearby that are most like it in a *pilot* image. A group is transformed by a DCT
within its patches and by Haar's wavelets across them, which leaves few large coefficients.

Each coefficient of x is then taken to be Gaussian, with the variance that the pilot shows for it.
That is a fixed quadratic penalty, whose minimiser acts much as Wiener's filter does. A pilot by
total variation has lost its textures, so it is first mixed with a thresholded noisy estimate.

A complex image is turned so that it lies as nearly as it can along the real axis. Its two parts
then share their groups, and each has its own variances. The work goes tile by tile.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.fft

from ..._core.arrays import Array, Shape, real_type, spans
from ..._engine.kernels.patches import gather_patches, patch_distances, scatter_patches
from ..._engine.machine.threads import parallel_map, thread_count
from .quadratic import Quadratic

#: The side of a patch, the patches in a group, the step of their grid, and how far the search goes.
SIDE, _GROUP, _STEP, _REACH = 6, 16, 4, 16
#: The groups along each side of a tile. Their coefficients fit the cache.
_TILE = 16
#: A noisy coefficient is kept above this many standard deviations.
_THRESHOLD = 2.7
#: The share of the given pilot in the mixture.
_OF_THE_PILOT = 0.3
#: The least variance of a coefficient, as a share of the noise's. A lower one slows the steps.
_LEAST_VARIANCE = 0.02
#: Up to this many weights are kept. More are worked out afresh from the pilot, tile by tile.
_KEPT_WEIGHTS = 2**24
#: The least side of an image in which every patch has a group's worth of neighbours.
LEAST_SIDE = SIDE + math.isqrt(_GROUP) - 1


def _haar(size: int) -> Array:
    if size == 1:
        return np.ones((1, 1))
    return np.r_[np.kron(_haar(size // 2), [1, 1]), np.kron(np.eye(size // 2), [1, -1])] / 2**0.5


class _Tile(NamedTuple):
    """The part of one plane that some groups lie in."""

    plane: int
    rows: slice
    columns: slice
    #: The first pixel of each patch within that part, with a column for each group.
    firsts: Array

    def of(self, images: Array) -> Array:
        return images[..., self.plane, self.rows, self.columns]


def _matched(padded: Array, plane: int, tops: Array, lefts: Array) -> _Tile:
    """The groups of the patches at these rows and columns, in an image with a margin."""
    corners = np.stack(np.meshgrid(tops, lefts, indexing="ij"), axis=-1).reshape(-1, 2)
    distances: Array = np.empty((len(corners), 2 * _REACH, 2 * _REACH), np.float32)
    patch_distances(padded, corners + _REACH, SIDE, distances)
    distances[:, _REACH, _REACH] = -1  # Each patch heads its own group, whatever its twins.
    distances = distances.reshape(len(corners), -1)
    nearest = np.argpartition(distances, _GROUP, axis=1)[:, :_GROUP]
    nearest = np.take_along_axis(nearest, np.take_along_axis(distances, nearest, 1).argsort(), 1)
    down, across = corners.T[:, None] + np.array(np.divmod(nearest.T, 2 * _REACH)) - _REACH
    rows, columns = (slice(int(v.min()), int(v.max()) + SIDE) for v in (down, across))
    firsts = (down - rows.start) * (columns.stop - columns.start) + across - columns.start
    return _Tile(plane, rows, columns, np.ascontiguousarray(firsts))


class PatchGroups(Quadratic):
    """The penalty for images of shape ``dims``, whose last two axes are the plane.

    Parameters
    ----------
    pilot, noisy
        A smooth estimate, and one without a prior.
    stiffness
        The curvature of the data's cost in each pixel.
    dispersion
        The variance of the counts, over that of Poisson noise.
    """

    weight = 1.0

    def __init__(
        self, dims: Shape, pilot: Array, noisy: Array, stiffness: Array, dispersion: float
    ) -> None:
        self._shape, real = (math.prod(dims[:-2]), *dims[-2:]), real_type(pilot.dtype)
        self._turn = np.exp(0.5j * np.angle(pilot @ pilot)) if pilot.dtype.kind == "c" else None
        cosines = scipy.fft.dct(np.eye(SIDE), norm="ortho", axis=0)
        self._within, self._across = (
            np.kron(cosines, cosines).astype(real),
            _haar(_GROUP).astype(real),
        )
        smooth, stiffness = self._parts(pilot), stiffness.reshape(self._shape).astype(real)
        self._tiles = self._grouped(smooth)
        self._variances = [dispersion / (2 * self._means(t, stiffness)) for t in self._tiles]
        self._pilot = _OF_THE_PILOT * smooth + (1 - _OF_THE_PILOT) * self._thresholded(noisy)
        cover = self._summed(lambda number, tile: [self._spread(tile, np.ones(1, real))], 1)[0]
        self._scales = [self._means(t, stiffness) / self._means(t, cover) for t in self._tiles]
        self._kept: list[list[Array]] = []
        if len(smooth) * SIDE**2 * sum(t.firsts.size for t in self._tiles) <= _KEPT_WEIGHTS:
            self._kept = parallel_map(self._weights, range(len(self._tiles)))

    def weighted(self, weight: float) -> Self:
        """The same penalty with another weight."""
        other = copy.copy(self)
        other.weight = weight
        return other

    def _parts(self, x: Array) -> Array:
        """The real planes of ``x``: along its main axis and across that."""
        if self._turn is None:
            return x.reshape(1, *self._shape)
        turned = x.reshape(self._shape) * complex(self._turn.conjugate())
        return np.array([turned.real, turned.imag])

    def _grouped(self, parts: Array) -> list[_Tile]:
        parts = (parts / (np.abs(parts).max() or 1.0)).astype(np.float32)
        # No patch resembles one that reaches into this margin.
        margin = [(0, 0), (0, 0), (_REACH, _REACH), (_REACH, _REACH)]
        padded = np.pad(parts.swapaxes(0, 1), margin, constant_values=100 * SIDE).copy()
        tops, lefts = (np.r_[0 : size - SIDE : _STEP, size - SIDE] for size in self._shape[1:])
        places = [
            (plane, tops[rows], lefts[columns])
            for plane in range(len(padded))
            for rows in spans(len(tops), _TILE)
            for columns in spans(len(lefts), _TILE)
        ]
        return parallel_map(lambda place: _matched(padded[place[0]], *place), places)

    def _patches(self, tile: _Tile, images: Array) -> Array:
        part = np.ascontiguousarray(tile.of(images), self._within.dtype)
        patches = np.empty((tile.firsts.size, SIDE**2), part.dtype)
        gather_patches(part, tile.firsts.ravel(), SIDE, patches)
        return patches

    def _means(self, tile: _Tile, images: Array) -> Array:
        """The mean of ``images`` over each group, as a column."""
        return self._patches(tile, images).reshape(_GROUP, -1, SIDE**2).mean(axis=(0, 2))[:, None]

    def _transform(self, tile: _Tile, images: Array) -> Array:
        rows = (self._patches(tile, images) @ self._within.T).reshape(_GROUP, -1)
        return (self._across @ rows).reshape(_GROUP, -1, SIDE**2)

    def _spread(self, tile: _Tile, patches: Array) -> Array:
        """The sum of the ``patches``, each at its place."""
        full = np.ascontiguousarray(np.broadcast_to(patches, (*tile.firsts.shape, SIDE**2)))
        part = np.zeros([edge.stop - edge.start for edge in (tile.rows, tile.columns)], full.dtype)
        scatter_patches(full.reshape(-1, SIDE**2), tile.firsts.ravel(), SIDE, part)
        return part

    def _adjoint(self, tile: _Tile, coefficients: Array) -> Array:
        rows = (self._across.T @ coefficients.reshape(_GROUP, -1)).reshape(-1, SIDE**2)
        return self._spread(tile, (rows @ self._within).reshape(coefficients.shape))

    def _summed(self, task: Callable[[int, _Tile], list[Array]], count: int) -> Array:
        """The ``count`` images of each tile, added in order, a few tiles at a time."""
        images = np.zeros((count, *self._shape), self._within.dtype)
        for run in spans(len(self._tiles), 16 * thread_count()):
            numbers = range(run.start, run.stop)
            shares = parallel_map(lambda number: task(number, self._tiles[number]), numbers)
            for tile, share in zip(self._tiles[run], shares, strict=True):
                tile.of(images)[...] += share
        return images

    def _thresholded(self, noisy: Array) -> Array:
        """The mean of the groups' estimates, in which those with few coefficients count most."""
        parts = self._parts(noisy)

        def estimates(number: int, tile: _Tile) -> list[Array]:
            shares = []
            for part in parts:
                coefficients = self._transform(tile, part)
                kept = coefficients**2 > _THRESHOLD**2 * self._variances[number]
                trust = (1 / np.maximum(kept.sum(axis=(0, 2)), 1)[:, None]).astype(part.dtype)
                shares += [
                    self._adjoint(tile, coefficients * kept * trust),
                    self._spread(tile, trust),
                ]
            return shares

        sums = self._summed(estimates, 2 * len(parts))
        return sums[::2] / sums[1::2]

    def _weights(self, number: int) -> list[Array]:
        squares = (self._transform(self._tiles[number], part) ** 2 for part in self._pilot)
        return [
            self._scales[number] / (_LEAST_VARIANCE + s / self._variances[number]) for s in squares
        ]

    def product(self, x: Array) -> Array:
        parts = self._parts(x)

        def products(number: int, tile: _Tile) -> list[Array]:
            pairs = zip(
                parts, self._kept[number] if self._kept else self._weights(number), strict=True
            )
            return [self._adjoint(tile, self._transform(tile, part) * w) for part, w in pairs]

        sums = self._summed(products, len(parts)).reshape(len(parts), -1)
        if self._turn is None:
            return self.weight * sums[0]
        return (sums[0] + 1j * sums[1]) * complex(self.weight * self._turn)
