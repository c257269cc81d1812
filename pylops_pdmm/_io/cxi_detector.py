"""What a CXI file says about its detector: the bad pixels, the dark frame and the gain.

Few files give the read noise. It is the spread of a stack of dark frames or, failing that, of the
values that lie below the dark level, since light never puts any there.
"""

import math
from typing import Any

import numpy as np

from .._backend import checks
from .._backend.arrays import CHUNK, Array, spans
from .._backend.hdf5 import survey
from .._data.detector import Detector
from .._data.stored import Frames
from .cxi_geometry import DETECTOR
from .fields import Field, find

#: The bits of the mask that mark a bad pixel. Higher ones, such as "has signal", do not.
_BAD_BITS = 0x7FF
#: The frames that are looked at to learn the noise, and the dark frames that are averaged. More
#: would lower the mean's error by little beside the noise of one frame.
_SAMPLED, _MOST_DARKS = 8, 1000
#: With fewer frames than this, a spread says little, and a repeated value may be chance.
_ENOUGH = 4
#: A detector whose whole values are zero this often has no offset: it counts photons.
_OFTEN_ZERO = 0.01
#: The share of the pixels that are taken to be dark. A little light hides some of the noise.
_DARKEST = 0.2


def _is_good(mask: Array) -> Array:
    return mask.astype(np.int64) & _BAD_BITS == 0


def good_pixels(file: Any, frames: Field, kept: Array, usable: Array) -> Any:
    """True where a pixel is ``usable`` and not masked: one frame, or a lazy stack of them."""
    if (mask := find(file, f"{DETECTOR}/mask")) is None:
        return usable
    frame = frames.shape[-2:]
    if mask.shape not in (frames.shape, frame, (1, *frame)):
        raise ValueError(f"{mask.name} has shape {mask.shape}, but the frames {frames.shape}.")
    survey(mask.dataset)
    if math.prod(mask.shape) == math.prod(frame):
        return _is_good(mask.dataset[()].reshape(frame)) & usable
    return Frames(mask.dataset, np.flatnonzero(kept), convert=lambda m: _is_good(m) & usable)


def dark_frame(file: Any, frames: Field) -> tuple[Array | None, Array | None]:
    """The mean of the dark frames, and their variance if there are enough of them."""
    if (dark := find(file, f"{DETECTOR}/data_dark", f"{DETECTOR}/dark")) is None:
        return None, None
    if dark.shape[-2:] != frames.shape[-2:]:
        raise ValueError(f"{dark.name} has shape {dark.shape}, but the frames {frames.shape}.")
    dark.require_frames_within_limits()
    written = survey(dark.dataset).frames
    numbers = np.flatnonzero(written.all() if len(dark.shape) == 2 else written)[:_MOST_DARKS]
    if not numbers.size:
        raise ValueError(f"{dark.name} was never written.")
    stack, sums = Frames(dark.dataset, numbers), np.zeros((2, *dark.shape[-2:]))
    first = stack[0].astype(float)
    for part in spans(len(stack), CHUNK // first.size):
        offsets = stack[part] - first
        sums += offsets.sum(axis=0), (offsets**2).sum(axis=0)
    mean, count = sums[0] / len(stack), len(stack)
    variance = (sums[1] - count * mean**2) / (count - 1) if count >= _ENOUGH else None
    return first + mean, variance


def sample_of(frames: Any) -> Array:
    """A few frames from all over the scan."""
    return np.array(
        [frames[k] for k in np.unique(np.linspace(0, len(frames) - 1, _SAMPLED, dtype=int))]
    )


def flagged_pixels(sample: Array) -> Array:
    """The pixels that always hold one negative whole number, as gaps and dead ones do."""
    steady = (sample == sample[0]).all(axis=0) & (len(sample) >= _ENOUGH)
    return steady & (sample[0] < 0) & (sample[0] == np.round(sample[0]))


def _below_the_dark_level(excess: Array) -> Array:
    """The negative values, from the darkest pixels if those have any. NaN marks bad ones."""
    # Half of the frames choose the pixels, and the others give the values, so chance favours none.
    light = np.where(np.isnan(excess), np.inf, excess)[::2].mean(axis=0)
    darkest = excess[1::2, light <= np.quantile(light, _DARKEST, method="lower")]
    return darkest[darkest < 0] if (darkest < 0).any() else excess[excess < 0]


def _setting(file: Any, name: str) -> float | None:
    if file is None or (field := find(file, f"{DETECTOR}/{name}")) is None:
        return None
    value = field.for_each_frame((), np.ones(1, bool)).item()
    return checks.number(value, field.name, positive=True)


def detector_of(
    file: Any, sample: Array, good: Array, dark: tuple[Array | None, Array | None], energy: float
) -> Detector | None:
    """The detector, if the frames are not plain counts. ``file`` is None if it does not apply.

    ``good`` is True where ``sample`` can be trusted, and ``energy`` is that of a photon.
    """
    per_joule, saturation = _setting(file, "counts_per_joule"), _setting(file, "saturation_value")
    gain, (offset, variances) = 1.0 if per_joule is None else per_joule * energy, dark
    level = 0.0 if offset is None else np.where(np.isfinite(offset), offset, 0.0)
    values, below = sample[good], _below_the_dark_level(np.where(good, sample - level, np.nan))
    counting = values.dtype.kind in "iu" and np.mean(values == 0) > _OFTEN_ZERO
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
