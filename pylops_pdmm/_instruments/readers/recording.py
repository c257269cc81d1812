"""The one way in for frames: which were written, which pixels are bad, and what the detector adds.

Few files give the read noise. It is the spread of a stack of dark frames or, failing that, of the
values that lie below the dark level, since light never puts any there.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import CHUNK, Array, spans
from ..._engine.data.detector import Detector
from ..._engine.data.frames import Frames
from ..._engine.machine import checks
from ..._engine.machine.hdf5 import is_dataset, never_written, survey
from .layout import Layout
from .stacks import Stack, opened_stack

#: The bits of a file's own mask that mark a bad pixel, in CXI and in NeXus. Higher ones, such as
#: "has signal", do not.
_BAD_IN_CXI, _BAD_IN_NEXUS = 0x7FF, 0xFFFF
#: No count is this large. Detectors mark gaps with the top of a 32-bit integer, also in floats.
_FLAG = 2**31 - 2
#: The frames that are looked at to learn the noise, and the dark frames that are averaged. More
#: would lower the mean's error by little beside the noise of one frame.
_SAMPLED, _MOST_DARKS = 8, 1000
#: With fewer frames than this, a spread says little, and a repeated value may be chance.
_ENOUGH = 4
#: A detector whose whole values are zero this often has no offset: it counts photons.
_OFTEN_ZERO = 0.01
#: The share of the pixels that are taken to be dark. A little light hides some of the noise.
_DARKEST = 0.2


class Recording(NamedTuple):
    """Frames that a solver can take, with the fields of `Scan` that describe them."""

    counts: Any
    valid: Any
    dark: Array | None
    detector: Detector | None


class Mask(NamedTuple):
    """A frame or a stack, and what turns its values into True where a pixel is good."""

    stack: Stack
    is_good: Callable[[Array], Array]


def given_stack(source: Any, name: str) -> Stack | None:
    """The argument ``mask`` or ``dark``."""
    if source is None:
        return None
    with opened_stack(source, name, (2, 3)) as stack:
        return stack


def given_mask(source: Any) -> Mask | None:
    """The argument ``mask``, in which all but zero is bad."""
    stack = given_stack(source, "mask")
    return stack and Mask(stack, lambda values: values == 0)


def kept_frames(written: Array, name: str) -> Array:
    """``written``, after a warning of the frames that are False in it."""
    if not written.any():
        raise ValueError(f"{name} was never written.")
    if not written.all():
        checks.warn(f"{never_written(written, name)} They are left out.")
    return written


def recording_of(
    stack: Stack,
    kept: Array,
    pixels: Array | None,
    *,
    mask: Mask | None = None,
    dark: Stack | None = None,
    detector: Detector | None = None,
    energy: float | None = None,
) -> Recording:
    """The ``kept`` frames of ``stack``, of which only these ``pixels`` were written.

    What is given takes the place of what the file holds. ``energy`` is that of a photon.
    """
    counts = Frames(stack.values, np.flatnonzero(kept), keeps=stack.is_slow)
    sample, layout = sample_of(counts), stack.layout if stack.is_raw else Layout()
    level, variances = _dark_frame(dark or _stack_in(layout, "data_dark", "dark"), stack)
    usable = ~_flagged_pixels(sample) & (True if pixels is None else pixels)
    usable &= True if level is None else np.isfinite(level)
    if (efficiency := _efficiency(stack)) is not None:
        usable &= efficiency > 0
    valid = _good_pixels(mask or _own_mask(stack.layout), stack, kept, usable)
    good = (sample_of(valid) if valid.ndim == 3 else valid) & np.isfinite(sample)
    if not good.any():
        raise ValueError("its mask leaves no good pixel. In a mask, zero marks the good ones.")
    detector = detector or _detector(layout, sample, good, (level, variances), energy)
    if efficiency is not None:
        detector = replace(detector or Detector(), response=efficiency)
    is_plain = is_dataset(stack.values) or isinstance(stack.values, np.ndarray)
    if is_plain and detector is None and kept.all():
        if len(stack.shape) == 3:
            return Recording(stack.values, valid, level, None)
        if isinstance(stack.values, np.ndarray) and stack.values.flags.c_contiguous:
            return Recording(stack.values.reshape(counts.shape), valid, level, None)
    return Recording(counts.through(detector), valid, level, detector)


def without_pixels(recording: Recording, bad: Array) -> Recording:
    """The same frames, with these pixels left out of all."""
    valid = recording.valid
    fewer = Frames(valid, convert=lambda good: good & ~bad) if valid.ndim == 3 else valid & ~bad
    return recording._replace(valid=fewer)


def _stack_in(layout: Layout, *names: str) -> Stack | None:
    if (field := layout.of_the_detector(*names)) is None:
        return None
    field.require_frames_within_limits()
    return Stack(field.dataset, field.name)


def _own_mask(layout: Layout) -> Mask | None:
    stack = _stack_in(layout, "mask", "pixel_mask", "detectorSpecific/pixel_mask")
    bits = _BAD_IN_CXI if layout.is_cxi else _BAD_IN_NEXUS
    return stack and Mask(stack, lambda values: values.astype(np.int64) & bits == 0)


def _require_like(other: Stack, frames: Stack, is_alike: bool) -> None:
    if not is_alike:
        raise ValueError(f"{other.name} has shape {other.shape}, but the frames {frames.shape}.")


def _good_pixels(mask: Mask | None, frames: Stack, kept: Array, usable: Array) -> Any:
    """True where a pixel is ``usable`` and not masked: one frame, or a lazy stack of them."""
    if mask is None:
        return usable
    stack, is_good = mask
    is_alike = stack.shape[-2:] == usable.shape and stack.frames in (1, frames.frames)
    _require_like(stack, frames, is_alike)
    if is_dataset(stack.values):
        survey(stack.values)
    if stack.frames == 1:
        return is_good(np.asarray(stack.values).reshape(usable.shape)) & usable
    return Frames(stack.values, np.flatnonzero(kept), convert=lambda m: is_good(m) & usable)


def _efficiency(frames: Stack) -> Array | None:
    """The share of the photons that each pixel counts, as cdtools stores it."""
    if (stack := _stack_in(frames.layout, "qe_mask")) is None:
        return None
    _require_like(stack, frames, stack.shape == frames.shape[-2:])
    values = checks.finite(stack.values, stack.name, real=True).astype(float)
    return None if (values == 1).all() else np.maximum(values, 0)


def _dark_frame(dark: Stack | None, frames: Stack) -> tuple[Array | None, Array | None]:
    """The mean of the dark frames, and their variance if there are enough of them."""
    if dark is None:
        return None, None
    _require_like(dark, frames, dark.shape[-2:] == frames.shape[-2:])
    written = survey(dark.values).frames if is_dataset(dark.values) else np.ones(dark.frames, bool)
    numbers = np.flatnonzero(written.all() if len(dark.shape) == 2 else written)[:_MOST_DARKS]
    if not numbers.size:
        raise ValueError(f"{dark.name} was never written.")
    stack, sums = Frames(dark.values, numbers), np.zeros((2, *dark.shape[-2:]))
    first = stack[0].astype(float)
    for part in spans(len(stack), CHUNK // first.size):
        offsets = stack[part] - first
        sums += offsets.sum(axis=0), (offsets**2).sum(axis=0)
    mean, count = sums[0] / len(stack), len(stack)
    variance = (sums[1] - count * mean**2) / (count - 1) if count >= _ENOUGH else None
    return first + mean, variance


def sample_of(frames: Any, count: int = _SAMPLED) -> Array:
    """A few frames from all over the scan."""
    numbers = np.unique(np.linspace(0, len(frames) - 1, count, dtype=int))
    return np.array([frames[number] for number in numbers.tolist()])


def photons_in_some_frames(recording: Recording, count: int = _SAMPLED) -> tuple[Array, Array]:
    """A `sample_of` the frames in photons, and where they are valid. Elsewhere they are zero."""
    counts, valid, _, detector = recording
    frames = sample_of(counts, count).astype(float)
    good = (sample_of(valid, count) if valid.ndim == 3 else valid) & np.isfinite(frames)
    if detector is not None and max(map(np.ndim, (detector.offset, detector.gain))) < 3:
        frames = (frames - np.asarray(detector.offset)) / np.asarray(detector.gain)
    return np.where(good, frames, 0), good


def _flagged_pixels(sample: Array) -> Array:
    """The pixels that always hold what no count can be, as gaps and dead ones do."""
    first = sample[0]
    top = min(np.iinfo(first.dtype).max - 1, _FLAG) if first.dtype.kind in "iu" else _FLAG
    is_negative = (first < 0) & (first == np.round(first)) & (len(sample) >= _ENOUGH)
    is_steady = (sample == first).all(axis=0)
    return (is_steady & (is_negative | (first >= np.float64(top)))) | ~np.isfinite(sample).any(
        axis=0
    )


def _below_the_dark_level(excess: Array) -> Array:
    """The negative values, from the darkest pixels if those have any. NaN marks bad ones."""
    # Half of the frames choose the pixels, and the others give the values, so chance favours none.
    light = np.where(np.isnan(excess), np.inf, excess)[::2].mean(axis=0)
    darkest = excess[1::2, light <= np.quantile(light, _DARKEST, method="lower")]
    return darkest[darkest < 0] if (darkest < 0).any() else excess[excess < 0]


def _setting(layout: Layout, name: str) -> float | None:
    if (field := layout.of_the_detector(name)) is None:
        return None
    value = field.for_each_frame((), np.ones(1, bool)).item()
    return checks.number(value, field.name, positive=True)


def _detector(
    layout: Layout,
    sample: Array,
    good: Array,
    dark: tuple[Array | None, Array | None],
    energy: float | None,
) -> Detector | None:
    """The detector, if the frames are not plain counts. ``good`` is where ``sample`` is valid."""
    per_joule = _setting(layout, "counts_per_joule")
    saturation = _setting(layout, "saturation_value")
    gain, (offset, variances) = per_joule * energy if per_joule and energy else 1.0, dark
    level = 0.0 if offset is None else np.where(np.isfinite(offset), offset, 0.0)
    values, below = sample[good], _below_the_dark_level(np.where(good, sample - level, np.nan))
    counting = (values == np.round(values)).all() and np.mean(values == 0) > _OFTEN_ZERO
    if offset is not None and counting and values.min() >= 0:
        variance = np.maximum(level, 0) * gain  # The dark counts are Poisson too.
    elif variances is not None:
        variance = np.nanmean(np.broadcast_to(variances, good.shape)[good])
    else:
        variance = np.mean(below**2) if below.size else 0.0
    if offset is None and below.size:
        checks.warn(
            "The frames hold negative values, so a dark frame has been taken off. From them, the "
            f"read noise is taken to be {math.sqrt(variance):.3g} stored units."
        )
    elif offset is None and per_joule is None and saturation is None:
        return None
    return Detector(gain, level, np.sqrt(variance) / gain, saturation)
