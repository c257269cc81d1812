"""What each rank runs for test_mpi.py. Rank 0 saves every rank's outcome of every case."""

import os
import pickle
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pylops
import pylops_mpi
import pyproximal
import scipy.ndimage
from mpi4py import MPI
from pylops.optimization.callback import Callbacks
from reference import coded_problem, gaussian_problem, led_array, opaque
from simulators import FarField, Tomogram, beam, cells

import pylops_pdmm as pp
from pylops_pdmm._core import vectors
from pylops_pdmm._engine.machine.threads import thread_count
from pylops_pdmm._instruments.ptychography import models as instruments
from pylops_pdmm._solvers.calibration import background

comm = MPI.COMM_WORLD
rank, size = comm.rank, comm.size


def share(count):
    """Unequal shares: rank 0 has the least."""
    edges = np.round(count * (np.arange(size + 1) / size) ** 1.5).astype(int)
    return slice(edges[rank], edges[rank + 1])


def scattered(local):
    shapes = comm.allgather((local.size,))
    total = sum(shape[0] for shape in shapes)
    array = pylops_mpi.DistributedArray(total, local_shapes=shapes, dtype=local.dtype)
    array[:] = local.ravel()
    return array


Op, y, x, masks = coded_problem((12, 10), 9, photons=5)
mine = share(9)
stack, counts = pylops_mpi.MPIVStack([pp.MaskedFFT(masks[mine])]), scattered(y[mine])


def both(solve, serial, distributed, **options):
    return solve(*serial, **options).x, solve(*distributed, **options).x


def plain():
    return both(pp.pdmm, (Op, y), (stack, counts), background=0.1)


def several_operators_with_tv_and_scattered_masks():
    level, valid = np.linspace(0.05, 0.2, y.size).reshape(y.shape), y != 3
    parts = pylops_mpi.MPIVStack([pp.MaskedFFT(mask[None]) for mask in masks[mine]])
    options = {"reg": pp.TV(1.0), "constraint": "nonnegative"}
    local = {"background": scattered(level[mine]), "valid": scattered(valid[mine])}
    serial = pp.pdmm(Op, y, background=level, valid=valid, **options)
    return serial.x, pp.pdmm(parts, counts, rng=None, **local, **options).x


def matrices_and_a_spectral_start():
    A, y, _ = gaussian_problem()
    rows = A[share(240)]
    parts = pylops_mpi.MPIVStack([opaque(rows) if rank else pylops.MatrixMult(rows, dtype=complex)])
    return both(pp.pdmm, (A, y), (parts, scattered(y[share(240)])), reg=pp.L1(1.0))


def blind(**options):
    rng = np.random.default_rng(0)
    positions = np.mgrid[:12:2, :12:2].reshape(2, -1).T + rng.uniform(0, 1, (36, 2))
    probe, image = 9 * np.exp(6j * rng.random((8, 8))), np.exp(0.3j * rng.normal(size=(19, 19)))
    y = pp.simulate_counts(pp.Ptychography(probe, positions, (19, 19)), image, rng=0)
    whole, local = (
        pp.Ptychography(probe + 1, positions[part], (19, 19)) for part in (slice(None), share(36))
    )
    distributed = pylops_mpi.MPIVStack([local]), scattered(y[share(36)])
    return both(pp.blind_pdmm, (whole, y), distributed, niter=15, **{"background": 0.1} | options)


def blind_with_everything():
    # A background's first guess and its correction depend on how the frames are shared out.
    with (
        mock.patch.multiple(background, _QUANTILE=0, _LEAST_SHARE=0.05),
        mock.patch.multiple(instruments, ABSORBING=np.inf),
    ):
        return blind(modes=2, background="pattern", refine=("positions", "brightness"))


def faulty_scan():
    """Frames that flicker, walk over the detector, and hold one glitch."""
    scan, steps = FarField(), (np.arange(24) - 12) / 24
    tilts = (scan.positions - 23) / 20
    mean = scan.mean(
        [scan.probe * np.exp(2j * np.pi * np.add.outer(*np.outer(t, steps))) for t in tilts]
    )
    mean *= scan.rng.uniform(0.9, 1.1, (100, 1, 1))
    mean[71] = 2 * mean[5, ::-1]
    y, part = scan.rng.poisson(mean), share(100)
    local = pp.Ptychography(beam(19), scan.positions[part], (70, 70), fftshift=True)
    return (scan.operator(), y), (pylops_mpi.MPIVStack([local]), scattered(y[part]))


def calibrated_scan():
    names = "centres", "variation", "outliers", "brightness"
    return both(pp.blind_pdmm, *faulty_scan(), niter=14, refine=names)


def automatic_calibration():
    return both(pp.blind_pdmm, *faulty_scan(), niter=17, refine="auto", oversampling=1)


def thick():
    return blind(slices=pp.Fresnel((8, 8), [2, 2], 1, 1), refine=("positions", "distances"))


def similar_patches():
    # The pilot's weight depends on how the photons are dealt, so there is no serial twin.
    result = pp.pdmm(stack, counts, background=0.1, reg=pp.NonLocal())
    return result.x, pp.nrmse(result.x, x) / pp.nrmse(pp.pdmm(Op, y, background=0.1).x, x)


