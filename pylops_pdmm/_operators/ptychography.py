"""Far-field ptychography: the FFT of a probe times each window of the object."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.arrays import CHUNK, Array, Shape, abs2, real_type
from .._core.threads import scratch, thread_count
from .blocks import BlockOperator, Blocks, FourierBlocks, Kernel, sweep_lanes
from .fourier import centring_ramp, fft_lanes, field_type, transform

#: No scan spans less than this many pixels, and few instruments span more metres.
_METRES = 0.05
_AXES = (1, 2)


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


class ScanBlocks(FourierBlocks):
    """The sweep over scan positions, a batch of frames at a time."""

    # Dividing by the full illumination would blow up the noise in barely lit pixels.
    gram_floor = 0.01

    def __init__(
        self, probe: Array, corners: Array, fractions: Array, dims: Shape, fftshift: bool
    ) -> None:
        self._probe, self._fractions = probe, fractions
        self.dims, self.dimsd, self.dtype = dims, (len(corners), *probe.shape), probe.dtype
        rows, columns = probe.shape
        self.windows = [(slice(i, i + rows), slice(j, j + columns)) for i, j in corners.tolist()]
        self._ramp = centring_ramp(probe.shape, probe.shape, self.dtype) if fftshift else None
        # Each frame takes calls of its own, so threads contend less over larger batches.
        self._batch = min(max(4 * CHUNK // probe.size, 1), len(corners))

    @property
    def probe(self) -> Array:
        """The probe, with the operator's scalar factor."""
        return self._probe * self.scale

    def with_probe(self, probe: Array) -> "ScanBlocks":
        """The same scan with another probe."""
        other = copy.copy(self)
        other._probe, other.scale = probe, 1.0
        return other

    def gram_diagonal(self) -> Array:
        return self.illumination(self.probe, fractions=True).ravel()

    def workspace(self) -> int:
        lanes = min(thread_count(), math.ceil(len(self.windows) / self._batch))
        batches = lanes * (7 if self._fractions.any() else 3) * self._batch * self._probe.size
        return ((lanes - 1) * math.prod(self.dims) + batches) * self.dtype.itemsize

    def illumination(self, probe: Array, *, fractions: bool) -> Array:
        """The sum of ``|probe|**2`` over the windows, at the exact or the whole positions."""
        light, power = np.zeros(self.dims, real_type(self.dtype)), abs2(probe)
        spectrum = self._spectrum(probe) if fractions else None
        for frame, window in enumerate(self.windows):
            if (
                spectrum is not None
                and (shifts := self._shifts(slice(frame, frame + 1))) is not None
            ):
                light[window] += abs2(self._moved(spectrum, shifts)[0])
            else:
                light[window] += power
        return light

    def _spectrum(self, probe: Array) -> Array | None:
        if not self._fractions.any():
            return None
        spectrum = probe[None].copy()
        transform(spectrum, _AXES)
        return spectrum

    def _shifts(self, frames: slice) -> Array | None:
        """The factors on the probe's spectrum that move it to these frames; None if none moves."""
        fractions = self._fractions[frames]
        if not fractions.any():
            return None
        down, across = (
            np.exp(-2j * np.pi * np.outer(shift, np.fft.fftfreq(size))).astype(self.dtype)
            for shift, size in zip(fractions.T, self._probe.shape, strict=True)
        )
        return down[:, :, None] * across[:, None, :]

    @staticmethod
    def _moved(spectrum: Array, shifts: Array) -> Array:
        probes = spectrum * shifts
        transform(probes, _AXES, inverse=True)
        return probes

    def sweep(self, x: Array | None, kernel: Kernel, adjoint: bool) -> tuple[Any, Array | None]:
        return self.sweep_with(self.probe, x, kernel, adjoint, joint=False)

    def sweep_with(
        self, probe: Array, x: Array | None, kernel: Kernel, adjoint: bool, *, joint: bool
    ) -> tuple[Any, Array | None]:
        """Sweep with this probe. If ``joint``, the adjoint for the probe follows the object's."""
        size = math.prod(self.dims)
        model = None if x is None else x.reshape(self.dims).astype(self.dtype, copy=False)
        spectrum, conjugate = self._spectrum(probe), probe.conj()

        def visit(batches: Sequence[slice]) -> tuple[Any, Array | None]:
            image = np.zeros(size + joint * probe.size, self.dtype) if adjoint else None
            value: Any = 0.0
            for frames in batches:
                windows = self.windows[frames]
                shifts = None if spectrum is None else self._shifts(frames)
                probes = (
                    None if spectrum is None or shifts is None else self._moved(spectrum, shifts)
                )
                field = scratch("field", (len(windows), *probe.shape), self.dtype)
                # Copying the windows and then multiplying beats multiplying strided views.
                patches = scratch("columns", field.shape, self.dtype) if joint else field
                if model is not None:
                    for patch, window in zip(patches, windows, strict=True):
                        patch[...] = model[window]
                    np.multiply(patches, probe if probes is None else probes, out=field)
                    if self._ramp is not None:
                        field *= self._ramp
                    transform(field, _AXES)
                value = value + kernel(field, (frames,))
                if image is None:
                    continue
                transform(field, _AXES, inverse=True)
                if self._ramp is not None:
                    field *= self._ramp.conj()
                if joint:
                    image[size:] += _probe_adjoint(field, patches, shifts)
                field *= conjugate if probes is None else np.conjugate(probes, out=probes)
                canvas = image[:size].reshape(self.dims)
                for frame, window in zip(field, windows, strict=True):
                    canvas[window] += frame
            return value, image

        return sweep_lanes(visit, len(self.windows), self._batch, fft_lanes(math.prod(self.dimsd)))


def _probe_adjoint(field: Array, patches: Array, shifts: Array | None) -> Array:
    """The adjoint, at ``field``, of the map from the probe to these patches' exit waves."""
    product = np.conjugate(patches, out=patches)
    product *= field
    if shifts is None:
        return product.sum(axis=0).ravel()
    transform(product, _AXES)
    product *= shifts.conj()
    summed = product.sum(axis=0, keepdims=True)
    transform(summed, _AXES, inverse=True)
    return summed.ravel()


class JointBlocks(Blocks):
    """A scan whose model is the object followed by the probe. The adjoint is the Jacobian's."""

    def __init__(self, scan: ScanBlocks) -> None:
        self.scan, self._size = scan, math.prod(scan.dims)
        self.dims = (self._size + math.prod(scan.dimsd[1:]),)
        self.dimsd, self.dtype = scan.dimsd, scan.dtype

    def sweep(self, x: Array | None, kernel: Kernel, adjoint: bool) -> tuple[Any, Array | None]:
        assert x is not None
        probe = x[self._size :].reshape(self.dimsd[1:])
        return self.scan.sweep_with(probe, x[: self._size], kernel, adjoint, joint=True)

    def workspace(self) -> int:
        return self.scan.workspace() + self._size * self.dtype.itemsize

    def curvature(self, x: Array) -> Array:
        """The diagonals of the Gram matrix for the object and for the probe, the other held."""
        probe = x[self._size :].reshape(self.dimsd[1:])
        power = abs2(x[: self._size]).reshape(self.scan.dims)
        seen = np.zeros(probe.shape, power.dtype)
        for window in self.scan.windows:
            seen += power[window]
        return np.concatenate([self.scan.illumination(probe, fractions=False), seen], axis=None)
