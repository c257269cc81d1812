"""The command under ``mpiexec``: each rank takes its share of the frames."""

import os
from typing import Any

import numpy as np

from .._engine.machine.ranks import MPIRanks, Ranks
from .._instruments.ptychography.ptychography import Ptychography
from .._instruments.ptychography.scan import Scan

#: Where launchers put a process's rank and, if anywhere, the number of ranks: MPICH and its kin,
#: the same under -pmi-port, Open MPI, and PMIx.
_VARIABLES = [
    ("PMI_RANK", "PMI_SIZE"),
    ("PMI_ID", ""),
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMIX_RANK", ""),
]


def _is_a_shell_under_slurm() -> bool:
    """``srun --pty`` gives its variables to a shell, and starts no other rank of what is typed."""
    has_mpiexec = not {"MPI_LOCALNRANKS", "OMPI_COMM_WORLD_RANK", "PMI_PORT"}.isdisjoint(os.environ)
    return "SLURM_PTY_PORT" in os.environ and os.isatty(0) and not has_mpiexec


def launched_rank() -> tuple[int, int | None]:
    """This process's rank, and the number of ranks unless only MPI can tell."""
    for names in () if _is_a_shell_under_slurm() else _VARIABLES:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdigit():
            return int(rank), int(size) if size.isdigit() else None
    return 0, 1


def launched_ranks() -> Ranks:
    """The processes that were launched together."""
    rank, size = launched_rank()
    if size == 1:
        if int(os.environ.get("SLURM_PROCID") or 0) and "PMI_RANK" not in os.environ:
            raise ValueError("srun has started tasks that cannot meet. Give it --mpi=pmi2 or pmix.")
        return Ranks()
    try:
        import pylops_mpi  # noqa: F401
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if size is None and not rank:  # Any other rank will say so.
            return Ranks()
        raise ValueError(f'Several ranks need the extra "mpi", and an MPI: {error}') from None
    if MPI.COMM_WORLD.rank != rank or size not in (None, MPI.COMM_WORLD.size):
        raise ValueError("mpiexec belongs to another MPI than mpi4py, so the ranks cannot meet.")
    return MPIRanks(MPI.COMM_WORLD) if MPI.COMM_WORLD.size > 1 else Ranks()


def shared_out(Op: Ptychography, scan: Scan, ranks: Ranks) -> tuple[Any, Any, Any]:
    """The operator, the counts and ``valid``. With ranks, each holds its frames in memory."""
    if not ranks.distributed:
        return Op, scan.counts, scan.valid
    import pylops_mpi

    if (count := len(scan.counts)) < ranks.size:
        raise ValueError(f"There are {ranks.size} ranks for only {count} frames.")
    mine = slice(count * ranks.rank // ranks.size, count * (ranks.rank + 1) // ranks.size)

    def scattered(frames: Any) -> Any:
        local = np.asarray(frames[mine]).ravel()
        shapes = ranks.gather(local.shape, "shapes")
        return pylops_mpi.DistributedArray(
            sum(shape[0] for shape in shapes), local_array=local, local_shapes=shapes
        )

    blocks = Op._blocks
    own = blocks.with_settings({name: blocks.settings[name][mine] for name in blocks.per_frame})
    valid = scattered(scan.valid) if scan.valid.ndim == 3 else scan.valid
    return pylops_mpi.MPIVStack([Op._on(own)]), scattered(scan.counts), valid
