"""The processes that solve one problem together: a single one, or the ranks of a communicator."""

import hashlib
import itertools
import socket
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import numpy as np

from ..._core.arrays import Array, Seed
from .checks import NonFiniteError
from .cores import allowed_cores, cpu_quota
from .threads import THREAD_LIMIT, thread_count

Value = TypeVar("Value")

_PASSED_ON = (NonFiniteError, ValueError, TypeError, MemoryError, KeyboardInterrupt)


class Ranks:
    """One process on its own."""

    rank, size = 0, 1
    distributed = False

    def gather(self, value: Value, topic: str) -> list[Value]:
        """Every rank's small ``value``. All ranks must ask about the same ``topic``."""
        return [value]

    def add(self, value: Any, image: Array | None = None) -> Any:
        """The sum of a small ``value`` over the ranks; ``image`` is summed in place."""
        return value

    def complete(self, vector: Array, edges: Sequence[int]) -> None:
        """Give every rank all of ``vector``, of which each has the part between two ``edges``."""

    def agree(self, **arguments: Any) -> None:
        """Raise on every rank unless all have the same ``arguments``."""

    def spans(self, lengths: Sequence[int]) -> tuple[list[slice], int]:
        """Where this rank's runs of these ``lengths`` lie among all ranks', and their total."""
        totals = self.gather(sum(lengths), "frames")
        edges = itertools.accumulate(lengths, initial=sum(totals[: self.rank]))
        return list(itertools.starmap(slice, itertools.pairwise(edges))), sum(totals)

    def generator(self, rng: Seed) -> np.random.Generator:
        """Random numbers that are the same on every rank: rank 0's."""
        return self.gather(np.random.default_rng(rng), "rng")[0]

    def together(self) -> AbstractContextManager[None]:
        """A stretch of work that ends on every rank if it raises on one."""
        return nullcontext()


class MPIRanks(Ranks):
    """The ranks of an MPI communicator.

    Every exchange begins with the same small all-gather. A rank that fails sends its error through
    that call, wherever the others have got to, so none of them is left waiting.
    """

    distributed = True

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self._agreed: BaseException | None = None
        host, cores = socket.gethostname(), allowed_cores()
        places = self.gather((host, cores), "cores")
        neighbours = [other for name, other in places if name == host]
        rivals = sum(bool(other & cores) for other in neighbours)
        share = min(len(cores) // rivals, cpu_quota() // len(neighbours))
        # One count for all, so that the replicated model is rounded alike everywhere.
        self._threads = max(1, min(self.gather(min(share, thread_count()), "threads")))

    def gather(self, value: Value, topic: str) -> list[Value]:
        topics, values = zip(*self._comm.allgather((topic, value)), strict=True)
        if "error" in topics:
            rank = topics.index("error")
            kind, text = values[rank]
            self._agreed = kind(f"On rank {rank}: {text}")
            raise self._agreed
        if len(set(topics)) > 1:
            self._agreed = RuntimeError(
                f"The ranks are out of step ({', '.join(topics)}). Every rank must make the "
                "same call with the same options, on the same kind of processor."
            )
            raise self._agreed
        return list(values)

    def add(self, value: Any, image: Array | None = None) -> Any:
        from mpi4py import MPI

        values = self.gather(value, "sum" if image is None else f"sum of {image.nbytes} bytes")
        if image is not None:
            self._comm.Allreduce(MPI.IN_PLACE, image, op=MPI.SUM)
        return sum(values)

    def complete(self, vector: Array, edges: Sequence[int]) -> None:
        from mpi4py import MPI

        self.gather(None, f"parts of {vector.nbytes} bytes")
        self._comm.Allgatherv(MPI.IN_PLACE, [vector, (np.diff(edges).tolist(), list(edges[:-1]))])

    def agree(self, **arguments: Any) -> None:
        mine = {name: _fingerprint(value) for name, value in arguments.items()}
        first, *others = self.gather(mine, "arguments")
        for rank, theirs in enumerate(others, 1):
            if names := [name for name in first | theirs if first.get(name) != theirs.get(name)]:
                self._agreed = ValueError(
                    f"The ranks are out of step: {' and '.join(names)} on rank {rank} differs from "
                    "rank 0. Only the operators and their data may differ between ranks."
                )
                raise self._agreed

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            with THREAD_LIMIT.holding(min(self._threads, thread_count())):
                yield
        except BaseException as error:
            if error is self._agreed:
                raise
            kind = next((kind for kind in _PASSED_ON if isinstance(error, kind)), None)
            report = (kind, str(error)) if kind else (RuntimeError, repr(error))
            self.gather(report, "error")
        else:
            self.gather(None, "end")


def _fingerprint(value: Any) -> Any:
    """Something small that is equal on two ranks if ``value`` is."""
    if isinstance(value, np.ndarray):
        return value.dtype.str, hashlib.blake2b(np.ascontiguousarray(value).data).digest()
    return [_fingerprint(item) for item in value] if isinstance(value, list | tuple) else value
