"""The large image over MPI: mpiexec -n 2 python -m mpi4py large_mpi.py"""

import numpy as np
import pylops_mpi
from mpi4py import MPI

import pylops_pdmm as pp

comm = MPI.COMM_WORLD
x = pp.datasets.camera(1024)

# Each rank makes, or would load, only its own frames.
mine = range(8)[comm.rank :: comm.size]
masks = np.array([np.random.default_rng(frame).random(x.shape) < 0.5 for frame in mine])
local = 8 * pp.MaskedFFT(masks, dtype="complex64")
counts = pp.simulate_counts(local, x, background=0.1, rng=100 + comm.rank).astype(np.uint32)

Op = pylops_mpi.MPIVStack([local], dtype="complex64")
y = pylops_mpi.DistributedArray(
    Op.shape[0], local_shapes=comm.allgather((counts.size,)), local_array=counts.ravel()
)
result = pp.pdmm(Op, y, background=0.1, reg=pp.TV(10.0), constraint="real", tol=1e-4)
if comm.rank == 0:
    print(f"NRMSE {100 * pp.nrmse(result.x, x):.1f} % on {comm.size} ranks")
