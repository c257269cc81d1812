"""Ptychography: the diffraction of a probe times each window of the object."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..._core.arrays import Array, Shape
from ..._engine.machine import checks
from ..._engine.machine.memory import require_memory
from ..._engine.operators.blocks import own_blocks
from ..._engine.operators.fourier import field_type
from ..holography.fresnel import Fresnel
from ..holography.sweep import FresnelBlocks
from .beam import Shift, Source
from .models import FarFieldScan, NearFieldScan, ScanModel
from .operator import ScanOperator
from .optics import FarField, Propagation
from .windows import SlidingWindow, Window

#: No scan spans less than this many pixels, and few instruments span more metres.
_METRES = 0.05
#: Beyond this, a position in double precision has no fraction of a pixel to speak of.
_FARTHEST = 1e12


class Ptychography(ScanOperator):
    r"""Diffraction patterns of an object scanned by a probe, in the far field or the near field.

    Parameters
    ----------
    probe : array_like
        The complex illumination, of any rectangular shape. It is also the shape of a frame. With a
        shape of ``(P, rows, columns)`` it has P incoherent modes, whose intensities solvers add.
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
    propagator : Fresnel, optional
        From the object to the detector, for one distance and of the probe's shape. The frames are
        then in the near field.

    See Also
    --------
    blind_pdmm : Recover the probe together with the object.

    Notes
    -----
    Frame :math:`m` of the data, which have shape ``(M, *probe.shape)``, is

    .. math:: d_m = F (p_m \circ x[\text{window}_m])

    with :math:`F` the orthonormal FFT. The window lies at the nearest whole pixel, and :math:`p_m`
    is the probe moved by the remaining fraction, by Fourier interpolation. That move wraps around,
    so the probe should fade towards its edges.

    In the near field :math:`F` is the propagator. There the probe fills the frame and stays where
    it is, and the window is that of the object's Fourier interpolation. A far-field run that
    refines the positions of a probe which reaches its edges takes that form too, if it fits better.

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
        *,
        propagator: Fresnel | None = None,
    ) -> None:
        light = checked_probe(probe, "probe", dtype)
        frame = light.shape[-2:]
        scan = _checked_positions(positions)
        corners = np.floor(scan + 0.5).astype(np.int64)
        if dims is None:
            origin = corners.min(axis=0)
            shape = tuple((corners.max(axis=0) - origin + frame).tolist())
            cause = f"positions span {shape[0]} x {shape[1]} pixels, and one such object"
            require_memory(
                math.prod(shape) * light.itemsize, cause, "Check them for a stray value."
            )
        else:
            origin, shape = np.zeros(2, np.int64), checks.sizes(dims, "dims", 2)
            outside = np.flatnonzero(((corners < 0) | (corners + frame > shape)).any(axis=1))
            if outside.size:
                raise ValueError(
                    f"positions puts {outside.size} frames of shape {frame} outside "
                    f"dims={shape}; the first is frame {outside[0]}, at "
                    f"{tuple(scan[outside[0]].tolist())}. Positions are top-left corners. "
                    "Shift them, enlarge dims, or leave dims out."
                )
        settings = {"probe": light, "positions": scan - origin, "origin": origin}
        blocks: ScanModel
        if propagator is None:
            settings["centred"] = np.array(bool(fftshift))
            blocks = FarFieldScan(shape, (Source, Shift, Window, FarField), settings)
        else:
            near = checked_propagator(propagator, frame, bool(fftshift))
            settings |= {
                "distances_space": near.space.as_array(),
                "distances": np.array([[near.settings["distances"][0], 0, 0]]),
            }
            blocks = NearFieldScan(shape, (Source, SlidingWindow, Propagation), settings)
            blocks = blocks.times(near.scale)
        super().__init__(blocks, "P")

    @property
    def origin(self) -> Shape:
        """The position of the object's pixel ``[0, 0]``, in any slice."""
        return tuple(self._blocks.settings["origin"].tolist())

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
        assert isinstance(blocks, ScanModel)
        light = blocks.settings["probe"] if probe is None else checks.finite(probe, "probe")
        if light.shape[-2:] != blocks.frame:
            raise ValueError(f"probe must have shape {blocks.frame}, got {light.shape}.")
        blocks = blocks.fresh().with_settings({"probe": light.astype(blocks.dtype)})
        return blocks.illumination(exact=True)


def checked_probe(probe: ArrayLike, name: str, dtype: DTypeLike) -> Array:
    """A copy of a probe or a pupil, with or without an axis of modes."""
    light = checks.finite(probe, name).astype(field_type(dtype))
    if light.ndim not in (2, 3):
        raise ValueError(
            f"{name} must have two axes, or three with modes; got shape {light.shape}."
        )
    if not light.any():
        raise ValueError(f"{name} is zero everywhere, so it lights nothing.")
    return light


def checked_propagator(propagator: Any, frame: Shape, fftshift: bool) -> FresnelBlocks:
    """The blocks of the ``propagator`` argument."""
    if not isinstance(blocks := own_blocks(propagator), FresnelBlocks):
        raise TypeError(f"propagator must be a Fresnel operator, got {type(propagator).__name__}.")
    if blocks.dims != frame or blocks.dimsd != (1, *frame):
        raise ValueError(
            f"propagator must have one distance and the probe's shape, {frame}, for both dims and "
            f"frame. It takes {blocks.dims} to {blocks.dimsd}."
        )
    if "magnifications" in blocks.settings:
        raise ValueError("propagator cannot honour magnifications. See Scan.near_field.")
    if fftshift:
        raise ValueError("fftshift is for the far field. Near-field frames have no zero frequency.")
    return blocks


def _checked_positions(positions: ArrayLike) -> Array:
    scan = checks.finite(positions, "positions", real=True).astype(np.float64)
    scan = scan.reshape(-1, 2) if scan.ndim == 3 and scan.shape[2] == 2 else scan
    if scan.ndim != 2 or scan.shape[1] != 2:
        raise ValueError(f"positions must have shape (M, 2), rows and columns, got {scan.shape}.")
    if 0 < (extent := np.ptp(scan, axis=0).max()) < _METRES:
        raise ValueError(
            f"positions span only {extent:.3g}, which looks like metres rather than pixels. Divide "
            "them by the object's pixel size, wavelength * distance / the detector's width."
        )
    if np.abs(scan).max() > _FARTHEST:
        raise ValueError(f"positions must be in pixels, and {np.abs(scan).max():.3g} is too far.")
    return scan
