"""A measured scan: its frames and its geometry, and the operators that they describe."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..._core.arrays import Array
from ..._engine.data.detector import Detector
from ..._engine.machine import checks
from ..._solvers.results.result import Result
from ..holography.fresnel import Fresnel
from ..readers import reframing
from ..readers.recording import Recording
from .algorithm import require_within_limits
from .field import likeliest_field
from .orientation import PATCH, best_orientation
from .patch import central_frames
from .probe_guess import guess_probe, resampled, without_a_probe
from .ptychography import Ptychography
from .result import BlindResult

#: The pixels by which the object is wider than the scan on each side, so that positions can move.
_MARGIN = 8
#: An object with this many times the pixels of all the frames is nearly all unlit. If it is also
#: larger than the second number, the geometry is wrong, and it would only exhaust the memory.
_MOSTLY_UNLIT, _LARGE_OBJECT = 4, 2**24


@dataclass(frozen=True, eq=False)
class Scan:
    """A scan, from :func:`read_scan`, :func:`read_cxi` or :func:`stem_scan`. Lengths are in metres.

    ``scan[index]`` has some of its frames: a slice, their numbers, or a mask. Neither that nor any
    method reads the frames into memory, or changes this scan.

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
        The dark frame, gain, read noise, saturation and flat field, unless the frames are plain
        counts. A solver that is given ``counts`` uses it by itself. With a copy, pass it too.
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

    @property
    def _recording(self) -> Recording:
        return Recording(self.counts, self.valid, self.dark, self.detector)

    def __getitem__(self, index: Any) -> Self:
        try:
            numbers = np.atleast_1d(np.arange(len(self.positions))[index])
        except IndexError as error:
            raise IndexError(f"The scan has {len(self.positions)} frames: {error}.") from None
        if numbers.ndim != 1 or not numbers.size:
            raise ValueError(f"The index selects no list of the {len(self.positions)} frames.")
        recording = reframing.selected(self._recording, numbers)
        return replace(self, **recording._asdict(), positions=self.positions[numbers])

    def crop(self, size: int | tuple[int, int], centre: ArrayLike | None = None) -> Self:
        """The same scan with frames of this ``size``, cut around the beam.

        ``centre`` is the row and the column that come to lie at ``size // 2``. By default it is the
        beam's centre of mass. In the far field, smaller frames give the object larger pixels.
        """
        centre = self._beam if centre is None else centre
        return self._cropped(reframing.window_around(centre, size, self.counts.shape[1:]))

    @property
    def _beam(self) -> Array:
        return reframing.beam_position(self._recording)

    def _cropped(self, window: tuple[slice, ...]) -> Self:
        return replace(self, **reframing.cropped(self._recording, window)._asdict())

    def bin(self, factor: int) -> Self:
        """The same scan with ``factor`` x ``factor`` pixels summed. A bin with a bad pixel is bad.

        It warns if that undersamples the fringes, which ``oversampling`` in :func:`blind_pdmm`
        makes up for.
        """
        if (factor := checks.integer(factor, "factor", 1)) == 1:
            return self
        recording = reframing.binned(self._recording, factor)
        reframing.warn_if_undersampled(recording, factor)
        return replace(self, **recording._asdict(), pixel_size=self.pixel_size * factor)

    def orient(
        self, matrix: ArrayLike | None = None, *, focus_distance: float | None = None
    ) -> Self:
        """The same scan with each position, as a column, multiplied by a 2 x 2 ``matrix``.

        By default that is the flip or the transposition under which a patch of the scan fits best.
        For a cone beam that needs ``focus_distance``, as in :meth:`near_field`. In the far field
        the counts cannot tell half a turn: see ``docs/files.rst``.
        """
        if matrix is None:
            matrix = self._orientation(likeliest_field(self, focus_distance), focus_distance)
        turn = checks.finite(matrix, "matrix", real=True)
        if turn.shape != (2, 2) or np.linalg.matrix_rank(turn) < 2:
            raise ValueError(f"matrix must be 2 x 2 and have an inverse, got {turn.tolist()}.")
        return replace(self, positions=self.positions @ turn.T)

    def _orientation(self, field: str, focus_distance: float | None) -> Array:
        patch = self[central_frames(self.positions, PATCH)]
        pixel, optics = self._far_optics if field == "far" else self._near_optics(focus_distance)
        given = patch.counts, self._in_pixels(patch.positions, pixel), self.detector, patch.valid
        matrix = best_orientation(
            without_a_probe(*given, **optics), pixel, optics.get("propagator")
        )
        if matrix is None:
            checks.warn(
                "No orientation of the positions fits plainly better than the others, so they are "
                "kept. Check the geometry, and for a cone beam give focus_distance=."
            )
        return np.eye(2, dtype=int) if matrix is None else matrix

    def far_field(
        self, probe: ArrayLike | Result | None = None, *, dtype: DTypeLike = "complex64"
    ) -> Ptychography:
        """The operator for centred far-field frames. Without a ``probe``, one is guessed.

        ``probe`` may be an earlier result, whose modes are resampled if the pixel differs. A pixel
        of the object is the wavelength times the distance, over the detector's width.
        """
        return self._operator(probe, *self._far_optics, dtype)

    @property
    def _far_pixel(self) -> Array:
        return self.wavelength * self.distance / (np.array(self.counts.shape[1:]) * self.pixel_size)

    @property
    def _far_optics(self) -> tuple[Any, dict[str, Any]]:
        return self._far_pixel, {"fftshift": True}

    def near_field(
        self,
        focus_distance: float | None = None,
        probe: ArrayLike | Result | None = None,
        *,
        dtype: DTypeLike = "complex64",
    ) -> Ptychography:
        """The operator for near-field frames. ``probe`` is as in :meth:`far_field`.

        ``focus_distance`` is from the focus to the sample, and None is a parallel beam. A cone beam
        magnifies by ``1 + distance / focus_distance``. It is treated as a parallel one, with the
        pixel and the distance both divided by that.
        """
        return self._operator(probe, *self._near_optics(focus_distance), dtype)

    def _near_optics(self, focus_distance: float | None) -> tuple[Any, dict[str, Any]]:
        magnification = 1.0
        if focus_distance is not None:
            focus = checks.number(focus_distance, "focus_distance", positive=True)
            magnification += self.distance / focus
        pixel, distance = self.pixel_size / magnification, self.distance / magnification
        return pixel, {
            "propagator": Fresnel(self.counts.shape[1:], distance, self.wavelength, pixel)
        }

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

    def _in_pixels(self, positions: Array, pixel: Any) -> Array:
        extent = np.ptp(self.positions / pixel, axis=0) + self.counts.shape[1:]
        if extent.prod() > max(
            _MOSTLY_UNLIT * np.prod(self.counts.shape, dtype=float), _LARGE_OBJECT
        ):
            raise ValueError(
                f"The scan spans {extent[0]:.0f} x {extent[1]:.0f} pixels of the object, so its "
                "frames cannot overlap. Check the units of the translation, the pixel size, the "
                "distance and the energy, and whether the frames are in the near or the far field."
            )
        return positions / pixel

    def _operator(
        self, probe: Any, pixel: Any, optics: dict[str, Any], dtype: DTypeLike
    ) -> Ptychography:
        positions, frame = self._in_pixels(self.positions, pixel), self.counts.shape[1:]
        if isinstance(probe, Result):
            probe = _probe_of(probe, frame, pixel)
        elif probe is None:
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


def _probe_of(result: Result, frame: tuple[int, ...], pixel: Any) -> Array:
    if not isinstance(result, BlindResult):
        raise TypeError("probe is a result of pdmm, which has none. Pass one of blind_pdmm.")
    if result.pixel_size is None:
        return result.probe
    if result.probe.shape[-2:] == frame and np.allclose(result.pixel_size, pixel, 1e-9, 0):
        return result.probe
    return resampled(result.probe, result.pixel_size, frame, pixel)
