"""Free-space propagation to several distances: in-line holography."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..._core.arrays import Array, Shape, epsilon
from ..._engine.machine import checks
from ..._engine.operators.blocks import BlockOperator
from ..._engine.operators.fourier import field_type
from .free_space import FreeSpace
from .instrument import Holograms
from .sweep import FresnelBlocks, PlaneBlocks, with_magnifications

#: Lengths may be in any unit. No camera has pixels this many metres wide, so a larger one is not in
#: metres.
_LARGEST_IN_METRES = 1e-3


class Fresnel(BlockOperator):
    r"""The field behind an object, propagated to each of several distances.

    Parameters
    ----------
    dims : tuple of int
        The shape of the object, with one or two axes. With three it is a stack of images, such as
        the projections of a tomogram, and each is propagated by itself.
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
    magnifications : array_like, optional
        For a cone beam: each distance's frame is enlarged by its factor, about the centre of the
        image. Give the pixel of the object, and the distances of the equivalent parallel beam.

    Warns
    -----
    UserWarning
        If the transfer function is undersampled: light at the highest frequency travels sideways by
        more than half the width of ``dims``.

    Notes
    -----
    The data have shape ``(M, *frame)``, also for one distance, or for a stack of P images
    ``(M, P, *frame)``. Frame :math:`m` is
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

    _instrument = Holograms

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
        magnifications: ArrayLike | None = None,
    ) -> None:
        shape, field = checks.sizes(dims, "dims", np.size(dims)), field_type(dtype)
        if len(shape) not in (1, 2, 3):
            raise ValueError(f"dims must have one or two axes, or three for a stack; got {shape}.")
        stack, shape = shape[:-2], shape[-2:]
        if (
            stack and isinstance(frame, int) and shape[0] == 1
        ):  # A slice's projections have one row.
            frame = (1, frame)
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
        blocks = _blocks(space, (*stack, *shape), lengths, seen, field)
        if magnifications is not None:
            factors = np.atleast_1d(checks.finite(magnifications, "magnifications", real=True))
            if factors.shape != lengths.shape or factors.min() <= 0:
                raise ValueError(
                    f"magnifications must be {len(lengths)} positive factors, one a distance."
                )
            if np.any(np.divide(seen, factors.min()) > np.add(shape, 1)):
                raise ValueError(
                    f"With magnifications down to {factors.min():.3g}, the camera would see beyond "
                    f"dims. Enlarge dims, and keep the camera's size as frame=."
                )
            blocks = with_magnifications(blocks, factors.astype(float))
        super().__init__(blocks, "H")

    def _pixel_size(self) -> Array | None:
        blocks: Any = self._blocks
        pixels = np.array(blocks.space.pixels)
        return pixels if pixels.max() < _LARGEST_IN_METRES else None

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
        blocks = _blocks(
            space, dims, settings["distances"], frame[-2:], field_type(stored["dtype"])
        )
        if "magnifications" in settings:
            blocks = with_magnifications(blocks, settings["magnifications"])
        blocks = blocks.times(stored["scale"])
        return blocks.with_settings(settings).as_operator(cls._of(blocks, "H"))


def _blocks(
    space: FreeSpace, dims: Shape, distances: Array, frame: Shape, dtype: np.dtype[Any]
) -> FresnelBlocks:
    plain = FresnelBlocks(space, dims[-2:], distances, frame, dtype)
    return PlaneBlocks(plain, dims[:1]) if len(dims) == 3 else plain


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
