"""Far-field ptychography: the FFT of a probe times each window of the object."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.arrays import Array, Shape
from .blocks import BlockOperator
from .fourier import field_type
from .scan_sweep import ScanBlocks

#: No scan spans less than this many pixels, and few instruments span more metres.
_METRES = 0.05


class Ptychography(BlockOperator):
    r"""Far-field diffraction patterns of an object scanned by a probe.

    Parameters
    ----------
    probe : array_like
        The complex illumination, of any rectangular shape. It is also the shape of a frame.
    positions : array_like
        Shape ``(M, 2)``: the row and column of each frame's top-left corner, in pixels. They may
        repeat or be fractional, and without ``dims`` they may be negative.
    dims : tuple of int, optional
        The shape of the object, whose pixel ``[0, 0]`` is at position (0, 0). By default the object
        is the bounding box of the scan.
    fftshift : bool, optional
        Put zero frequency in the middle of each frame, as detectors do.
    dtype : str or numpy.dtype, optional
        ``"complex128"`` or ``"complex64"``. Solvers compute in this precision.

    Attributes
    ----------
    origin : tuple of int
        The position of the object's pixel ``[0, 0]``.

    See Also
    --------
    blind_pdmm : Recover the probe together with the object.

    Notes
    -----
    Frame :math:`m` of the data, which have shape ``(M, *probe.shape)``, is

    .. math:: d_m = F (p_m \circ x[\text{window}_m])

    with :math:`F` the orthonormal FFT. The window lies at the nearest whole pixel, and :math:`p_m`
    is the probe moved by the remaining fraction, by Fourier interpolation. That move wraps around,
    so the probe should fade towards its edges. Frames at whole positions skip it.

    Examples
    --------
    >>> Op = pp.Ptychography(np.ones((8, 6)), [(-2, 0), (0, 3), (4, 1.25)])
    >>> Op.dims, Op.dimsd, Op.origin
    ((14, 9), (3, 8, 6), (-2, 0))
    """

    def __init__(
        self,
        probe: ArrayLike,
        positions: ArrayLike,
        dims: Sequence[int] | None = None,
        fftshift: bool = False,
        dtype: DTypeLike = "complex128",
    ) -> None:
        light = checks.finite(probe, "probe").astype(field_type(dtype))
        if light.ndim != 2:
            raise ValueError(f"probe must have two axes, got shape {light.shape}.")
        if not light.any():
            raise ValueError("probe is zero everywhere, so it lights nothing.")
        scan = _checked_positions(positions)
        corners = np.floor(scan + 0.5).astype(np.int64)
        if dims is None:
            origin = corners.min(axis=0)
            shape = tuple((corners.max(axis=0) - origin + light.shape).tolist())
        else:
            origin, shape = np.zeros(2, np.int64), checks.sizes(dims, "dims", 2)
            outside = np.flatnonzero(((corners < 0) | (corners + light.shape > shape)).any(axis=1))
            if outside.size:
                raise ValueError(
                    f"positions puts {outside.size} frames of shape {light.shape} outside "
                    f"dims={shape}; the first is frame {outside[0]}, at "
                    f"{tuple(scan[outside[0]].tolist())}. Positions are top-left corners. "
                    "Shift them, enlarge dims, or leave dims out."
                )
        self.origin: Shape = tuple(origin.tolist())
        blocks = ScanBlocks(light, corners - origin, scan - corners, shape, bool(fftshift))
        super().__init__(blocks, "P")

    def illumination(self, probe: ArrayLike | None = None) -> Array:
        """How brightly the whole scan lights each pixel of the object.

        Parameters
        ----------
        probe : array_like, optional
            A probe to use in place of the operator's, such as a refined one.

        Returns
        -------
        numpy.ndarray
            The sum of ``abs(probe)**2`` over the frames, shaped like the object.
        """
        blocks = self._blocks
        assert isinstance(blocks, ScanBlocks)
        light = blocks.probe if probe is None else checks.finite(probe, "probe")
        if light.shape != blocks.dimsd[1:]:
            raise ValueError(f"probe must have shape {blocks.dimsd[1:]}, got {light.shape}.")
        return blocks.illumination(light.astype(blocks.dtype), fractions=True)


def _checked_positions(positions: ArrayLike) -> Array:
    scan = checks.finite(positions, "positions", real=True).astype(np.float64)
    if scan.ndim != 2 or scan.shape[1] != 2:
        raise ValueError(f"positions must have shape (M, 2), rows and columns, got {scan.shape}.")
    if 0 < (extent := np.ptp(scan, axis=0).max()) < _METRES:
        raise ValueError(
            f"positions span only {extent:.3g}, which looks like metres rather than pixels. Divide "
            "them by the object's pixel size, wavelength * distance / the detector's width."
        )
    return scan
