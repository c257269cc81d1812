"""An array on a device, as the rest of the package expects one: with NumPy's methods and updates.

The steps update their vectors in place, which JAX does not allow. So a `DeviceArray` is a name for
an array that is never written to. An update makes a new array, and the name then stands for that. A
view reads and updates through the name that it was taken from.

NumPy hands its functions over to this class (NEP 13 and 18), which carries them out in the
library's own namespace. One that `functions` does not list is an error, and so is any conversion to
NumPy but `to_host`. So nothing falls back to the host in silence. A reduction to one number gives
that number on the host.
"""

import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..._core.arrays import Array, Shape, real_type
from .device import Device, fetched, is_foreign

#: NumPy's functions, each with its form for these arrays.
FUNCTIONS: dict[Any, Callable[..., Any]] = {}
#: Operators take Python's numbers in every library, so those need not be moved.
_OPERATORS = {
    "add": operator.add, "subtract": operator.sub, "multiply": operator.mul,
    "divide": operator.truediv, "power": operator.pow, "remainder": operator.mod,
    "less": operator.lt, "less_equal": operator.le, "greater": operator.gt,
    "greater_equal": operator.ge, "equal": operator.eq, "not_equal": operator.ne,
}  # fmt: skip
_RENAMED = {"absolute": "abs", "conjugate": "conj", "invert": "bitwise_invert", "rint": "round"}


