"""The command under ``mpiexec``: each rank takes its share of the frames."""

import os
from typing import Any

import numpy as np

from .._backend.ranks import MPIRanks, Ranks
from .._ptychography.ptychography import Ptychography
from .._ptychography.scan import Scan

#: Where launchers put a process's rank and the number of ranks: MPICH and its kin, Open MPI, and
#: Slurm's srun.
_VARIABLES = [
    ("PMI_RANK", "PMI_SIZE"),
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
]


def launched_rank() -> tuple[int, int]:
    """This process's rank and the number of ranks, without starting MPI."""
    for names in _VARIABLES:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdigit() and size.isdigit():
            return int(rank), int(size)
    return 0, 1


def launched_ranks() -> Ranks:
    """The processes that were launched together."""
    if (size := launched_rank()[1]) == 1:
        return Ranks()
    try:
        import pylops_mpi  # noqa: F401
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ValueError(f'Several ranks need the extra "mpi", and an MPI: {error}') from None
    if MPI.COMM_WORLD.size != size:
        raise ValueError("mpiexec belongs to another MPI than mpi4py, so the ranks cannot meet.")
    return MPIRanks(MPI.COMM_WORLD)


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
