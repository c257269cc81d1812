"""The measured counts, their background and their mask, read a block at a time."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import CHUNK, Array, Index, Shape, total
from ..arrays import chunks
from ..kernels.batch_data import BatchData, CountBuffers
from ..kernels.detectors import calibrate
from ..machine import checks
from ..machine.hdf5 import is_dataset, never_written, recorded, survey
from ..machine.scratch import Scratch
from ..machine.threads import parallel_map
from .detector import Calibration
from .stored import WrittenFrames, in_blocks, is_lazy


@dataclass(frozen=True)
class Counts:
    """Views of the user's arrays, in their own types, all shaped like the data."""

    #: An array, or `StoredValues`.
    values: Any
    background: Array | float
    precision: np.dtype[Any]
    #: Non-zero where a measurement is used. It may be `StoredValues` too.
    valid: Any = None
    #: Each is True where it is not.
    masked: tuple[Array, ...] = ()
    calibration: Calibration = field(default_factory=Calibration)
    #: Whether the values are known to be in photons once calibrated, even if they are not whole.
    calibrated: bool = False
    #: Whether the background is finite also where measurements are left out.
    clean_background: bool = False
    #: True for what a run has left out. It has the first axis of the data, or the first few.
    outliers: Array | None = None
    buffers: CountBuffers = field(default_factory=CountBuffers)

    @cached_property
    def _whole(self) -> BatchData:
        return self._convert((slice(None),), Scratch())

    def of_columns(self, chosen: Array | int, columns: int) -> "Counts":
        """Some of the ``columns`` along the last axes; for a single index, as a vector."""

        def pick(array: Any) -> Any:
            return np.asarray(array).reshape(-1, columns)[:, chosen] if np.shape(array) else array

        return replace(
            self,
            values=pick(self.values),
            background=pick(self.background),
            valid=pick(self.valid),
            masked=tuple(map(pick, self.masked)),
            calibration=Calibration(*map(pick, self.calibration)),
        )

    def skip(self, index: Index) -> Array | None:
        """Which measurements of a block are left out; None if none is."""
        reasons = [mask[index] for mask in self.masked]
        if self.outliers is not None and self.outliers[index[: self.outliers.ndim]].any():
            reasons.append(np.broadcast_to(self.outliers.T, self.values.shape[::-1]).T[index])
        if self.valid is not None:
            reasons.append(self.valid[index] == 0)
        if (limit := self.calibration.saturation) is not None:
            # NumPy 2.0 to 2.2.0 can crash on a Python integer outside the array's range.
            reasons.append(self.values[index] >= np.float64(limit))
        skip = functools.reduce(np.logical_or, reasons) if reasons else None
        return skip if skip is not None and skip.any() else None

    def chunks(self) -> list[Index]:
        """Its blocks, each of which fits the cache."""
        return list(chunks(self.values.shape))

    def on_the_host(self) -> "Counts":
        """The same in NumPy's arrays."""
        return self

    def read(self, index: Index) -> BatchData:
        """One block of the data. Data that are a single small block are converted only once."""
        if self.values.size <= CHUNK and self.values[index].size == self.values.size:
            return self._whole
        return self._convert(index, self.buffers.counts)

    def _convert(self, index: Index, buffer: Scratch) -> BatchData:
        values, skip, precision = self.values[index], self.skip(index), self.precision
        counts, background = values, self.background
        if isinstance(background, np.ndarray):
            background = background[index].astype(precision, copy=False)
        if skip is not None or self._is_rescaled or values.dtype != precision:
            counts = buffer.get(values.shape, precision)
            if not self._is_rescaled:
                np.copyto(counts, values, casting="unsafe")
        if self._is_rescaled:
            own = self.calibration.at(index)
            variance = own.variance(precision)
            calibrate(values, own.offset, own.gain, variance, counts)
            background = background + variance
        if skip is not None:
            np.copyto(counts, 0, where=skip)
            if isinstance(background, np.ndarray) and not self.clean_background:
                background = np.where(skip, 0, background)
        return BatchData(counts, background, skip, self.buffers)

    @cached_property
    def _is_rescaled(self) -> bool:
        return self.calibration.changes_values

    def with_photons(self, values: Array, gain: float = 1.0) -> "Counts":
        """Other values for the same measurements, with ``gain`` units a photon and no offset."""
        masked = self.masked
        if self.calibration.saturation is not None:
            masked = () if (skip := self.skip((slice(None),))) is None else (skip,)
        calibration = Calibration(gain, 0.0, self.calibration.read_noise)
        return replace(self, values=values, masked=masked, calibration=calibration)

    def with_background(self, level: Array | float) -> "Counts":
        """The same counts over a finite background: a number, or a frame."""
        if isinstance(level, np.ndarray):
            level = np.broadcast_to(level.astype(self.precision), self.values.shape)
        return replace(self, background=level, clean_background=True)


