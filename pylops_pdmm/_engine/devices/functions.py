"""The functions of NumPy that a run calls on a `DeviceArray`, in terms of the standard."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._core.arrays import Array, complex_type
from . import array
from .array import DeviceArray, common_type, data_of, moved_to
from .device import Device, fetched


def _stands_for(*originals: Any) -> Callable[[Any], Any]:
    def register(function: Any) -> Any:
        array.FUNCTIONS.update(dict.fromkeys(originals, function))
        return function

    return register


def _device_among(values: Sequence[Any]) -> Device:
    return next(value.device for value in values if isinstance(value, DeviceArray))


def _reduce(name: str, a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Any:
    if name == "sum" and dtype is None and a.dtype.kind == "b":
        dtype = np.int64
    data = getattr(a.device.xp, name)(data_of(a, a.device, dtype), axis=axis, keepdims=keepdims)
    return fetched(data)[()] if math.prod(data.shape) == 1 else DeviceArray.of(data, a.device)


def _rearrange(name: str, a: Any, *arguments: Any, **options: Any) -> Any:
    return DeviceArray.of(getattr(a.device.xp, name)(a.data, *arguments, **options), a.device)


def _fft(name: str, a: Any, s: Any = None, axes: Any = None, norm: str = "backward") -> Any:
    axes = tuple(range(a.ndim) if axes is None else axes)
    data = data_of(a, a.device, complex_type(a.dtype))
    return DeviceArray.of(getattr(a.device.xp.fft, name)(data, s=s, axes=axes, norm=norm), a.device)


for _name in ("sum", "mean", "var", "min", "max", "any", "all"):
    array.FUNCTIONS[getattr(np, _name)] = functools.partial(_reduce, _name)
for _name in ("broadcast_to", "flip", "repeat", "moveaxis"):
    array.FUNCTIONS[getattr(np, _name)] = functools.partial(_rearrange, _name)
for _name in ("fftn", "ifftn"):
    array.FUNCTIONS[getattr(np.fft, _name)] = functools.partial(_fft, _name)
array.FUNCTIONS.update({
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.size: lambda a: a.size,
    np.iscomplexobj: lambda a: a.dtype.kind == "c",
    np.real: lambda a: a.real,
    np.ravel: lambda a: a.ravel(),
    np.reshape: lambda a, shape: a.reshape(shape),
    np.atleast_1d: lambda a: a if a.ndim else a.reshape(1),
    np.roll: lambda a, shift, axis: _roll(a, shift, np.atleast_1d(axis).tolist()),
    np.ptp: lambda a: a.max() - a.min(),
    np.count_nonzero: lambda a: (a if a.dtype.kind == "b" else a != 0).sum(),
    np.array_equal: lambda a, b: np.shape(a) == np.shape(b) and bool((a == b).all()),
    np.ones_like: lambda a: moved_to(a.device, np.ones((), a.dtype)).broadcast_to(a.shape),
})  # fmt: skip


def _roll(a: Any, shift: int, axes: list[int]) -> Any:
    return _rearrange("roll", a, (shift,) * len(axes), axis=tuple(axes))


@_stands_for(np.empty_like, np.zeros_like)
def _zeros_like(a: Any, dtype: Any = None, shape: Any = None) -> Any:
    return DeviceArray(a.device, a.shape if shape is None else shape, dtype or a.dtype)


@_stands_for(np.where)
def _where(condition: Any, *choices: Any) -> Any:
    device, dtype = _device_among([condition, *choices]), common_type(choices)
    first, second = (data_of(choice, device, dtype) for choice in choices)
    return DeviceArray.of(device.xp.where(data_of(condition, device, bool), first, second), device)


@_stands_for(np.copyto)
def _copyto(target: Any, values: Any, casting: str = "", where: Any = True) -> None:
    target[...] = values if where is True else np.where(where, values, target)


@_stands_for(np.clip)
def _clip(a: Any, low: float, high: float, out: Any = None) -> Any:
    clipped = _rearrange("clip", a, min=low, max=None if high == math.inf else high)
    if out is not None:
        out[...] = clipped
    return clipped


def _join(name: str, arrays: Sequence[Any], axis: Any = 0) -> Any:
    device, dtype = _device_among(arrays), common_type(arrays)
    parts = [data_of(a, device, dtype) for a in arrays]
    return DeviceArray.of(getattr(device.xp, name)(parts, axis=axis), device)


array.FUNCTIONS[np.stack] = functools.partial(_join, "stack")
array.FUNCTIONS[np.concatenate] = functools.partial(_join, "concat")


@_stands_for(np.pad)
def _pad(a: Any, widths: Sequence[tuple[int, int]]) -> Any:
    for axis, ends in enumerate(widths):
        before, after = (
            np.zeros_like(a, shape=(*a.shape[:axis], n, *a.shape[axis + 1 :])) for n in ends
        )
        a = np.concatenate([before, a, after], axis) if any(ends) else a
    return a


@_stands_for(np.take)
def _take(a: Any, indices: Any, axis: int | None = None, mode: str = "raise") -> Any:
    a, axis, shape = (a.ravel(), 0, np.shape(indices)) if axis is None else (a, axis, None)
    places = np.ravel(np.clip(indices, 0, a.shape[axis] - 1) if mode == "clip" else indices)
    taken = _rearrange("take", a, data_of(places, a.device, np.int64), axis=axis)
    return taken if shape is None else taken.reshape(shape)


@_stands_for(np.diff)
def _diff(a: Any, axis: int, append: Any) -> Any:
    return np.concatenate([a[(slice(None),) * axis + (slice(1, a.shape[axis]),)], append], axis) - a


@_stands_for(np.argwhere)
def _argwhere(a: Any) -> Any:
    return DeviceArray.of(a.device.xp.stack(list(a.device.xp.nonzero(a.data)), axis=1), a.device)


def dots(pairs: Sequence[tuple[Any, Any]]) -> Array:
    """``a^H b`` for each pair, summed in the widest type there is, and fetched together."""
    device = _device_among([v for pair in pairs for v in pair])
    products = [moved_to(device, a).ravel().conj() * moved_to(device, b).ravel() for a, b in pairs]
    wide = np.result_type(float, *(product.dtype for product in products))
    return fetched(device.xp.stack([device.xp.sum(data_of(p, device, wide)) for p in products]))


array.FUNCTIONS[np.vdot] = lambda a, b: dots([(a, b)])[0]
