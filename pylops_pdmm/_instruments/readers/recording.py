"""The one way in for frames: which were written, which pixels are bad, and what the detector adds.

Few files give the read noise. It is the spread of a stack of dark frames or, failing that, of the
values that lie below the dark level, since light never puts any there.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import CHUNK, Array, spans
from ..._engine.data.counts import overflow_of
from ..._engine.data.detector import Detector
from ..._engine.data.frames import Frames
from ..._engine.machine import checks
from ..._engine.machine.hdf5 import is_dataset, never_written, survey
from .fields import MOST_FRAMES
from .images import Joined
from .layout import Layout
from .masks import Mask, good_pixels, own_masks, require_like, stack_in
from .stacks import DARK, Stack, opened_stack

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
#: Exposure times that differ by this factor leave a misfit.
_UNEVEN = 1.02


class Recording(NamedTuple):
    """Frames that a solver can take, with the fields of `Scan` that describe them."""

    counts: Any
    valid: Any
    dark: Array | None
    detector: Detector | None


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
    level, variances = _dark_frame(dark or (_own_darks(stack) if stack.is_raw else None), stack)
    usable = ~_flagged_pixels(sample) & (True if pixels is None else pixels)
    usable &= True if level is None else np.isfinite(level)
    if (efficiency := _efficiency(stack)) is not None:
        usable &= efficiency > 0
    masks = [mask] if mask else own_masks(stack)
    if (least := layout.of_the_detector("underload_value")) is not None:
        lowest = least.for_each_frame((), np.ones(1, bool)).item()
        if (sample[:, usable] < lowest).any():
            masks.append(Mask(stack, lambda values: values >= lowest))
    valid = good_pixels(masks, stack, kept, usable)
    _warn_of_what_is_not_used(layout)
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


def _own_darks(frames: Stack) -> Stack | None:
    """The detector's dark frames, in all files of a series, or else those that a key marks."""
    found = (stack_in(part.layout, "data_dark", "dark") for part in frames.parts or (frames,))
    darks = [dark for dark in found if dark is not None]
    if len(darks) > 1:
        for dark in darks:
            require_like(dark, frames, dark.shape[-2:] == frames.shape[-2:])
        firsts = [Frames(dark.values)[0] for dark in darks]
        if not all(np.array_equal(first, firsts[0], equal_nan=True) for first in firsts):
            checks.warn(
                f"The files of {frames.name} have different dark frames. Their mean is used."
            )
            names = [dark.name for dark in darks]
            return Stack(Joined([Frames(dark.values) for dark in darks], names), names[0])
    if darks or not (marked := np.flatnonzero(frames.keys == DARK)).size:
        return darks[0] if darks else None
    return Stack(Frames(frames.values, marked), f"{frames.name}, where image_key is {DARK},")


def _warn_of_what_is_not_used(layout: Layout) -> None:
    applied, flat = map(layout.of_the_detector, ("flatfield_applied", "flatfield"))
    if applied and flat and applied.dataset.size == 1 and not applied.numbers().any():
        checks.warn(
            f"{flat.name} has not been applied, and is not used: some files hold the response "
            "there, and some its inverse. Give the response as detector=Detector(response=...)."
        )
    times = layout.of_the_detector("count_time")
    if times and 1 < times.dataset.size <= MOST_FRAMES:
        seconds = times.numbers()
        if np.nanmax(seconds, initial=0) > _UNEVEN * np.nanmin(seconds, initial=np.inf):
            checks.warn(f'{times.name} differs between frames. Use refine="brightness".')


def _efficiency(frames: Stack) -> Array | None:
    """The share of the photons that each pixel counts, as cdtools stores it."""
    if (stack := stack_in(frames.layout, "qe_mask")) is None:
        return None
    require_like(stack, frames, stack.shape == frames.shape[-2:])
    values = checks.finite(stack.values, stack.name, real=True).astype(float)
    return None if (values == 1).all() else np.maximum(values, 0)


def _dark_frame(dark: Stack | None, frames: Stack) -> tuple[Array | None, Array | None]:
    """The mean of the dark frames, and their variance if there are enough of them."""
    if dark is None:
        return None, None
    require_like(dark, frames, dark.shape[-2:] == frames.shape[-2:])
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
    frames = (stored := sample_of(counts, count)).astype(float)
    good = (sample_of(valid, count) if valid.ndim == 3 else valid) & np.isfinite(frames)
    good = good & ~has_overflowed(stored)
    if detector is not None and max(map(np.ndim, (detector.offset, detector.gain))) < 3:
        frames = (frames - np.asarray(detector.offset)) / np.asarray(detector.gain)
    return np.where(good, frames, 0), good


def has_overflowed(frames: Array) -> Array:
    """True where a counter is at its top, as an Eiger marks a pixel that it could not count."""
    top = overflow_of(frames.dtype, is_stored=True)
    return np.zeros(frames.shape, bool) if top is None else frames == top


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


def _setting(layout: Layout, *names: str) -> float | None:
    if (field := layout.of_the_detector(*names)) is None:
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
    saturation = _setting(
        layout, "saturation_value", "detectorSpecific/countrate_correction_count_cutoff"
    )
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
