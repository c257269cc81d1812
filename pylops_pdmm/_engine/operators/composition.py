"""Operators that PyLops has multiplied together, taken apart again.

The classes of a product and of a scalar multiple have no public names. They are found by making
one.
"""

import functools
import math
import re
from typing import Any, NamedTuple

import numpy as np
import pylops

from ..._core.arrays import Shape
from .blocks import applies_as

_ONE = pylops.Identity(1)
_PRODUCT, _MULTIPLE = type(_ONE @ _ONE), type(2.0 * _ONE)

_REAL_PART = type(pylops.Identity(1).toreal())


def factors_of(Op: Any) -> list[Any]:
    """The operators and scalars whose product is ``Op``, in the order in which they are applied."""
    if applies_as(Op, _PRODUCT):
        return [*factors_of(Op.args[1]), *factors_of(Op.args[0])]
    if applies_as(Op, _MULTIPLE):
        return [*factors_of(Op.args[0]), Op.args[1]]
    return [Op]


class Stack(NamedTuple):
    """``scale`` times a stack of ``blocks``, after an ``inner`` operator if there is any."""

    blocks: list[Any]
    scale: complex = 1.0
    inner: Any = None
    #: The type in which PyLops would gather the blocks' results. None if this is no stack.
    dtype: np.dtype[Any] | None = None


def as_stack(Op: Any) -> Stack:
    """``Op`` as a stack, which for most operators is one of itself alone."""
    factors = factors_of(Op)
    operators = [factor for factor in factors if not np.isscalar(factor)]
    if not applies_as(operators[-1], pylops.VStack):
        return Stack([Op])
    scalars = [np.asarray(factor).item() for factor in factors if np.isscalar(factor)]
    # A complex number cannot be moved past an operator that is linear only over the reals.
    if any(complex(scalar).imag for scalar in scalars) and (
        len(operators) > 1 or declares_real_linear(operators[-1])
    ):
        return Stack([Op])
    scale = math.prod(scalars)
    inner = functools.reduce(lambda a, b: b @ a, operators[:-1]) if operators[:-1] else None
    return Stack(_leaves(operators[-1]), scale, inner, np.dtype(operators[-1].dtype))


def _leaves(stack: Any) -> list[Any]:
    """The blocks, and those of any stacks among them that gather in the same type."""
    nested = [applies_as(part, pylops.VStack) and part.dtype == stack.dtype for part in stack.ops]
    pairs = zip(stack.ops, nested, strict=True)
    return [leaf for part, inside in pairs for leaf in (_leaves(part) if inside else [part])]


def declared_shape(Op: Any, name: str) -> Shape:
    """``dims`` or ``dimsd``. Some operators give a bare number, or that of the one they wrap."""
    size = int(Op.shape[1 if name == "dims" else 0])
    shape = tuple(np.atleast_1d(getattr(Op, name, size)).tolist())
    return shape if math.prod(shape) == size else (size,)


#: The modules of PyLops whose operators hold no buffers and call no code of the user's.
_STATELESS = re.compile(
    r"pylops\.(linearoperator"
    r"|basicoperators\.(block|blockdiag|conj|diagonal|firstderivative|flip|gradient|hstack|identity"
    r"|kronecker|laplacian|pad|restriction|roll|secondderivative|sum|symmetrize|transpose|vstack)"
    r"|signalprocessing\.(bilinear|convolve1d|convolve2d|convolvend|fft|fft2d|fftnd|interp))"
)


def parts_of(Op: Any) -> list[Any]:
    """The operators that ``Op`` is directly made of."""
    held = [getattr(Op, name, None) for name in ("Op", "Op1", "Op2", "A", "args", "ops")]
    parts = [part for item in held for part in (item if isinstance(item, list | tuple) else [item])]
    return [part for part in parts if hasattr(part, "matvec")]


def is_safe_on_threads(Op: Any) -> bool:
    """Whether ``Op`` is built of stock parts that several threads may apply at once."""
    kind = type(Op)
    has_plans = "fftw" in kind.__name__ or "mkl" in kind.__name__ or getattr(Op, "pool", None)
    is_stock = (
        bool(_STATELESS.fullmatch(kind.__module__)) and not has_plans and applies_as(Op, kind)
    )
    return is_stock and all(map(is_safe_on_threads, parts_of(Op)))


def declares_real_linear(Op: Any) -> bool:
    """Whether any part of ``Op`` says that it is only real-linear.

    PyLops loses ``clinear`` in several ways of combining operators, and ``toreal`` never sets it.
    """
    if not getattr(Op, "clinear", True) or type(Op) is _REAL_PART:
        return True
    return any(map(declares_real_linear, parts_of(Op)))
