"""Checks of single arguments. Each error names the argument and what it received."""

import inspect
import math
import numbers
import warnings
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from ..._core.arrays import Array, Shape
from ..arrays import chunks
from ..devices.array import is_on_a_device, to_host
from ..devices.device import is_foreign
from .hdf5 import is_dataset, survey


class NonFiniteError(ValueError):
    """An operator gave NaN or infinity for a finite input."""


def number(value: Any, name: str, *, positive: bool = False) -> float:
    """A finite real number that is not negative, or is positive."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    checked = float(value)
    if not math.isfinite(checked) or checked < 0 or (positive and checked == 0):
        bound = "positive" if positive else "not negative"
        raise ValueError(f"{name} must be finite and {bound}, got {value!r}.")
    return checked


def integer(value: Any, name: str, least: int = 0) -> int:
    """A whole number of at least ``least``."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
    return int(value)


def sizes(value: Any, name: str, ndim: int) -> Shape:
    """A shape of ``ndim`` axes; one integer stands for all of them."""
    given = [value] * ndim if np.ndim(value) == 0 else list(value)
    if len(given) != ndim:
        raise ValueError(f"{name} must have {ndim} entries, one for each axis, got {value!r}.")
    return tuple(integer(size, name, 1) for size in given)


def choice(value: Any, name: str, options: Collection[str | None]) -> None:
    """One of ``options``."""
    if not (value is None or isinstance(value, str)) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def names(value: Any, name: str) -> tuple[str, ...]:
    """One name or several, in order and without repeats."""
    given = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(entry, str) for entry in given):
        raise ValueError(f"{name} must be a name or a sequence of names, got {value!r}.")
    return tuple(sorted(set(given)))


def numeric(value: Any, name: str, *, real: bool = False) -> Array:
    """``value`` as an array of numbers in its own type, without a copy if it is one already."""
    if is_dataset(value) and value.size:
        survey(value)  # It raises if a file is missing, which HDF5 would read as zeros.
    require_readable(value, name)
    try:
        array: Any = value if is_on_a_device(value) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in ("biuf" if real else "biufc"):
        kind = "real numbers" if real else "numbers"
        raise TypeError(f"{name} must hold {kind}, got {type(value).__name__} of {array.dtype}.")
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}.")
    return array


def require_readable(value: Any, name: str) -> None:
    """Raise if ``value`` is an array of another library, which NumPy cannot convert."""
    if is_foreign(value) and math.prod(value.shape):
        try:
            np.asarray(value[(slice(1),) * len(value.shape)])
        except (TypeError, RuntimeError, ValueError) as error:
            raise TypeError(
                f"{name} is a {type(value).__name__} that NumPy cannot read. Call pdmm under "
                'use_engine("device"), or bring it to the host.'
            ) from error


def _pieces(array: Array) -> Iterable[Array]:
    return [array] if is_on_a_device(array) else (array[index] for index in chunks(array.shape))


def finite(value: Any, name: str, *, real: bool = False) -> Array:
    """A numeric array without NaN, infinity or masked entries."""
    array = numeric(value, name, real=real)
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first.")
    pieces = np.atleast_1d(array)
    if array.dtype.kind in "fc" and not all(np.isfinite(p).all() for p in _pieces(pieces)):
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return array


def flags(value: Any, name: str) -> Array:
    """An array of booleans, or of zeros and ones, in its own type."""
    array = np.atleast_1d(numeric(value, name, real=True))
    if array.dtype != bool:
        for piece in _pieces(array):
            if (is_other := (piece != 0) & (piece != 1)).any():
                other = to_host(piece)[to_host(is_other)]
                raise ValueError(
                    f"{name} must hold booleans or 0 and 1, got {other[0]}. It is a mask, "
                    "neither weights nor a list of indices."
                )
    return array


def same_order(shape: Shape, other: Shape) -> bool:
    """Whether one shape only merges neighbouring axes of the other, so a reshape is safe."""
    if math.prod(shape) != math.prod(other):
        return False
    cuts, other_cuts = ({1, *np.cumprod(s, dtype=np.int64).tolist()} for s in (shape, other))
    return cuts <= other_cuts or other_cuts <= cuts


def model_shaped(array: Array, name: str, dims: Shape) -> Array:
    """``array``, which must be laid out like the model, as a flat vector."""
    if not same_order(array.shape, dims):
        raise ValueError(
            f"{name} has shape {array.shape}, but the operator's model has shape {dims}. "
            f"Pass that shape, or a flat vector of {math.prod(dims)} values."
        )
    return array.reshape(-1)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside this package and PyLops."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("pylops_pdmm", "pylops"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
