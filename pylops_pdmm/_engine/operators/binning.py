"""Sums over blocks of pixels, or of frames."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike
from pylops import LinearOperator

from ..._core.arrays import Array
from ..kernels.detectors import repeat_bins, sum_bins
from ..machine import checks


class Binning(LinearOperator):
    """Sum blocks of ``factors`` elements along each axis, as a detector adds intensities.

    Parameters
    ----------
    dims : tuple of int
        The shape of the input. As a :class:`Detector`'s response, that is ``Op.dimsd``.
    factors : int or tuple of int
        The length of a block along each axis, which must divide that axis.
    dtype : str or numpy.dtype, optional
        The type that it declares. It keeps the precision of its input.

    Examples
    --------
    Three wavelengths and 2 x 2 pixels in each of five exposures:

    >>> pp.Binning((15, 64, 64), (3, 2, 2)).dimsd
    (5, 32, 32)
    """

    def __init__(
        self, dims: int | Sequence[int], factors: int | Sequence[int], dtype: DTypeLike = "float64"
    ) -> None:
        shape = checks.sizes(dims, "dims", np.size(dims))
        self.factors = checks.sizes(factors, "factors", len(shape))
        pairs = list(zip(shape, self.factors, strict=True))
        if any(size % factor for size, factor in pairs):
            raise ValueError(f"factors {self.factors} must divide dims {shape}, axis by axis.")
        binned = tuple(size // factor for size, factor in pairs)
        super().__init__(dtype=np.dtype(dtype), dims=shape, dimsd=binned, name="B")

    def _matvec(self, x: Array) -> Array:
        return sum_bins(x.reshape(self.dims), self.factors).ravel()

    def _rmatvec(self, x: Array) -> Array:
        return repeat_bins(x.reshape(self.dimsd), self.factors).ravel()
