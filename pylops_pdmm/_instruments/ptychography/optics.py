"""The elements between the object and the detector."""

import functools

import numpy as np

from ..._core.arrays import Array, Shape
from ..._engine.operators.fourier import centring_ramp
from ..holography.free_space import FreeSpace
from .kernels import transform_waves
from .sweep import Element, Place, ScanBlocks, Sums


class FarField(Element):
    """The FFT. If the setting ``centred`` is true, zero frequency is in the middle."""

    buffers, inverse = 0, False

    def __init__(self, place: Place) -> None:
        super().__init__(place)
        frame, centred = self.scan.frame, self.settings.get("centred", False)
        self._ramp = centring_ramp(frame, frame, self.scan.dtype) if centred else None
        self._conjugate = None if self._ramp is None else self._ramp.conj()

    def forward(self, waves: Array, frames: slice) -> Array:
        transform_waves(waves, self._ramp, self.inverse, None, False)
        return waves

    def backward(self, gradient: Array, waves: Array, frames: slice, sums: Sums) -> Array:
        transform_waves(gradient, None, not self.inverse, self._conjugate, False)
        return gradient


class Propagation(Element):
    """Free space, which the setting ``space`` describes. Its own row of ``distances`` is how far.

    A row is the distance, and then the two components of an astigmatism, if it has those.
    """

    unknowns = ("distances",)

    def __init__(self, place: Place) -> None:
        super().__init__(place)
        self._rates, propagates = rates_of(self.scan, self.key)
        phase = np.tensordot(self.settings[self.key][self.number], self._rates, 1)
        self._transfer = (np.exp(1j * phase) * propagates).astype(self.scan.dtype)
        self._conjugate = np.conjugate(self._transfer)

    @property
    def key(self) -> str:
        """The name of its setting."""
        return self.unknowns[0]

    def forward(self, waves: Array, frames: slice) -> Array:
        transform_waves(waves, None, False, self._transfer, not self.needs_gradient)
        if self.needs_gradient:
            self.buffer(len(waves), "spectrum")[...] = waves
            transform_waves(waves, None, True, None, False)
        return waves

    def backward(self, gradient: Array, waves: Array, frames: slice, sums: Sums) -> Array:
        if not self.needs_gradient:
            transform_waves(gradient, None, False, self._conjugate, True)
            return gradient
        transform_waves(gradient, None, False, None, False)
        products = self.buffer(len(gradient), "spectrum")
        np.multiply(np.conjugate(products, out=products), gradient, out=products)
        slopes = np.tensordot(self._rates, products.sum(axis=(0, 1)).imag, 2)
        sums.of(self.key, self.settings[self.key].shape)[self.number] += slopes
        transform_waves(gradient, self._conjugate, True, None, False)
        return gradient


def rates_of(scan: ScanBlocks, key: str) -> tuple[Array, Array]:
    """Each plane wave's phase for a unit of each column of a setting, and whether it propagates."""
    space = tuple(scan.settings[f"{key}_space"].tolist())
    return _rates(space, scan.frame, scan.settings[key].shape[1])


@functools.lru_cache(maxsize=4)
def _rates(numbers: tuple[float, ...], frame: Shape, columns: int) -> tuple[Array, Array]:
    space = FreeSpace.from_array(np.array(numbers))
    (rates, propagates), (down, across) = space.rates(frame), space.sines(frame)
    astigmatic = -np.pi / space.wavelength * np.array([down**2 - across**2, 2 * down * across])
    return np.array([rates, *astigmatic][:columns]), propagates
