"""An operator that is applied to whole arrays on a device."""

import copy
import math
from typing import Any

import numpy as np
import pylops
import scipy.sparse

from ..._core.arrays import Array, Shape, complex_type
from ..arrays import precision_of
from ..operators.black_box import BlackBoxOperator
from ..operators.blocks import Blocks, FieldFunction, applies_as, own_blocks
from ..operators.composition import declares_real_linear
from ..operators.info import OperatorInfo, data_shape_of, is_operator, model_shape
from .array import DeviceArray, for_the_user, from_the_user, moved_to
from .device import Device


class DeviceBlocks(Blocks):
    """The whole field is one block. ``core`` is the package's own operator, if it is one."""

    description = "a black box on a device"

    def __init__(
        self, products: Any, device: Device, shapes: tuple[Shape, Shape], dtype: np.dtype[Any]
    ) -> None:
        self._products, self._device, self._own = products, device, None
        (self.dims, self.dimsd), self.dtype = shapes, dtype

    def standing_for(self, own: Any) -> "DeviceBlocks":
        """The same, with all that is known of the package's ``own`` blocks."""
        other = copy.copy(self)
        other.take_traits_of(own)
        other._own = own
        return other

    @property
    def core(self) -> Blocks:
        return self._own or self

    def gram_diagonal(self) -> Array | None:
        return None if self._own is None else self.core.gram_diagonal()

    def gram_spectrum(self) -> Array | None:
        return None if self._own is None else self.core.gram_spectrum()

    def aligned(self, factors: Shape) -> Blocks:
        return self

    def workspace(self) -> int:
        return 6 * math.prod(self.dimsd) * self.dtype.itemsize

    def forward(self, x: Array) -> Array:
        return self._products.forward(moved_to(self._device, x).ravel()).reshape(self.dimsd)

    def adjoint(self, field: Array) -> Array:
        return self._products.adjoint(moved_to(self._device, field).ravel()).ravel()

    def sweep(
        self, x: Array | None, kernel: FieldFunction, adjoint: bool
    ) -> tuple[Any, Array | None]:
        blank: Any = DeviceArray(self._device, self.dimsd, self.dtype)
        field = blank if x is None else self.forward(x).astype(self.dtype)
        value = kernel(field, (slice(0, len(field)),))
        return value, self.adjoint(field) if adjoint else None


class _Applied:
    """The user's operator, which is given the library's own arrays and must return such."""

    def __init__(self, Op: Any, name: str, device: Device) -> None:
        self._Op, self._name, self._device, self._has_worked = Op, name, device, set[str]()
        self.shape, self.dtype, self.clinear = Op.shape, Op.dtype, not declares_real_linear(Op)

    def matvec(self, x: Any) -> Any:
        return self._product("matvec", x)

    def rmatvec(self, field: Any) -> Any:
        return self._product("rmatvec", field)

    def _product(self, method: str, vector: Any) -> Any:
        given = for_the_user(moved_to(self._device, vector))
        # PyLops reshapes what passes through it, with a method that the standard does not have.
        product = getattr(self._Op, method if hasattr(given, "reshape") else f"_{method}")
        try:
            result = product(given)
        except (TypeError, RuntimeError, ValueError) as error:
            if method in self._has_worked:
                raise
            raise ValueError(
                f"{self._name} failed on a {type(given).__name__}, with the error above. On a "
                "device it must work in that library alone, and under JaxOperator it must be "
                "traceable: no NumPy, no writes in place, and no branch on a value."
            ) from error
        if not self._device.holds(result):
            raise ValueError(
                f"{self._name} was given a {type(given).__name__} on {self._device.place}, and "
                f"returned a {type(result).__name__} elsewhere. Write it in the library of y, or "
                'leave out use_engine("device").'
            )
        self._has_worked.add(method)
        return from_the_user(self._device.copy(result), self._name, self._device).ravel()


class _Matrix:
    """A dense matrix on the device."""

    def __init__(self, entries: Any) -> None:
        self._entries, self.shape, self.dtype = entries, entries.shape, entries.dtype

    def matvec(self, x: Any) -> Any:
        return self._entries @ moved_to(self._entries.device, x)

    def rmatvec(self, field: Any) -> Any:
        return (moved_to(self._entries.device, field).conj() @ self._entries).conj()


class _DeviceBox(BlackBoxOperator):
    def _array(self, values: Any, dtype: Any, copy: bool = True) -> Any:
        return values.astype(dtype).ravel()


class DeviceOperatorInfo(OperatorInfo):
    """What `OperatorInfo` is for the host."""

    def __init__(self, Op: Any, name: str, device: Device) -> None:
        self._device, self._own, self._matrix = device, own_blocks(Op), None
        self._passes, self._black_boxes, self.columns = 0, [], ()
        matrix = _dense_matrix(Op, name, device)
        shaped = Op if is_operator(Op) else matrix
        self.dims, self.dimsd = model_shape(shaped), data_shape_of(shaped)
        self.flat = bool(getattr(Op, "forceflat", None)) and np.size(Op.dims) > 1
        self.precision = precision_of(shaped.dtype if matrix is None else matrix.dtype)
        if device.nearest_type(self.precision) != self.precision:
            raise ValueError(
                f"{name} is in double precision, which these arrays do not have. Give it a dtype "
                'of single precision or, in JAX, call jax.config.update("jax_enable_x64", True).'
            )
        if self._own is None:
            applied = _Applied(Op, name, device) if matrix is None else _Matrix(matrix)
            self._black_boxes = [_DeviceBox(applied, name)]
        self.is_real = any(box.is_real for box in self._black_boxes)

    def blocks(
        self,
        complex_model: bool,
        data_shape: Shape | None = None,
        *,
        real_linear_allowed: bool = False,
        trusted: bool = False,
    ) -> Blocks:
        dtype = (
            self.precision if self.is_real and not complex_model else complex_type(self.precision)
        )
        shapes = self.dims, self._finer(data_shape)
        if self._own is not None:
            products = self._own.products_on(self._device)
            return DeviceBlocks(products, self._device, shapes, dtype).standing_for(self._own)
        box = self._black_boxes[0]
        box.verify(complex_model, real_linear_allowed=real_linear_allowed)
        blocks = DeviceBlocks(box, self._device, shapes, dtype)
        blocks.clinear = box.clinear
        return blocks


def _dense_matrix(Op: Any, name: str, device: Device) -> Any:
    """The entries of ``Op`` on the device, if it is a matrix."""
    is_plain = applies_as(Op, pylops.MatrixMult) and tuple(Op.A.shape) == Op.shape
    if is_operator(Op) and not is_plain:
        return None
    entries = from_the_user(Op.A if is_plain else Op, name, device)
    if not isinstance(entries, DeviceArray | np.ndarray):
        if is_plain and not scipy.sparse.issparse(entries):  # The library's own sparse matrix.
            return None
        raise TypeError(
            f"On a device, {name} must be a PyLops operator or a dense matrix, and SciPy's sparse "
            f"ones cannot move there. Got {type(entries).__name__}."
        )
    if entries.ndim != 2:
        raise ValueError(f"{name} must have two axes, got shape {entries.shape}.")
    real = device.nearest_type(precision_of(entries.dtype))
    return moved_to(device, entries, complex_type(real) if entries.dtype.kind == "c" else real)
