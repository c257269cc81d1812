"""Some of the frames, a part of each, or their pixels summed. The frames stay where they are."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.ndimage

from ..._core.arrays import Array, Index
from ..._engine.data.detector import Detector
from ..._engine.data.frames import Frames, as_frames
from ..._engine.data.response_intake import is_flat_field
from ..._engine.machine import checks
from .recording import Recording, has_overflowed, photons_in_some_frames

#: The frames whose mean shows the beam, and the share of its plateau below which light is ignored.
_SAMPLED, _STRAY = 32, 0.1
#: A pixel's sum differs from the intensity in its middle by its curvature over this.
_BOX = 24
#: Binning matters if that difference, squared, is this share of the noise's variance, and its root
#: the second share of the counts.
_OF_THE_NOISE, _OF_THE_COUNTS = 0.5, 0.05


def _require_one_frame(detector: Detector | None, action: str) -> None:
    if detector is None:
        return
    parts = detector.gain, detector.offset, detector.read_noise, detector.response
    is_plain = detector.response is None or is_flat_field(detector.response)
    if not is_plain or max(map(np.ndim, parts)) > 2:
        raise ValueError(f"{action} needs a detector that is the same in every frame, and no blur.")


def selected(recording: Recording, numbers: Array) -> Recording:
    """The frames with these ``numbers``."""
    counts, valid, dark, detector = recording
    _require_one_frame(detector, "Selecting frames")
    valid = as_frames(valid).selected(numbers) if valid.ndim == 3 else valid
    return Recording(as_frames(counts).selected(numbers).through(detector), valid, dark, detector)


def beam_position(recording: Recording) -> Array:
    """The row and the column of the beam's centre of mass, which single pixels cannot move."""
    frames, good = photons_in_some_frames(recording, _SAMPLED)
    seen = good.sum(axis=0)
    mean = filled(np.maximum(frames.sum(axis=0), 0) / np.maximum(seen, 1), seen > 0)
    smooth = scipy.ndimage.median_filter(mean, 3)
    smooth = smooth if np.ptp(smooth) else mean
    if not smooth.any():
        raise ValueError("The frames hold no photons, so there is no beam to crop around.")
    plateau = np.sum(smooth**2) / np.sum(smooth)
    return np.array(scipy.ndimage.center_of_mass(np.clip(smooth - _STRAY * plateau, 0, plateau)))


def filled(mean: Array, used: Array, width: float = 1.5) -> Array:
    """A frame with its gaps filled by a mean over this ``width``, and wider until none is left."""
    while not used.all():
        sums, weights = (
            scipy.ndimage.gaussian_filter(a, width, mode="wrap") for a in (mean * used, 1.0 * used)
        )
        mean = np.where(used, mean, sums / np.maximum(weights, np.finfo(float).tiny))
        used, width = used | (weights > 0), 2 * width
    return mean


def window_around(centre: Any, size: Any, frame: tuple[int, ...]) -> Index:
    """The rows and columns of a crop whose pixel ``size // 2`` is the one nearest ``centre``."""
    sizes, middle = (
        np.array(checks.sizes(size, "size", 2)),
        checks.finite(centre, "centre", real=True),
    )
    if middle.shape != (2,):
        raise ValueError(f"centre must be a row and a column, got {centre!r}.")
    middle = np.floor(middle + 0.5).astype(int)
    first = middle - sizes // 2
    if (first < 0).any() or (first + sizes > frame).any():
        most = max(min(2 * middle.min() + 1, 2 * (frame - middle).min()), 0)
        raise ValueError(
            f"A crop of {sizes[0]} x {sizes[1]} about the centre {tuple(middle.tolist())} reaches "
            f"beyond the frames of {frame[0]} x {frame[1]}. The largest that fits there is {most}."
        )
    return tuple(
        slice(start, start + n) for start, n in zip(first.tolist(), sizes.tolist(), strict=True)
    )