def denoised_with_known_values():
    reg = pp.Denoiser(lambda image, sigma: scipy.ndimage.gaussian_filter(image, 0.5), 1.0)
    known = np.where(np.eye(12, 10), x, np.nan)
    return both(pp.pdmm, (Op, y), (stack, counts), background=0.1, reg=reg, known=known)


def few_phases():
    return both(
        pp.pdmm, (Op, y), (stack, counts), background=0.1, magnitude=x, phase=pp.Zernike(x, 6)
    )


def tomogram():
    views = Tomogram(distances=(8, 12, 16, 20, 24, 28), views=12, photons=100)
    y, own = views.counts(2, np.linspace(1.1, 0.9, 12)), share(6)
    y[4, 3, 0, 7] += 2000
    parts = pylops_mpi.MPIVStack([10 * pp.Fresnel(views.shape, views.distances[own], 1, 1)])
    results = views.solve(y, refine="auto"), views.solve(scattered(y[own]), parts, refine="auto")
    assert {"axis", "exposures", "outliers"} <= results[1].refined.keys()
    return [result.x for result in results]


def shared_vectors():
    with mock.patch.multiple(vectors, CHUNK=16):
        return [
            np.r_[pair[0].ravel(), pair[1].ravel()]
            for pair in zip(
                blind(), both(pp.pdmm, (Op, y, x), (stack, counts, x), background=0.1), strict=True
            )
        ]


def oversampled():
    return blind(oversampling=2)


