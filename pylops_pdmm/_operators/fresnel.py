"""Free-space propagation to several distances: in-line holography."""

import copy
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._backend import checks
from .._backend.arrays import Array, Shape, epsilon
from .._backend.totals import Totals
from .blocks import BlockOperator
from .filter_sweep import FilterBlocks
from .fourier import field_type


class FreeSpace(NamedTuple):
    """What a transfer function depends on, beside the distance."""

    wavelength: float
    pixels: tuple[float, ...]
    exact: bool

    @classmethod
    def from_array(cls, values: Array) -> "FreeSpace":
        """The inverse of `as_array`."""
        return cls(float(values[0]), tuple(values[1:-1].tolist()), bool(values[-1]))

    def as_array(self) -> Array:
        """Its numbers, as one setting."""
        return np.array([self.wavelength, *self.pixels, self.exact])

    def sines(self, shape: Shape) -> Sequence[Array]:
        """The sine of each plane wave's angle, along each axis."""
        sines = (self.wavelength * f for f in map(np.fft.fftfreq, shape, self.pixels))
        return np.meshgrid(*sines, indexing="ij", sparse=True)

    def rates(self, shape: Shape) -> tuple[Array, Array]:
        """The phase that each plane wave gains in a unit of length, and whether it propagates."""
        squares = np.asarray(sum(sine**2 for sine in self.sines(shape)))
        # The cosine less one, in a form that does not cancel at X-ray wavelengths.
        lag = -squares / (1 + np.sqrt(np.maximum(1 - squares, 0)) if self.exact else 2)
        return 2 * np.pi / self.wavelength * lag, (squares <= 1) | (not self.exact)

    def transfer(
        self, shape: Shape, distance: float, dtype: np.dtype[Any], move: Any = 0.0
    ) -> Array:
        """The transfer function. It also moves the image by ``move`` pixels."""
        moves = np.broadcast_to(move, len(shape))
        phases = [rate * step for rate, step in zip(sideways_rates(shape), moves, strict=True)]
        if self.exact:
            rates, propagates = self.rates(shape)
            return (np.exp(1j * (distance * rates + sum(phases))) * propagates).astype(dtype)
        lags = (np.pi / self.wavelength * distance * sine**2 for sine in self.sines(shape))
        factors = (
            np.exp(1j * (p - lag)).astype(dtype) for p, lag in zip(phases, lags, strict=True)
        )
        return functools.reduce(np.multiply, factors)


