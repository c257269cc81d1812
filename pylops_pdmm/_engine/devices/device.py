"""A library of arrays and a place in it, through the array API standard."""

import functools
from dataclasses import dataclass
from typing import Any

import array_api_compat as compat
import numpy as np

from ..._core.arrays import Array
from ..arrays import single_type

_TYPES = (
    "bool", "uint8", "int8", "int16", "int32", "int64", "uint16", "uint32", "uint64",
    "float32", "float64", "complex64", "complex128",
)  # fmt: skip


def is_foreign(value: Any) -> bool:
    """Whether ``value`` is an array that follows the standard, and is not NumPy's or Dask's."""
    if isinstance(value, np.ndarray | np.generic):
        return False
    return compat.is_array_api_obj(value) and not compat.is_dask_array(value)


def fetched(array: Any) -> Array:
    """A library's ``array`` as NumPy's. It is the only place where the host waits for a device."""
    if compat.is_torch_array(array):
        return array.detach().resolve_conj().cpu().numpy()
    if compat.is_cupy_array(array):
        return array.get()
    if compat.is_jax_array(array) or isinstance(array, np.ndarray | np.generic):
        return np.asarray(array)
    return np.from_dlpack(array)


@dataclass(frozen=True)
class Device:
    """Where the counts are. Types are named as in NumPy."""

    xp: Any
    place: Any

    @classmethod
    def of(cls, array: Any) -> "Device":
        """That of a library's ``array``."""
        return cls(compat.array_namespace(array), compat.device(array))

    def holds(self, value: Any) -> bool:
        """Whether ``value`` is an array of this library, at this place."""
        return compat.is_array_api_obj(value) and Device.of(value) == self

    @functools.cached_property
    def has_double(self) -> bool:
        """JAX has it only if asked to, and some GPUs never."""
        return "float64" in self.xp.__array_namespace_info__().dtypes(device=self.place)

    @functools.cached_property
    def _names(self) -> dict[Any, np.dtype[Any]]:
        return {getattr(self.xp, name): np.dtype(name) for name in _TYPES if hasattr(self.xp, name)}

    def type_of(self, array: Any) -> np.dtype[Any]:
        """The type of its ``array``."""
        if isinstance(array.dtype, np.dtype):
            return array.dtype
        if array.dtype not in self._names:
            raise TypeError(f"Arrays of {array.dtype} are not supported. Convert them to float32.")
        return self._names[array.dtype]

    def nearest_type(self, dtype: Any) -> np.dtype[Any]:
        """``dtype``, or the same kind in 32 bits if there are no more."""
        given = np.dtype(dtype)
        if self.has_double or given.kind == "b" or given.itemsize < 8:
            return given
        return single_type(given) if given.kind in "fc" else np.dtype(np.int32)

    def cast(self, array: Any, dtype: Any) -> Any:
        """Its ``array`` in the nearest type to ``dtype``, without a copy if it has that."""
        wanted = self.nearest_type(dtype)
        if self.type_of(array) == wanted:
            return array
        return self.xp.astype(array, getattr(self.xp, wanted.name))

    def put(self, values: Any, dtype: Any = None) -> Any:
        """A number or a NumPy array, moved there."""
        host = np.asarray(values, dtype)
        # PyTorch can do little with unsigned integers, and nothing with views that run backwards.
        wanted = self.nearest_type(np.int64 if host.dtype.kind == "u" else host.dtype.name)
        return self.xp.asarray(np.array(host, wanted, order="C"), device=self.place)

    def zeros(self, shape: Any, dtype: Any) -> Any:
        """A new array there."""
        own = getattr(self.xp, self.nearest_type(dtype).name)
        return self.xp.zeros(shape, dtype=own, device=self.place)

    def copy(self, array: Any) -> Any:
        """``array``, safe from whoever may write to it."""
        return array if compat.is_jax_array(array) else self.xp.asarray(array, copy=True)

    def updated(self, array: Any, index: Any, values: Any) -> Any:
        """A new array, which has ``values`` at ``index``."""
        if compat.is_jax_array(array):
            return array.at[index].set(values)
        new = self.copy(array)
        new[index] = values
        return new