def calibrated_holograms():
    distances = np.array([9.0, 14, 20, 27])
    y = pp.simulate_counts(90 * pp.Fresnel((48, 48), distances, 1, 1), cells(), rng=0)
    part = slice(4 * rank // size, 4 * (rank + 1) // size)
    whole, local = (99 * pp.Fresnel((48, 48), 1.1 * z, 1, 1) for z in (distances, distances[part]))
    options = {"magnitude": 1, "refine": ("distances", "positions", "brightness")}
    return both(pp.pdmm, (whole, y), (pylops_mpi.MPIVStack([local]), scattered(y[part])), **options)


def checkpoint_of_one_process():
    """A run that one process began, the ranks went on with, and one process ended."""
    (serial, distributed), path = faulty_scan(), Path(sys.argv[1]).with_name("run.h5")
    options = {"refine": ("centres", "positions"), "modes": 2}
    own = path.with_name(f"serial{rank}.h5")
    for niter in (7, 11):
        expected = pp.blind_pdmm(*serial, niter=niter, checkpoint=own, **options)
    if rank == 0:
        pp.blind_pdmm(*serial, niter=7, checkpoint=path, **options)
    comm.Barrier()
    pp.blind_pdmm(*distributed, niter=11, checkpoint=path, **options)
    comm.Barrier()
    found = pp.load(path)
    return expected.Op @ expected.x, found.Op @ found.x


def statistics():
    result = pp.pdmm(
        stack, counts, background=0.1, reg=pp.TV("auto"), show=rank == 0, progress=True
    )
    fit = pp.goodness_of_fit(stack, result.x, counts, 0.1, draws=0)
    serial = pp.goodness_of_fit(Op, result.x, y, 0.1, draws=0)
    return result.weight, pp.nrmse(result.x, x), fit.frame_scores, serial.frame_scores


def threads():
    seen = []
    pp.pdmm(stack, counts, niter=1, callback=lambda _: seen.append(thread_count()))
    return seen[0], os.cpu_count()


def stop_on_one_rank():
    class Stopper(Callbacks):
        def on_step_end(self, solver, x):
            self.stop = rank == 1 and solver.iiter == 2

    result = pp.PDMM(stack, [Stopper()]).solve(counts, np.ones(120))
    return result.iiter, result.message


def negative_count():
    return pp.pdmm(stack, scattered(y[mine] - 99 * (rank == 1)))


def wrong_split():
    return pp.pdmm(stack, pylops_mpi.DistributedArray.to_dist(y.ravel()))


def bad_start():
    return pp.pdmm(stack, counts, np.ones(7 if rank == 1 else 120))


def bad_option():
    return pp.pdmm(stack, counts, tol=-rank)


def empty_rank():
    rows = np.ones((0 if rank == 1 else 4, 3))
    return pp.pdmm(pylops_mpi.MPIVStack([pylops.MatrixMult(rows)]), scattered(rows[:, 0]))


def no_operator():
    parts = [] if rank == 1 else [pylops.MatrixMult(np.ones((4, 3)))]
    return pp.pdmm(pylops_mpi.MPIVStack(parts, dtype=float), scattered(np.ones(4 * len(parts))))


def callback_raises():
    return pp.pdmm(stack, counts, callback=lambda _: 1 / (rank - 1))


def different_calls():
    return pp.pdmm(stack, counts, np.ones(120), niter=2 + rank)


def different_scans():
    scan = pp.Ptychography(np.ones((4, 4)), [(3 * rank, 0), (3 * rank + 1, 1)])
    return pp.pdmm(pylops_mpi.MPIVStack([scan]), scattered(np.ones(32)))


def different_start():
    return pp.pdmm(stack, counts, np.full(120, 1.0 + (rank == 1)))


def start_on_one_rank():
    return pp.pdmm(stack, counts, np.ones(120) if rank == 1 else None)


def different_weight():
    return pp.pdmm(stack, counts, reg=pp.TV(1.0 + (rank == 1)))


def different_set():
    return pp.pdmm(stack, counts, reg=pyproximal.Box(0, 50 + rank), constraint="real")


def different_support():
    return pp.pdmm(stack, counts, support=np.arange(120) != rank)


def different_tol():
    return pp.pdmm(stack, counts, tol=1e-3 / (1 + rank))


def different_estimate():
    return pp.goodness_of_fit(stack, x + rank, counts)


def scattered_start():
    return pp.pdmm(stack, counts, pylops_mpi.DistributedArray.to_dist(x.ravel()))


def scattered_along_rows():
    even = pylops_mpi.MPIVStack([pp.MaskedFFT(masks[: 6 // size])])
    return pp.pdmm(even, pylops_mpi.DistributedArray.to_dist(y[:6], axis=1))


def broadcast_start():
    start = pylops_mpi.DistributedArray.to_dist(x.ravel(), partition=pylops_mpi.Partition.BROADCAST)
    return pp.pdmm(Op, y, x.ravel()).x, pp.pdmm(stack, counts, start).x


def reflections():
    A, y, x = gaussian_problem(80, 32, 1e4, 0.0, seed=1)
    parts = pylops_mpi.MPIVStack([pylops.MatrixMult(A[share(80)], dtype=complex)])
    return pp.pdmm(A, y, x).x, pp.pdmm(parts, scattered(y[share(80)])).x


def columns():
    A, X = gaussian_problem(60, 8)[0], 9 * np.exp(1j * np.arange(40).reshape(8, 5) ** 2)
    Y = pp.simulate_counts(A, X, rng=0)
    parts = pylops_mpi.MPIVStack([pylops.MatrixMult(A[share(60)], (5,), dtype=complex)])
    return abs(pp.pdmm(A, Y).x), abs(pp.pdmm(parts, scattered(Y[share(60)])).x)


def detector_and_magnitude():
    gain, results = np.linspace(1, 2, 9 * 30).reshape(9, 6, 5), []
    whole = pp.Detector(gain, 5, 1, response=pp.Binning(y.shape, (1, 2, 2)))
    local = pp.Detector(scattered(gain[mine]), 5, 1, response=pp.Binning(y[mine].shape, (1, 2, 2)))
    frames = pp.simulate_counts(Op, 9 * x, rng=0, detector=whole)
    for A, data, detector in ((Op, frames, whole), (stack, scattered(frames[mine]), local)):
        results.append(pp.pdmm(A, data, 9 * x, detector=detector, magnitude=9 * x).x)
    return results


def sample_with_tikhonov():
    options = {"magnitude": x, "phase": 1, "reg": pp.L2(2.0), "constraint": "nonnegative"}
    return both(pp.pdmm, (Op, y), (stack, counts), background=0.1, **options)


def pattern():
    return both(
        pp.pdmm, (Op, y + 2, x), (stack, scattered(y[mine] + 2), x), background="pattern", niter=30
    )


def level():
    bright = pp.simulate_counts(Op, 4 * x, 30.0, rng=0)
    return pp.pdmm(stack, scattered(bright[mine]), background="auto").background


def holograms():
    image, distances = np.exp(0.5j * pp.datasets.camera(24)), np.array([2, 5, 9, 14, 20])
    whole, local = (40 * pp.Fresnel((24, 24), z, 1, 1) for z in (distances, distances[rank::size]))
    y = pp.simulate_counts(whole, image, rng=0)
    return both(pp.pdmm, (whole, y), (pylops_mpi.MPIVStack([local]), scattered(y[rank::size])))


def fourier_ptychography():
    pupil, shifts, image = led_array(fractional=True)
    whole, local = (pp.FourierPtychography(pupil, s, (48, 48)) for s in (shifts, shifts[share(49)]))
    y = pp.simulate_counts(whole, image, rng=0)
    distributed = pylops_mpi.MPIVStack([local]), scattered(y[share(49)])
    return both(pp.blind_pdmm, (whole, y), distributed, niter=8)


def simulated():
    return pp.simulate_counts(Op, x, 0.1, 5).ravel(), pp.simulate_counts(stack, x, 0.1, 5).asarray()


def baseline():
    return pp.admm(stack, counts)


def double_loop():
    return pp.pdmm(stack, counts, accelerate=False)


if __name__ == "__main__":
    pp.use_engine(os.environ["ENGINE"])
    outcomes = {}
    for name in sys.argv[2:]:
        try:
            outcome = globals()[name]()
        except Exception as error:
            outcome = f"{type(error).__name__}: {error}"
        outcomes[name] = comm.gather(outcome)
    if rank == 0:
        with open(sys.argv[1], "wb") as file:
            pickle.dump(outcomes, file)
