"""Coded diffraction: the FFT of an image behind each of several masks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

from numpy.typing import ArrayLike, DTypeLike

from ..._core.arrays import Array, real_type
from ..devices.array import to_host
from ..machine import checks
from .blocks import BlockOperator
from .fourier import field_type
from .masked_sweep import MaskedBlocks


class MaskedFFT(BlockOperator):
    r"""Fourier transforms of an image seen through each of several masks.

    Parameters
    ----------
    masks : array_like
        Shape ``(M, *dims)``, with one to three axes in ``dims``. Boolean, real or complex.
        The operator refers to this array and does not copy it to a wider type. Of one on a
        device, it keeps a copy.
    nffts : int or tuple of int, optional
        The size of each frame, at least ``dims``. The image is padded with zeros at the end of
        each axis. By default there is no padding.
    fftshift : bool, optional
        Put zero frequency in the middle of each frame, as detectors do.
    dtype : str or numpy.dtype, optional
        ``"complex128"`` or ``"complex64"``. Solvers compute in this precision.

    Notes
    -----
    Frame :math:`m` of the data, which have shape ``(M, *nffts)``, is

    .. math:: d_m = F (\text{mask}_m \circ x)

    with :math:`F` the orthonormal FFT, so :math:`A^H A = \sum_m |\text{mask}_m|^2` is diagonal.
    A scalar multiple of the operator is as fast as the operator.

    Examples
    --------
    >>> Op = pp.MaskedFFT(np.ones((4, 8, 8), dtype=bool), nffts=(15, 15))
    >>> (Op @ np.ones((8, 8))).shape
    (4, 15, 15)
    """

    def __init__(
        self,
        masks: ArrayLike,
        nffts: int | Sequence[int] | None = None,
        fftshift: bool = False,
        dtype: DTypeLike = "complex128",
    ) -> None:
        # A view of our own keeps its shape and type, whatever is assigned to those of the user's.
        stack, field = checks.finite(to_host(masks), "masks").view(), field_type(dtype)
        dims = stack.shape[1:]
        if not 1 <= len(dims) <= 3:
            raise ValueError(
                f"masks must have shape (M, *dims) with 1 to 3 axes in dims, got {stack.shape}. "
                "For a single mask, pass mask[None]."
            )
        frame = dims if nffts is None else checks.sizes(nffts, "nffts", len(dims))
        if any(nfft < size for nfft, size in zip(frame, dims, strict=True)):
            raise ValueError(f"nffts must be at least the masks' shape {dims}, got {frame}.")
        narrow = field if stack.dtype.kind == "c" else real_type(field)
        if stack.dtype.itemsize > narrow.itemsize:
            stack = stack.astype(narrow)
        super().__init__(MaskedBlocks(stack, frame, bool(fftshift), field), "F")

    def _stored(self, settings: Mapping[str, Array], is_whole: bool) -> dict[str, Any] | None:
        blocks: Any = self._blocks
        if not is_whole:  # The other masks are on other ranks.
            return None
        return {
            "kind": "MaskedFFT",
            "dtype": blocks.dtype.name,
            "scale": blocks.scale,
            "masks": blocks.masks[:],
            "nffts": blocks.dimsd[1:],
            "fftshift": blocks.fftshift,
        }

    @classmethod
    def _restored(cls, stored: Mapping[str, Any]) -> Self:
        own = cls(stored["masks"], stored["nffts"].tolist(), stored["fftshift"], stored["dtype"])
        return own * stored["scale"]
