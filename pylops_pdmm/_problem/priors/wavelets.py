"""The l1 norm of orthogonal wavelet coefficients, from PyWavelets.

Each axis is padded with zeros to a power of two, and filters wrap around, so ``T^H T = I``. Every
level replaces the coarse corner of the array by its sub-bands.

PyLops' ``DWTND`` is the same transform, and serves in `L1`. It is not used here because PyWavelets
then warns, in every product, whenever a filter is longer than the coarsest level of some axis.
"""

import itertools
import math

import numpy as np
import pywt

from ..._core.arrays import Array, Index, Shape
from ..._core.domain import Domain
from ..._core.metric import Diagonal, Metric
from .norms import FastNorm

_MODE = "periodization"


class WaveletNorm(FastNorm):
    """The l1 norm of ``level`` levels of the transform; by default as many as fit every axis."""

    is_identity = False

    def __init__(self, domain: Domain, dims: Shape, wavelet: str, level: int | None) -> None:
        super().__init__(domain)
        self._dims = tuple(size for size in dims if size > 1) or (1,)
        self._wavelet = pywt.Wavelet(wavelet)
        octaves = [max(math.ceil(math.log2(size)), 1) for size in self._dims]
        levels = level or max(pywt.dwt_max_level(2 ** min(octaves), self._wavelet), 1)
        if levels > max(octaves):
            raise ValueError(
                f"level is {levels}, but a model of shape {self._dims} has at most {max(octaves)}."
            )
        self._padded = tuple(2 ** max(octave, levels) for octave in octaves)
        #: The shape of the coarse corner that each level splits.
        self._corners = [tuple(size >> i for size in self._padded) for i in range(levels)]
        self._bands = ["".join(key) for key in itertools.product("ad", repeat=len(self._dims))]
        self.parts, self.shape = [self.whole], (1, math.prod(self._padded))

    def transform(self, x: Array, part: slice) -> Array:
        values = np.zeros(self._padded, self.dtype)
        values[_first(self._dims)] = x.reshape(self._dims)
        for corner in self._corners:
            for band, detail in pywt.dwtn(values[_first(corner)], self._wavelet, _MODE).items():
                values[_place(band, corner)] = detail
        return values.reshape(self.shape)

    def adjoint(self, dual: Array, part: slice) -> Array:
        values = dual.reshape(self._padded).copy()
        for corner in reversed(self._corners):
            bands = {band: values[_place(band, corner)] for band in self._bands}
            values[_first(corner)] = pywt.idwtn(bands, self._wavelet, _MODE)
        return self.domain.restrict(values[_first(self._dims)].ravel())

    def positions(self, part: slice) -> slice:
        return slice(None)

    def dual_step(self, metric: Metric) -> float:
        if isinstance(metric, Diagonal):
            return float(metric.values.min())
        return self._eigenvalue_step(metric)


def _first(shape: Shape) -> Index:
    return tuple(slice(size) for size in shape)


def _place(band: str, corner: Shape) -> Index:
    """Where a sub-band lies: along each axis, "a" is the first half and "d" the second."""
    return tuple(
        slice(size // 2) if letter == "a" else slice(size // 2, size)
        for letter, size in zip(band, corner, strict=True)
    )
