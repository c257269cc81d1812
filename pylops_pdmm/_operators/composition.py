"""Operators that PyLops has multiplied together, taken apart again.

The classes of a product and of a scalar multiple have no public names. They are found by making
one.
"""

from typing import Any

import pylops

from .blocks import applies_as

_ONE = pylops.Identity(1)
_PRODUCT, _MULTIPLE = type(_ONE @ _ONE), type(2.0 * _ONE)


def factors_of(Op: Any) -> list[Any]:
    """The operators and scalars whose product is ``Op``, in the order in which they are applied."""
    if applies_as(Op, _PRODUCT):
        return [*factors_of(Op.args[1]), *factors_of(Op.args[0])]
    if applies_as(Op, _MULTIPLE):
        return [*factors_of(Op.args[0]), Op.args[1]]
    return [Op]