class DeviceArray(NDArrayOperatorsMixin):
    """A name for an array of this ``shape`` and ``dtype``, which ``read`` gives."""

    def __init__(
        self,
        device: Device,
        shape: Shape,
        dtype: Any,
        read: Callable[[], Any] | None = None,
        write: Callable[[Any], None] | None = None,
    ) -> None:
        """Without ``read`` it is zero. With ``write`` it is a view, whose updates go there."""
        self.device, self.shape, self.dtype = device, tuple(shape), device.nearest_type(dtype)
        self._read, self._write = read, write

    @classmethod
    def of(cls, data: Any, device: Device) -> Any:
        """A name for one of the ``device``'s arrays."""
        return cls(device, data.shape, device.type_of(data), lambda: data)

    @property
    def data(self) -> Any:
        """The library's own array. Nobody may write to it."""
        return self.device.zeros(self.shape, self.dtype) if self._read is None else self._read()

    def _like(self, data: Any) -> Any:
        return DeviceArray.of(data, self.device)

    def _view(self, shape: Shape, dtype: Any, there: Any, back: Any) -> Any:
        return DeviceArray(
            self.device, shape, dtype, lambda: there(self.data), lambda new: self._become(back(new))
        )

    def _become(self, data: Any) -> None:
        if self._write is None:
            self._read = lambda: data
        else:
            self._write(data)

    def _fitted(self, values: Any, shape: Shape) -> Any:
        data = data_of(values, self.device, self.dtype)
        return data if tuple(data.shape) == shape else self.device.xp.broadcast_to(data, shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.item())

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError('This needs NumPy arrays, so it cannot run under use_engine("device").')

    def _outline(self) -> Array:
        """An array of its shape that takes no memory, on which NumPy works out other shapes."""
        return np.broadcast_to(False, self.shape)

    def __getitem__(self, index: Any) -> Any:
        index = index if isinstance(index, tuple) else (index,)
        if any(np.ndim(part) or (getattr(part, "step", None) or 1) < 0 for part in index):
            raise IndexError("On a device, only integers and forward slices can be indices.")
        if math.prod(shape := np.shape(self._outline()[index])) == self.size:
            return self.reshape(shape)
        index = index if any(part is ... for part in index) else (*index, ...)
        return self._view(
            shape,
            self.dtype,
            lambda a: a[index],
            lambda v: self.device.updated(self.data, index, v),
        )

    def __setitem__(self, index: Any, values: Any) -> None:
        if (part := self[index]) is not values:
            part._become(part._fitted(values, part.shape))

    def reshape(self, *shape: Any) -> Any:
        given = tuple(shape[0]) if len(shape) == 1 and np.ndim(shape[0]) else shape
        new = tuple(int(self.size // -math.prod(given) if n < 0 else n) for n in given)
        if new == self.shape:
            return self
        reshape = self.device.xp.reshape
        return self._view(
            new, self.dtype, lambda a: reshape(a, new), lambda a: reshape(a, self.shape)
        )

    def ravel(self) -> Any:
        return self.reshape(self.size)

    def view(self, dtype: Any) -> Any:
        """Complex numbers as pairs of real ones, or the reverse."""
        xp, (*rows, length), wanted = self.device.xp, self.shape, self.device.nearest_type(dtype)
        if wanted == self.dtype:
            return self

        def paired(a: Any) -> Any:
            return xp.reshape(xp.stack([xp.real(a), xp.imag(a)], axis=-1), (*rows, -1))

        def joined(a: Any) -> Any:
            return a[..., ::2] + 1j * a[..., 1::2]

        if self.dtype.kind == "c":
            return self._view((*rows, 2 * length), wanted, paired, joined)
        return self._view((*rows, length // 2), wanted, joined, paired)

    def copy(self) -> Any:
        return self._like(self.data)

    def astype(self, dtype: Any, order: str = "C", copy: bool = True) -> Any:
        if not copy and self.dtype == dtype:
            return self
        return self._like(self.device.cast(self.data, dtype))

    @property
    def real(self) -> Any:
        if self.dtype.kind != "c":
            return self
        data = self.data
        return DeviceArray(
            self.device, self.shape, real_type(self.dtype), lambda: self.device.xp.real(data)
        )

    @property
    def imag(self) -> Any:
        if self.dtype.kind != "c":
            return DeviceArray(self.device, self.shape, self.dtype)
        return self._like(self.device.xp.imag(self.data))

    def conj(self) -> Any:
        return self._like(self.device.xp.conj(self.data)) if self.dtype.kind == "c" else self

    def item(self) -> Any:
        return fetched(self.data).item()

    def __getattr__(self, name: str) -> Any:
        """The methods that NumPy also has as functions, such as ``sum``."""
        if (function := FUNCTIONS.get(getattr(np, name, None))) is None:
            raise AttributeError(name)
        return lambda *arguments, **options: function(self, *arguments, **options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        own = FUNCTIONS.get(function)
        return NotImplemented if own is None else own(*arguments, **options)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.add and method == "reduce":
            return FUNCTIONS[np.sum](*inputs, **options)
        (out,), where = options.get("out", (None,)), options.get("where", True)
        if method != "__call__" or isinstance(out, np.ndarray):
            return NotImplemented
        result = self._like(_elementwise(ufunc.__name__, inputs, self.device))
        if out is None:
            return result
        out[...] = result if where is True else np.where(where, result, out)
        return out


def common_type(values: Any) -> np.dtype[Any]:
    """The type of a sum of these arrays and numbers. No number makes it wider."""
    return np.result_type(*(np.asarray(v).item() if _is_a_number(v) else v.dtype for v in values))


def _is_a_number(value: Any) -> bool:
    return not isinstance(value, DeviceArray) and np.ndim(value) == 0


def _elementwise(name: str, inputs: Any, device: Device) -> Any:
    dtype = common_type(inputs)
    if name == "divide" and dtype.kind in "biu":
        dtype = np.dtype(float)

    def operand(value: Any) -> Any:
        if name in _OPERATORS and _is_a_number(value):
            number = np.asarray(value).item()
            return float(number) if dtype.kind in "fc" and isinstance(number, int) else number
        # A real factor stays real beside a complex one, which saves a copy.
        stays_real = name in _OPERATORS and dtype.kind == "c" and value.dtype.kind != "c"
        return data_of(value, device, real_type(dtype) if stays_real else dtype)

    function = _OPERATORS.get(name) or getattr(device.xp, _RENAMED.get(name, name))
    return function(*map(operand, inputs))


def data_of(values: Any, device: Device, dtype: Any = None) -> Any:
    """The library's array for a `DeviceArray`, or for what is on the host, moved there."""
    if not isinstance(values, DeviceArray):
        return device.put(values, dtype)
    return values.data if dtype is None else device.cast(values.data, dtype)


def moved_to(device: Device, values: Any, dtype: Any = None) -> Any:
    """``values`` as a `DeviceArray`."""
    if isinstance(values, DeviceArray):
        return values if dtype is None else values.astype(dtype, copy=False)
    return DeviceArray.of(device.put(values, dtype), device)


def beside(array: Any, values: Any) -> Any:
    """The NumPy ``values``, moved to where ``array`` is."""
    return moved_to(array.device, values) if isinstance(array, DeviceArray) else values


def to_host(values: Any) -> Any:
    """``values`` as a NumPy array if they are on a device, and else as they are."""
    if isinstance(values, DeviceArray):
        return fetched(values.data)
    return fetched(values) if is_foreign(values) else values


def for_the_user(values: Any) -> Any:
    """A `DeviceArray` as the library's own array, which may be written to. Others as they are."""
    return values.device.copy(values.data) if isinstance(values, DeviceArray) else values


def from_the_user(value: Any, name: str, device: Device) -> Any:
    """An argument, with a name for it if it is an array that is not NumPy's."""
    if not is_foreign(value):
        return value
    if not device.holds(value):
        raise ValueError(
            f"{name} is a {type(value).__name__} on {Device.of(value).place}, but y is on "
            f"{device.place}, in {device.xp.__name__}. Put it there, or pass it as a NumPy array."
        )
    if getattr(value, "requires_grad", False):
        value = value.detach()
    return DeviceArray.of(value, device)


def is_on_a_device(*arrays: Any) -> bool:
    """Whether any of them is a `DeviceArray`."""
    return any(isinstance(array, DeviceArray) for array in arrays)
