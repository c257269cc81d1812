"""The rank's own share of a pylops-mpi problem."""

import sys
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..machine.ranks import MPIRanks, Ranks
from ..operators.blocks import applies_as


def _is(value: Any, name: str) -> bool:
    # Importing pylops_mpi starts MPI, so only a user's own import counts.
    module = sys.modules.get("pylops_mpi")
    return module is not None and isinstance(value, getattr(module, name))


def ranks_of(Op: Any) -> Ranks:
    """The processes that share ``Op``."""
    if _is(Op, "MPIVStack") and applies_as(Op, sys.modules["pylops_mpi"].MPIVStack):
        return MPIRanks(Op.base_comm)
    if _is(Op, "MPILinearOperator"):
        raise TypeError(
            f"A distributed Op must be a pylops_mpi.MPIVStack itself, got {type(Op).__name__}. "
            "Scale or compose the operators inside the stack."
        )
    return Ranks()


def local_operators(Op: Any, ranks: Ranks) -> list[Any]:
    """The operators that this process applies."""
    if not ranks.distributed:
        return [Op]
    if not len(Op.ops) or any(part.shape[0] == 0 for part in Op.ops):
        raise ValueError("this rank has no data. Give every rank an operator, or use fewer ranks.")
    return list(Op.ops)


def local_shares(value: Any, name: str, sizes: list[int], ranks: Ranks) -> list[Any]:
    """An argument that is laid out like the data, split among this process's operators."""
    is_distributed = _is(value, "DistributedArray")
    if not ranks.distributed:
        if is_distributed:
            raise TypeError(f"{name} is a DistributedArray, so Op must be a pylops_mpi.MPIVStack.")
        return [value]
    if not is_distributed:
        if name == "y" and value is not None:
            raise TypeError(
                f"With an MPIVStack, y must be a scattered pylops_mpi.DistributedArray, got "
                f"{type(value).__name__}."
            )
        return [value] * len(sizes)
    if value.axis != 0:
        raise ValueError(
            f"{name} is scattered along axis {value.axis}, but an MPIVStack gives each rank whole "
            "frames. Scatter it along axis 0."
        )
    local = value.local_array
    if value.partition.name != "SCATTER" or local.size != sum(sizes):
        raise ValueError(
            f"{name} must be scattered like the operators: this rank holds {local.size} values "
            f"for {sum(sizes)} measurements. Give the DistributedArray matching local_shapes."
        )
    if len(sizes) == 1:
        return [local]
    return np.split(local.reshape(-1), np.cumsum(sizes)[:-1])


def local_model(value: Any, name: str) -> Any:
    """An argument that is laid out like x, which every rank holds whole."""
    if not _is(value, "DistributedArray"):
        return value
    if value.partition.name == "SCATTER":
        raise ValueError(
            f"{name} is scattered, but every rank needs all of it. Pass a NumPy array, or a "
            "DistributedArray with partition=Partition.BROADCAST."
        )
    return value.local_array


def scattered(local: Array, Op: Any, ranks: Ranks) -> Any:
    """The flat data of this rank's operators, as the DistributedArray that ``Op`` would give."""
    shapes = ranks.gather(local.shape, "shapes")
    return sys.modules["pylops_mpi"].DistributedArray(
        sum(shape[0] for shape in shapes), Op.base_comm, local_array=local, local_shapes=shapes
    )


def stacked_like(Op: Any, operators: list[Any], ranks: Ranks) -> Any:
    """The inverse of `local_operators`."""
    if not ranks.distributed:
        return operators[0]
    return sys.modules["pylops_mpi"].MPIVStack(operators, Op.base_comm, Op.dtype)
