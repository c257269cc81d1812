"""Calls that earlier releases accepted, and that must keep working."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])


def tolerating(**neutral: Sequence[Any]) -> Callable[[_Function], _Function]:
    """Let a function take options that it does not have, at values that ask for nothing."""

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def call(*args: Any, **options: Any) -> Any:
            for name in neutral.keys() & options.keys():
                value = options.pop(name)
                if not any(type(value) is type(one) and value == one for one in neutral[name]) and (
                    np.ndim(value) or value not in neutral[name]
                ):
                    raise ValueError(f"{function.__qualname__} cannot honour {name}.")
            return function(*args, **options)

        return cast(_Function, call)

    return decorate


#: Lets a baseline refuse, by name, the options that only `pdmm` has.
without_pdmms_options = tolerating(refine=[()], known=[None], phase=[None], checkpoint=[None])
