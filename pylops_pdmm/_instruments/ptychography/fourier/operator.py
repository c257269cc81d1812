"""Fourier ptychography: a scan of the spectrum by the pupil of a microscope."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ...._engine.kernels.transforms import fast_length
from ...._engine.machine import checks
from ..beam import Source
from ..operator import ScanOperator
from ..ptychography import checked_probe
from .elements import LedScan, PupilShift, SpectrumWindow, TubeLens, axial_corner

#: No microscope has most of its LEDs at angles whose sine is above this.
_GRAZING = 0.99


class FourierPtychography(ScanOperator):
    r"""The images of an object through a pupil, under plane waves from many directions.

    Parameters
    ----------
    pupil : array_like
        The complex pupil, with zero frequency at ``n // 2``. It is also the shape of a frame.
    shifts : array_like
        Shape ``(M, 2)``: the cycles that each illumination makes across the field of view, down the
        rows and along the columns. That is the field's width times the sine of the angle, over the
        wavelength. They may be fractional.
    dims : tuple of int
        The shape of the fine image x, which covers the same field as a frame.
    dtype : str or numpy.dtype, optional
        ``"complex128"`` or ``"complex64"``. Solvers compute in this precision.

    See Also
    --------
    blind_pdmm : Recover the pupil together with the image.

    Notes
    -----
    Frame :math:`m` of the data, which have shape ``(M, *pupil.shape)``, is the image through the
    pupil of ``x * exp(2j * pi * shifts[m] . index / dims)``. With ``X = fftshift(fft2(x))``, and
    the window whose corner is ``dims // 2 - pupil.shape // 2 - shifts[m]``, it is
    ``ifft2(ifftshift(pupil * X[window]))``, both FFTs orthonormal. A fractional shift takes the
    window at the nearest whole frequency, and moves the pupil by the rest, with Lanczos' kernel. So
    the light does not jump at the edge of the field. Solvers start from the enlarged frame whose
    illumination is nearest the axis.

    Examples
    --------
    >>> Op = pp.FourierPtychography(np.ones((8, 8)), [(0, 0), (3, -2.5)], (24, 24))
    >>> Op.dimsd
    (2, 8, 8)
    """

    def __init__(
        self,
        pupil: ArrayLike,
        shifts: ArrayLike,
        dims: Sequence[int],
        dtype: DTypeLike = "complex128",
    ) -> None:
        aperture, shape = checked_probe(pupil, "pupil", dtype), checks.sizes(dims, "dims", 2)
        tilts, frame = checks.finite(shifts, "shifts", real=True).astype(float), aperture.shape[-2:]
        if tilts.ndim != 2 or tilts.shape[1] != 2:
            raise ValueError(f"shifts must have shape (M, 2), rows and columns, got {tilts.shape}.")
        positions = axial_corner(shape, frame) - tilts
        corners = np.floor(positions + 0.5)
        if corners.min() < 0 or (corners + frame > shape).any():
            needed = tuple((frame + 2 * np.ceil(np.abs(tilts).max(axis=0))).astype(int).tolist())
            raise ValueError(
                f"shifts take the pupil outside dims={shape}. They need dims={needed}."
            )
        elements = Source, PupilShift, SpectrumWindow, TubeLens
        super().__init__(LedScan(shape, elements, {"probe": aperture, "positions": positions}), "L")

    @classmethod
    def from_geometry(
        cls,
        leds: ArrayLike,
        *,
        frame: int | Sequence[int],
        height: float,
        wavelength: float,
        aperture: float,
        pixel_size: float,
        magnification: float = 1,
        dims: Sequence[int] | None = None,
        dtype: DTypeLike = "complex128",
    ) -> Self:
        """The operator of an LED microscope, as its maker describes it. Lengths are in metres.

        Parameters
        ----------
        leds : array_like
            Shape ``(M, 2)``: how far each frame's LED is from the axis, along the rows and along
            the columns of the image.
        frame : int or tuple of int
            The shape of a frame.
        height : float
            From the LEDs to the sample.
        wavelength, aperture : float
            The second is the objective's numerical aperture.
        pixel_size, magnification : float
            The camera's pixel, and the microscope's magnification.
        dims : tuple of int, optional
            The shape of x. By default it just holds the spectrum that the LEDs reach.
        dtype : str or numpy.dtype, optional
            As in the class.

        Returns
        -------
        FourierPtychography
            With a clear round pupil. Its results have a ``pixel_size``.
        """
        places, shape = checks.finite(leds, "leds", real=True), checks.sizes(frame, "frame", 2)
        if places.ndim != 2 or places.shape[1] != 2:
            raise ValueError(f"leds must have shape (M, 2), rows and columns, got {places.shape}.")
        height, aperture = _positive(height=height, aperture=aperture)
        wavelength, pixel, zoom = _positive(
            wavelength=wavelength, pixel_size=pixel_size, magnification=magnification
        )
        field = np.array(shape) * pixel / zoom
        radii = aperture * field / wavelength
        if not 1 <= radii.min() <= radii.max() <= max(shape) / 2:
            raise ValueError(
                f"The pupil would have a radius of {radii.max():.3g} pixels, in frames of {shape}. "
                "Check aperture and magnification. Lengths must be in metres."
            )
        # Light travels from an LED towards the axis, so its tilt is opposite to the LED's place.
        sines = -places / np.hypot(height, np.hypot(*places.T))[:, None]
        shifts, slants = sines * field / wavelength, np.hypot(*sines.T)
        if len(places) > 1 and (np.ptp(shifts, axis=0).max() < 1 or np.median(slants) > _GRAZING):
            raise ValueError(
                f"leds reach {np.abs(places).max():.3g} from the axis, at height {height:.3g}. "
                "Give both in metres."
            )
        if dims is None:
            growth = np.max(1 + 2 * np.ceil(np.abs(shifts).max(axis=0) + 1) / shape)
            dims = [2 * fast_length(math.ceil(growth * size / 2)) for size in shape]
        offsets = (np.indices(shape).T - np.array(shape) // 2) / radii
        Op = cls(np.hypot(*offsets.T) <= 1 + 1e-9, shifts, dims, dtype)
        return Op._on(Op._blocks.with_settings({"pixel_size": field / Op.dims}))


def _positive(**given: float) -> list[float]:
    return [checks.number(value, name, positive=True) for name, value in given.items()]
