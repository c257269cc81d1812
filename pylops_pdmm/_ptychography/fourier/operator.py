"""Fourier ptychography: a scan of the spectrum by the pupil of a microscope."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..._backend import checks
from ..beam import Source
from ..operator import ScanOperator
from ..ptychography import checked_probe
from .elements import LedScan, PupilShift, SpectrumWindow, TubeLens, axial_corner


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