def overflow_of(dtype: np.dtype[Any], is_stored: bool) -> int | None:
    """The value that marks an overflow: the top of 32 bits or more, or in a file of 16."""
    is_wide = dtype.kind in "iu" and dtype.itemsize >= (2 if is_stored else 4)
    return int(np.iinfo(dtype).max) if is_wide else None


class Summary(NamedTuple):
    """Totals over the valid measurements."""

    used: float
    photons: float
    background: float
    #: Measurements with counts and no background, which only x can explain.
    without_background: float
    #: Counts that are not whole and that no detector calibrates, whose noise is therefore unknown.
    fractional: float
    saturated: float
    #: The largest count.
    peak: float

    @property
    def mean(self) -> float:
        """The mean count."""
        return self.photons / max(self.used, 1)

    @property
    def signal(self) -> float:
        """The photons that are due to x, or the least that could hide in the background's noise."""
        return max(self.photons - self.background, min(math.sqrt(self.photons), self.photons))


def checked_counts(
    y: Any,
    background: Any,
    valid: Any,
    shape: Shape,
    precision: np.dtype[Any],
    calibration: Calibration,
) -> Counts:
    """Lay the arguments out in ``shape``. With ``y=None`` the counts are zero."""
    # The survey comes first, since it opens the files that a virtual dataset is read from.
    y, absent = _surveyed(y) if is_dataset(y) and y.size and y.dtype.kind in "biuf" else (y, [])
    values = np.broadcast_to(precision.type(0), shape) if y is None else in_blocks(y, "y")
    if not checks.same_order(values.shape, shape):
        raise ValueError(_shape_message(values.shape, shape))
    masks = [np.ma.getmaskarray(y)] if np.ma.is_masked(y) else absent
    masked = tuple(np.broadcast_to(mask, values.shape).reshape(shape) for mask in masks)
    if is_lazy(valid) and valid.dtype == bool and checks.same_order(valid.shape, shape):
        if is_dataset(valid):
            survey(valid)
        valid = in_blocks(valid, "valid").reshape(shape)
    elif valid is not None:
        valid = checks.flags(np.ma.filled(valid, 0) if np.ma.is_masked(valid) else valid, "valid")
        valid = spread_over_the_data(valid, "valid", values.shape, shape)
    level: Any = checks.numeric(background, "background", real=True)
    if np.ma.is_masked(background):
        level = np.where(np.ma.getmaskarray(background), np.nan, level)
    if level.size == 1:
        level = checks.number(float(level.item()), "background")
    else:
        level = spread_over_the_data(level, "background", values.shape, shape)
    numbers = (
        spread_over_the_data(array, name, values.shape, shape)
        if array.size > 1
        else float(array.item())
        for name, array in zip(calibration._fields, map(np.asarray, calibration[:3]), strict=False)
    )
    calibration = Calibration._make([*numbers, calibration.saturation])
    return Counts(
        values.reshape(shape),
        level,
        precision,
        valid,
        masked,
        calibration,
        calibration.changes_values,
    )


def _surveyed(dataset: Any) -> tuple[Any, list[Array]]:
    """What to read an HDF5 dataset through, and masks that are True where it was never written."""
    frames, pixels = recorded(dataset)
    if not frames.any():
        raise ValueError(f"y is the dataset {dataset.name}, to which nothing was ever written.")
    masks = [] if pixels is None else [~pixels]
    if not frames.all():
        checks.warn(f"{never_written(frames, dataset.name)} They are left out.")
        masks.append(~frames.reshape(frames.shape + (1,) * (dataset.ndim - frames.ndim)))
        if dataset.is_virtual and frames.ndim == 1:
            return WrittenFrames(dataset, frames), masks
    return dataset, masks