def cropped(recording: Recording, window: Index) -> Recording:
    """The same part of every frame."""
    counts, valid, dark, detector = recording
    _require_one_frame(detector, "Cropping")

    def cut(values: Any) -> Any:
        if np.ndim(values) == 3:
            return Frames(values, window=window, keeps=not isinstance(values, np.ndarray))
        return (
            np.broadcast_to(values, counts.shape[1:])[window].copy() if np.ndim(values) else values
        )

    if detector is not None:
        names = "gain", "offset", "read_noise", "response"
        detector = replace(detector, **{name: cut(getattr(detector, name)) for name in names})
    return Recording(cut(counts).through(detector), cut(valid), cut(dark), detector)


def _over_bins(reduce: Callable[..., Array], factor: int, values: Array) -> Array:
    *leading, rows, columns = values.shape
    split = values.reshape(*leading, rows // factor, factor, columns // factor, factor)
    return reduce(split, axis=(-3, -1))


def binned(recording: Recording, factor: int) -> Recording:
    """The sums of ``factor`` x ``factor`` pixels. A bin with a bad or saturated pixel is bad."""
    counts, valid, dark, detector = recording
    frame = counts.shape[1:]
    _require_one_frame(detector, "Binning")
    if frame[0] % factor or frame[1] % factor:
        raise ValueError(
            f"Frames of {frame[0]} x {frame[1]} cannot be binned by a factor of {factor}. "
            "Crop them to a multiple of it first."
        )
    if detector is not None and np.ndim(detector.gain):
        raise ValueError("Binning needs one gain for all pixels.")
    is_whole, limit = counts.dtype.kind != "f", None if detector is None else detector.saturation
    wide = counts.dtype.itemsize > 2 or factor > 2**7
    dtype = (np.int64 if wide else np.int32) if is_whole else np.promote_types(counts.dtype, "f4")

    def add(frames: Array) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):  # Bad pixels may hold anything.
            sums = _over_bins(functools.partial(np.sum, dtype=dtype), factor, frames)
        if is_whole:
            sums[_over_bins(np.any, factor, has_overflowed(frames))] = np.iinfo(sums.dtype).max
        if limit is not None:
            sums[_over_bins(np.any, factor, frames >= np.float64(limit))] = np.ceil(
                limit * factor**2
            )
        return sums

    def total(values: Any) -> Any:
        if not np.ndim(values):
            return values * factor**2
        return _over_bins(np.sum, factor, np.broadcast_to(values, frame))

    if detector is not None:
        detector = Detector(
            detector.gain,
            total(detector.offset),
            np.sqrt(total(np.square(detector.read_noise))),
            None if limit is None else total(limit),
            None if detector.response is None else total(detector.response) / factor**2,
        )
    all_good = functools.partial(_over_bins, np.all, factor)
    return Recording(
        Frames(counts, convert=add, keeps=True).through(detector),
        Frames(valid, convert=all_good, keeps=True) if valid.ndim == 3 else all_good(valid),
        None if dark is None else total(dark),
        detector,
    )


def warn_if_undersampled(recording: Recording, factor: int) -> None:
    """Warn if binned frames have detail that a model with one sample in each pixel would miss."""
    frames, good = photons_in_some_frames(recording)
    around = np.array([[[0, 1, 0], [1, 1, 1], [0, 1, 0]]])
    inner = scipy.ndimage.binary_erosion(good, around)
    sums = scipy.ndimage.correlate(frames, around)[inner]
    errors = ((sums - around.sum() * frames[inner]) * (1 - factor**-2) / _BOX) ** 2
    means = np.maximum(sums / around.sum(), 1)
    misfit = float(np.sum(errors / means))
    if misfit > max(_OF_THE_NOISE * means.size, _OF_THE_COUNTS**2 * means.sum()):
        checks.warn(
            f"Binned by {factor}, the frames are undersampled: their fringes are finer than the "
            "pixels. Bin less, or solve with oversampling=2."
        )
