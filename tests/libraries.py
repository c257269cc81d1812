"""The libraries of arrays that the engine "device" is tried on, where they are installed."""

from typing import Any, NamedTuple

import numpy as np
import pylops
import pytest

NAMES = ["strict", "jax", "torch", "cupy"]


class Library(NamedTuple):
    xp: Any
    put: Any
    get: Any


def library(name):
    if name == "strict":  # NumPy cannot read its second device, so no conversion goes unnoticed.
        xp = pytest.importorskip("array_api_strict")
        return Library(
            xp,
            lambda a: xp.asarray(a, device=xp.Device("device1")),
            lambda a: np.asarray(a.to_device(xp.Device("CPU_DEVICE"))),
        )
    module = pytest.importorskip(name)
    if name == "jax":
        module.config.update("jax_enable_x64", True)
        return Library(module.numpy, module.numpy.asarray, np.asarray)
    if name == "cupy":
        return Library(module, module.asarray, module.asnumpy)
    return Library(pytest.importorskip("array_api_compat.torch"), module.tensor, np.asarray)


def by_hand(lib, Op):
    """``Op`` as a user's own class, which accepts nothing but the arrays of ``lib``."""
    matrix = lib.put(np.asarray(Op.todense(), Op.dtype))
    adjoint = lib.put(np.asarray(Op.todense(), Op.dtype).conj().T.copy())

    class Own(pylops.LinearOperator):
        def _matvec(self, x):
            assert type(x) is type(matrix)
            return matrix @ x

        def _rmatvec(self, field):
            assert type(field) is type(matrix)
            return adjoint @ field

    return Own(dtype=Op.dtype, dims=Op.dims, dimsd=Op.dimsd)