def _shape_message(given: Shape, shape: Shape) -> str:
    start = f"y has shape {given}, but the operator's data have shape {shape}"
    if math.prod(given) != math.prod(shape):
        return f"{start}: {math.prod(given)} values, not {math.prod(shape)}."
    return f"{start}. The length is right but the axes are not: put them in order with np.moveaxis."


def spread_over_the_data(array: Array, name: str, given: Shape, shape: Shape) -> Array:
    """Broadcast ``array`` to the data, in the operator's shape or in the one that ``y`` has."""
    if checks.same_order(array.shape, shape):
        return array.reshape(shape)
    for target in (given, shape):
        try:
            return np.broadcast_to(array, target).reshape(shape)
        except ValueError:
            continue
    raise ValueError(
        f"{name} has shape {array.shape}, which does not broadcast to the data's shape {shape}."
    )


def summarise(counts: Counts) -> Array:
    """Check every valid value, and return the fields of `Summary`."""
    dtype = counts.values.dtype
    ceiling = np.iinfo(dtype).max if dtype.kind in "iu" else None

    def summary_of(index: Index) -> Array | None:
        with np.errstate(all="ignore"):
            data = counts.read(index)
        values, background, skip = data.counts, data.background, data.skip
        levels: Any = background if np.ndim(background) else np.asarray(background)
        if not all(part.min() >= 0 and np.isfinite(part.max()) for part in (values, levels)):
            return None
        used = values.size - (0 if skip is None else np.count_nonzero(skip))
        saturated = 0.0
        if ceiling is not None and (
            counts.calibrated or values.max() >= values.dtype.type(ceiling)
        ):
            saturated = data.sum(counts.values[index] == ceiling)
        return np.array(
            [
                used,
                total(values),
                total(levels) * (1 if levels.ndim else used),
                0 if levels.all() else np.count_nonzero((values > 0) & (levels == 0)),
                np.count_nonzero(values != np.floor(values))
                if dtype.kind == "f" and not counts.calibrated
                else 0,
                saturated,
                values.max(),
            ]
        )

    sums = parallel_map(summary_of, counts.chunks())
    if any(part is None for part in sums):
        raise ValueError(_bad_values_message(counts.on_the_host()))
    return combined([part for part in sums if part is not None])


def combined(summaries: Sequence[Array]) -> Array:
    """The fields of `Summary` for several sets of measurements together."""
    table = np.array(summaries)
    return np.append(table[:, :-1].sum(axis=0), table[:, -1].max())


def _bad_values_message(counts: Counts) -> str:
    found: dict[str, tuple[int, Shape, float]] = {}
    for index in chunks(counts.values.shape):
        with np.errstate(all="ignore"):
            data = counts.read(index)
        for name, values in (("y", data.counts), ("background", np.asarray(data.background))):
            bad = np.argwhere(~(np.isfinite(values) & (values >= 0)))
            if len(bad):
                offset = [part.start for part in index] + [0] * (values.ndim - len(index))
                first = (0, tuple((bad[0] + offset).tolist()), float(values[tuple(bad[0])]))
                number, where, value = found.get(name, first)
                found[name] = (number + len(bad), where, value)
    name = "y" if "y" in found else "background"
    number, where, value = found[name]
    message = (
        f"{name} has {number} negative or non-finite (NaN, infinite) values; the first is "
        f"{value:g}, at index {where}. "
    )
    if name == "background":
        return message + "Leave dead pixels and gaps out with valid=."
    if value < 0:
        message += (
            "If they come from read noise or an offset, describe it with detector=Detector(...). "
            "If y holds logarithms, pass the counts themselves. "
        )
    return message + (
        "Use valid= only for dead pixels and gaps. If stray light was subtracted, pass the "
        "raw counts instead, and its mean as background=."
    )
