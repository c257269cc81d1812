"""MPI: single-threaded ranks against one, on 1024 x 1024 with 16 masks in complex64."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
from large import BACKGROUND, coded_camera
from report import hardware, seconds, table

import pylops_pdmm as pp
from pylops_pdmm._engine.data import likelihood

MASKS, NITER = 16, 12


@contextmanager
def timed_sweeps():
    """The seconds that this rank spends on its own frames. All else is the same on any ranks."""
    times, sweep = [], likelihood.sweep_part

    def timed(*arguments):
        began = time.perf_counter()
        result = sweep(*arguments)
        times.append(time.perf_counter() - began)
        return result

    with mock.patch.object(likelihood, "sweep_part", timed):
        yield times


def one_rank(folder):
    import pylops_mpi
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    mine = slice(MASKS * comm.rank // comm.size, MASKS * (comm.rank + 1) // comm.size)
    masks, y = (np.load(folder / f"{name}.npy", mmap_mode="r")[mine] for name in ("masks", "y"))
    scale = np.load(folder / "scale.npy").item()
    Op = pylops_mpi.MPIVStack([scale * pp.MaskedFFT(masks, dtype="complex64")])
    counts = pylops_mpi.DistributedArray(
        Op.shape[0], local_shapes=comm.allgather((y.size,)), local_array=y.ravel()
    )
    image = np.zeros(masks[0].size, np.complex64)
    with pp.limit_threads(1):
        start = np.full(masks.shape[1:], 0.58)
        pp.pdmm(Op, counts, start, 4, background=BACKGROUND)  # Loads the compiled code.
        comm.Barrier()
        began = time.perf_counter()
        result = pp.pdmm(Op, counts, start, NITER, background=BACKGROUND)
        solved = time.perf_counter()
        solver = pp.PDMM(Op)
        x = solver.run(solver.setup(counts, start, background=BACKGROUND, tol=0), 6)
        with timed_sweeps() as sweeps:
            iteration = seconds(lambda: solver.run(x, 6 + NITER)) / NITER
        reducing = time.perf_counter()
        for _ in range(10):
            comm.Allreduce(MPI.IN_PLACE, image)
    if comm.rank == 0:
        reduction = (time.perf_counter() - reducing) / 10
        np.savez(
            folder / "result.npz",
            x=result.x,
            times=[solved - began, reduction, iteration, sum(sweeps) / NITER],
        )


def launch(count, folder):
    loopback = {"UCX_TLS": "self,sm", "UCX_NET_DEVICES": "lo", "FI_PROVIDER": "shm"}
    command = [Path(sys.executable).with_name("mpiexec"), "-launcher", "fork", "-iface", "lo"]
    command += ["-hosts", "127.0.0.1", "-n", str(count), sys.executable, __file__, folder]
    subprocess.run(command, env=os.environ | loopback, check=True, timeout=600)
    with np.load(folder / "result.npz") as file:
        return file["x"], file["times"]


def main():
    print(hardware())
    masks, scale, y, _ = coded_camera(1024, MASKS)
    Op = scale * pp.MaskedFFT(masks, dtype="complex64")
    serial = pp.pdmm(Op, y, np.full(Op.dims, 0.58), NITER, background=BACKGROUND).x
    runs = {1: [], 2: [], 3: []}
    with tempfile.TemporaryDirectory() as name:
        for label, array in (("masks", masks), ("y", y), ("scale", scale)):
            np.save(Path(name) / f"{label}.npy", array)
        for count in 5 * [1, 2] + [3]:
            runs[count].append(launch(count, Path(name)))
    times = {count: np.median([t for _, t in found], axis=0) for count, found in runs.items()}
    rows = []
    for count, (solve, reduction, iteration, own) in times.items():
        ratios = times[1][0] / solve, times[1][2] / iteration, 1 - own / iteration
        rows.append([count, solve, *ratios, 1e3 * reduction, pp.nrmse(runs[count][0][0], serial)])
    header = ["ranks", "seconds", "speed-up", "of an iteration", "share that does not shrink"]
    header += ["reduction ms", "NRMSE from serial"]
    table("ranks", __doc__, header, rows)


if __name__ == "__main__":
    one_rank(Path(sys.argv[1])) if sys.argv[1:] else main()
