"""A measured scan: its frames and its geometry, and the operators that they describe."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._backend import checks
from .._backend.arrays import Array
from .._data.detector import Detector
from .._operators.fresnel import Fresnel
from .algorithm import require_within_limits
from .probe_guess import guess_probe
from .ptychography import Ptychography

#: The pixels by which the object is wider than the scan on each side, so that positions can move.
_MARGIN = 8
#: An object with this many times the pixels of all the frames is nearly all unlit. If it is also
#: larger than the second number, the geometry is wrong, and it would only exhaust the memory.
_MOSTLY_UNLIT, _LARGE_OBJECT = 4, 2**24


@dataclass(frozen=True, eq=False)
class Scan:
    """A scan, as :func:`read_cxi` or :func:`stem_scan` returns it. All lengths are in metres.

    Attributes
    ----------
    counts : h5py.Dataset or array_like
        The frames as they were stored, of shape ``(M, rows, columns)``. They stay in the file,
        which stays open for as long as they are in use, and solvers read them a block at a time.
    valid : array_like
        True where a pixel is good: one frame, or a stack that stays in the file.
    dark : numpy.ndarray or None
        The mean dark frame, if the file has one.
    detector : Detector or None
        The dark frame, gain, read noise and saturation, unless the frames are plain counts. A
        solver that is given ``counts`` uses it by itself. With a copy of them, pass it too.
    positions : numpy.ndarray
        The row and column of the probe on the sample, for each frame.
    wavelength, distance : float
        The second is from the sample to the detector.
    pixel_size : float or numpy.ndarray
        The detector's; its height and width if they differ.
    """

    counts: Any = field(repr=False)
    valid: Any = field(repr=False)
    dark: Array | None = field(repr=False)
    positions: Array = field(repr=False)
    wavelength: float
    distance: float
    pixel_size: Any
    _: KW_ONLY
    detector: Detector | None = field(default=None, repr=False)
    #: No sample that this kind of light passes through is thicker.
    _thickest: ClassVar[float] = 0.1

    def far_field(
        self, probe: ArrayLike | None = None, *, dtype: DTypeLike = "complex64"
    ) -> Ptychography:
        """The operator for centred far-field frames. Without a ``probe``, one is guessed.

        A pixel of the object is the wavelength times the distance, over the detector's width.
        """
        return self._operator(probe, self._far_pixel, dtype, fftshift=True)

    @property
    def _far_pixel(self) -> Array:
        return self.wavelength * self.distance / (np.array(self.counts.shape[1:]) * self.pixel_size)

    def near_field(
        self,
        focus_distance: float | None = None,
        probe: ArrayLike | None = None,
        *,
        dtype: DTypeLike = "complex64",
    ) -> Ptychography:
        """The operator for near-field frames. Without a ``probe``, one is guessed.

        ``focus_distance`` is from the focus to the sample, and None is a parallel beam. A cone beam
        magnifies by ``1 + distance / focus_distance``. It is treated as a parallel one, with the
        pixel and the distance both divided by that.
        """
        magnification = 1.0
        if focus_distance is not None:
            magnification += self.distance / checks.number(
                focus_distance, "focus_distance", positive=True
            )
        pixel, distance = self.pixel_size / magnification, self.distance / magnification
        propagator = Fresnel(self.counts.shape[1:], distance, self.wavelength, pixel)
        return self._operator(probe, pixel, dtype, propagator=propagator)

    def slices(self, thickness: float, count: int) -> Fresnel | None:
        """For ``slices=`` in :func:`blind_pdmm`: ``count`` slices, ``thickness / count`` apart.

        The solver gives it the pixel of this scan's operator, be that for the near or the far
        field. For one slice it is None.
        """
        gap = checks.number(thickness, "thickness", positive=True) / checks.integer(
            count, "count", 1
        )
        require_within_limits("slices", count)
        if thickness > self._thickest:
            raise ValueError(f"thickness is in metres, and {thickness:g} is too much for that.")
        if count == 1:
            return None
        gaps = Fresnel(self.counts.shape[1:], [gap] * (count - 1), self.wavelength, self._far_pixel)
        return gaps._on(gaps._blocks.with_settings({"pixel_size": self._far_pixel}))

    def _operator(self, probe: Any, pixel: Any, dtype: DTypeLike, **optics: Any) -> Ptychography:
        positions, frame = self.positions / pixel, self.counts.shape[1:]
        extent = np.ptp(positions, axis=0) + frame
        if extent.prod() > max(
            _MOSTLY_UNLIT * np.prod(self.counts.shape, dtype=float), _LARGE_OBJECT
        ):
            raise ValueError(
                f"The scan spans {extent[0]:.0f} x {extent[1]:.0f} pixels of the object, so its "
                "frames cannot overlap. Check the units of the translation, the pixel size, the "
                "distance and the energy, and whether the frames are in the near or the far field."
            )
        if probe is None:
            known = {"valid": self.valid, "detector": self.detector}
            probe = guess_probe(self.counts, positions, **known, **optics)
        if np.shape(probe)[-2:] != frame:
            raise ValueError(f"probe must have the frames' shape {frame}, got {np.shape(probe)}.")
        origin = np.floor(positions.min(axis=0)).astype(int) - _MARGIN
        dims = np.ceil(positions.max(axis=0)).astype(int) - origin + frame + _MARGIN
        Op = Ptychography(probe, positions - origin, dims.tolist(), dtype=dtype, **optics)
        return Op._on(
            Op._blocks.with_settings(
                {"origin": origin, "pixel_size": np.broadcast_to(pixel, 2).copy()}
            )
        )