def sideways_rates(shape: Shape) -> Sequence[Array]:
    """The phase that each plane wave gains in a move of one pixel, along each axis."""
    return np.meshgrid(*(-2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij", sparse=True)


class _Transfers:
    """Transfer functions that are made as they are wanted, and indexed like a stack."""

    def __init__(self, blocks: "FresnelBlocks") -> None:
        self._space, self._settings, self.dtype = blocks.space, blocks.settings, blocks.dtype
        self.shape = (len(blocks.settings["distances"]), *blocks.dims)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Array:
        frames, *rest = index if isinstance(index, tuple) else (index,)
        distances, moves = (self._settings[name][frames] for name in ("distances", "positions"))
        stack = np.empty((len(distances), *self.shape[1:]), self.dtype)
        for transfer, distance, move in zip(stack, distances, moves, strict=True):
            transfer[...] = self._space.transfer(self.shape[1:], distance, self.dtype, move)
        if "amplitudes" in self._settings:
            stack.T[...] *= self._settings["amplitudes"][frames]
        return stack[:, *rest]


class FresnelBlocks(FilterBlocks):
    """Filters that follow from each frame's distance and its sideways drift, in pixels."""

    per_frame = ("distances", "positions", "amplitudes")

    def __init__(
        self, space: FreeSpace, shape: Shape, distances: Array, frame: Shape, dtype: np.dtype[Any]
    ) -> None:
        self.space, self.dims, self.dtype = space, shape, dtype
        self.settings = {
            "distances": distances,
            "positions": np.zeros((len(distances), len(shape))),
        }
        super().__init__(_Transfers(self)[:], frame, dtype)

    def with_settings(self, values: Mapping[str, Array], learning: Collection[str] = ()) -> Self:
        other = copy.copy(self)
        other.settings, other.learning = {**self.settings, **values}, learning
        if values:
            other.masks = _Transfers(other)
        return other

    def flickering(self) -> Self:
        return self.with_settings({"amplitudes": np.ones(self.dimsd[0])})

    def rates(self, name: str) -> Sequence[Array]:
        """The phase that each plane wave gains with a unit of each column of a setting."""
        return sideways_rates(self.dims) if name == "positions" else self.space.rates(self.dims)[:1]

    def _slopes(self, masked: Array, gradient: Array, frames: slice) -> Totals:
        products, axes, totals = masked.conj() * gradient, tuple(range(1, masked.ndim)), Totals()
        for name in self.learning:
            if name == "amplitudes":
                slopes = products.real.sum(axes) / self.settings[name][frames]
            else:
                slopes = np.stack([(products.imag * r).sum(axes) for r in self.rates(name)], axis=1)
            totals += Totals.of_part(
                name, (frames,), slopes.reshape(self.settings[name][frames].shape)
            )
        return totals

    def as_operator(self, given: Any) -> Any:
        if not isinstance(self.masks, _Transfers):
            return given
        blocks = self.fresh()
        blocks.masks = self.masks[:]
        return given._on(blocks)


class Fresnel(BlockOperator):
    r"""The field behind an object, propagated to each of several distances.

    Parameters
    ----------
    dims : tuple of int
        The shape of the object, with one or two axes.
    distances : float or array_like
        How far each frame lies downstream. They may be zero or negative.
    wavelength : float
        In the unit of the distances.
    pixel_size : float or tuple of float
        In the same unit; one for each axis if the pixels are not square.
    frame : int or tuple of int, optional
        The central part that the camera sees. Propagation wraps around the edges of ``dims``, so
        make ``dims`` wider than the camera by the width of the fringes. By default it sees all.
    exact : bool, optional
        Use the angular spectrum, and not its paraxial approximation.
    dtype : str or numpy.dtype, optional
        ``"complex128"`` or ``"complex64"``. Solvers compute in this precision.

    Warns
    -----
    UserWarning
        If the transfer function is undersampled: light at the highest frequency travels sideways by
        more than half the width of ``dims``.

    Notes
    -----
    The data have shape ``(M, *frame)``, also for one distance. Frame :math:`m` is
    :math:`F^{-1} (H_m \circ F x)`. For the spatial frequency :math:`f`, the transfer function is
    :math:`H = \exp(-i \pi \lambda z f^2)` or, if ``exact``,
    :math:`\exp(2 \pi i z (\sqrt{\lambda^{-2} - f^2} - \lambda^{-1}))`, and zero for evanescent
    waves.

    Examples
    --------
    >>> Op = pp.Fresnel((64, 64), [1e-3, 2e-3], wavelength=532e-9, pixel_size=5e-6, frame=48)
    >>> (Op @ np.ones((64, 64))).shape
    (2, 48, 48)
    """

    def __init__(
        self,
        dims: int | Sequence[int],
        distances: ArrayLike,
        wavelength: float,
        pixel_size: ArrayLike,
        *,
        frame: int | Sequence[int] | None = None,
        exact: bool = False,
        dtype: DTypeLike = "complex128",
    ) -> None:
        shape, field = checks.sizes(dims, "dims", np.size(dims)), field_type(dtype)
        if len(shape) not in (1, 2):
            raise ValueError(f"dims must have one or two axes, got {shape}.")
        seen = shape if frame is None else checks.sizes(frame, "frame", len(shape))
        if np.any(np.greater(seen, shape)):
            raise ValueError(f"frame must be at most dims={shape}, got {seen}.")
        lengths = np.atleast_1d(checks.finite(distances, "distances", real=True)).astype(float)
        if lengths.ndim != 1:
            raise ValueError(f"distances must be a number or a list, got shape {lengths.shape}.")
        wavelength = checks.number(wavelength, "wavelength", positive=True)
        pixels = checks.finite(pixel_size, "pixel_size", real=True).astype(float)
        if pixels.shape not in ((), (len(shape),)) or pixels.min() <= 0:
            raise ValueError(f"pixel_size must be positive, and one or {len(shape)} numbers.")
        pixels = np.broadcast_to(pixels, len(shape))
        _warn_if_undersampled(np.array(shape), np.abs(lengths).max(), wavelength, pixels, exact)
        space = FreeSpace(wavelength, tuple(pixels.tolist()), bool(exact))
        super().__init__(FresnelBlocks(space, shape, lengths, seen, field), "H")

    def _stored(self, settings: Mapping[str, Array], is_whole: bool) -> dict[str, Any]:
        blocks: Any = self._blocks
        return {
            "kind": "Fresnel",
            "dtype": blocks.dtype.name,
            "scale": blocks.scale,
            "dims": blocks.dims,
            "frame": blocks.dimsd[1:],
            "space": blocks.space.as_array(),
            "settings": settings,
        }

    @classmethod
    def _restored(cls, stored: Mapping[str, Any]) -> Self:
        dims, frame = (tuple(stored[name].tolist()) for name in ("dims", "frame"))
        space, settings = FreeSpace.from_array(stored["space"]), stored["settings"]
        blocks = FresnelBlocks(
            space, dims, settings["distances"], frame, field_type(stored["dtype"])
        )
        blocks = blocks.times(stored["scale"])
        return blocks.with_settings(settings).as_operator(cls._of(blocks, "H"))


def _warn_if_undersampled(
    shape: Array, distance: float, wavelength: float, pixels: Array, exact: bool
) -> None:
    sines = wavelength / (2 * pixels)
    tangents = sines / np.sqrt(np.maximum(1 - sines**2, epsilon(float))) if exact else sines
    excess = (2 * distance * tangents / (shape * pixels))[shape > 1].max(initial=0)
    if excess > 1 + 1e3 * epsilon(float):
        checks.warn(
            f"The transfer function is undersampled: beyond a distance of {distance / excess:.3g}, "
            "fine detail wraps around the edges. Enlarge dims, keep the camera's size as frame=, "
            "and check that all lengths are in one unit."
        )
