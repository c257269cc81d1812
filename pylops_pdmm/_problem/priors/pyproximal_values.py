"""What a PyProximal operator is worth at a point, which its own call does not tell.

An indicator returns a bool, true inside its set. Scaled, stacked or added to, that bool is taken
for a number, so the call gives 1 inside the set and 0 outside. Such combinations are therefore
taken apart here, down to the terms that they are made of.
"""

import functools
import math
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array


class Term(NamedTuple):
    """A plain operator, its argument, and the factor on its value."""

    operator: Any
    x: Array
    factor: float


class _Linear(NamedTuple):
    """The term ``Re <v, x>``."""

    v: Array

    def __call__(self, x: Array) -> float:
        return float(np.vdot(self.v, x).real)


@functools.cache
def _combinations() -> dict[type, str]:
    """PyProximal's ways to combine operators, whose classes have no public names."""
    import pyproximal

    box = pyproximal.Box()
    return {
        type(box.postcomposition(1.0)): "scaled",
        type(box.precomposition(1.0, 0.0)): "precomposed",
        type(box.affine_addition(np.zeros(1))): "tilted",
        type(box.chain(box)): "chain",
        type(box.H): "conjugate",
        pyproximal.VStack: "stack",
        pyproximal.Sum: "sum",
    }


def terms_of(operator: Any, x: Array, factor: float = 1.0) -> Iterator[Term]:
    """The plain operators whose values add up to that of ``operator``."""
    kind = _combinations().get(type(operator)) if "pyproximal" in sys.modules else None
    if kind == "scaled":
        yield from terms_of(operator.f, x, factor * operator.sigma)
    elif kind == "precomposed":
        yield from terms_of(operator.f, operator.a * x + operator.b, factor)
    elif kind == "tilted":
        yield from terms_of(operator.f, x, factor)
        yield Term(_Linear(operator.v), x, factor)
    elif kind == "stack":
        for part, share in zip(operator.ops, _shares(operator, x), strict=True):
            yield from terms_of(part, share, factor)
    elif kind == "sum":
        for part in operator.ops:
            yield from terms_of(part, x, factor)
    elif kind is not None:
        raise ValueError(
            f"reg is a {kind} of PyProximal operators, whose value does not belong to its proximal "
            "step, so no cost can be computed. Write the penalty with pyproximal.Sum or VStack."
        )
    else:
        yield Term(operator, x, factor)


def _shares(stack: Any, x: Array) -> list[Array]:
    if x.size != stack.nx:
        raise ValueError(f"reg is a stack for {stack.nx} elements, but x has {x.size}.")
    if hasattr(stack, "nn"):
        return np.split(x, np.cumsum(stack.nn)[:-1])
    return [restriction.matvec(x) for restriction in stack.restr]


def finite_value(operator: Any, x: Array) -> tuple[float, bool]:
    """The sum of the terms that are not indicators, and whether ``x`` is in every set."""
    value, inside = 0.0, True
    for term in terms_of(operator, x):
        own = term.operator(term.x.copy())
        if isinstance(own, bool | np.bool_):
            inside &= bool(own)
        elif own == math.inf:
            inside = False
        else:
            value += term.factor * float(np.real(own))
    return value, inside


def orders_its_input(operator: Any) -> bool:
    """Whether a plain operator is one of PyProximal's sets that compare the elements of x."""
    names = {
        kind.__name__
        for part in (operator, *getattr(operator, "projections", ()))
        for kind in type(part).__mro__
        if kind.__module__.startswith("pyproximal")
    }
    return any(word in name for name in names for word in ("Box", "Simplex", "HalfSpace"))


def drops_its_operator(operator: Any) -> bool:
    """Whether it is PyProximal's ``L2``, given an ``Op`` that it uses only beside a ``b``."""
    is_l2 = "pyproximal" in sys.modules and isinstance(operator, sys.modules["pyproximal"].L2)
    return is_l2 and operator.Op is not None and operator.b is None
