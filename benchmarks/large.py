"""Large images on one machine: time against the bare FFTs, and memory against the masks."""

import resource
import sys
import time
import tracemalloc

import numpy as np
import pylops
import scipy.fft
from report import run_parts, seconds, table

import pylops_pdmm as pp

PHOTONS, BACKGROUND, WEIGHT = 10, 0.1, 15.0


def coded_camera(size, count, seed=0):
    """Masks of random phases {1, i, -1, -i} and uint16 counts, made a frame at a time."""
    rng, x = np.random.default_rng(seed), pp.datasets.camera(size).astype(np.float32)
    scale = float(np.sqrt(PHOTONS / np.mean(x**2)))
    phases = np.array([1, 1j, -1, -1j], np.complex64)
    masks, y = (np.empty((count, size, size), kind) for kind in (np.complex64, np.uint16))
    for mask, frame in zip(masks, y, strict=True):
        mask[...] = phases[rng.integers(0, 4, x.shape, np.uint8)]
        single = scale * pp.MaskedFFT(mask[None], dtype="complex64")
        frame[...] = pp.simulate_counts(single, x, BACKGROUND, rng)[0]
    return masks, scale, y, x


def bare_ffts(stack):
    """Seconds for a forward and an inverse FFT of the stack: as usually called, and in place."""
    work = stack.copy()

    def pair(**options):
        scipy.fft.ifft2(scipy.fft.fft2(work, workers=-1, **options), workers=-1, **options)

    return seconds(pair), seconds(lambda: pair(overwrite_x=True))


def iteration_times(Op, y, between=lambda: None, niter=20, **options):
    solver = pp.PDMM(Op)
    x = solver.setup(y, np.full(Op.dims, 0.58), background=BACKGROUND, tol=0, **options)
    times = []
    for _ in range(niter):
        began = time.perf_counter()
        x = solver.step(x)
        times.append(time.perf_counter() - began)
        between()
    return times


def iteration():
    """An iteration at 1024 x 1024, 8 masks, complex64, against fft2 and ifft2 of the stack."""
    masks, scale, y, _ = coded_camera(1024, 8)
    Op, rows = scale * pp.MaskedFFT(masks, dtype="complex64"), []
    stock = pp.L1(WEIGHT, pylops.Gradient(Op.dims, kind="forward", dtype="float32"))
    for name, reg in (("none", None), ("TV", pp.TV(WEIGHT)), ("L1 of pylops.Gradient", stock)):
        bare, own = [], []
        iteration_times(Op, y, niter=4, reg=reg)  # Loads the compiled code.
        for _ in range(1 if reg is stock else 3):
            own += iteration_times(Op, y, lambda b=bare: b.append(bare_ffts(masks)), reg=reg)
        mean, (plain, in_place) = np.mean(own), np.mean(bare, axis=0)
        rows.append([name, 1e3 * mean, 1e3 * plain, mean / plain, mean / in_place])
    header = ["penalty", "iteration ms", "bare FFTs ms", "ratio", "ratio to in-place FFTs"]
    table("large_iteration", iteration.__doc__, header, rows)


def detector():
    """The same iteration with gain, offset, read noise and 2 x 2 binning, over one without."""
    masks, scale, y, x = coded_camera(1024, 8)
    Op = scale * pp.MaskedFFT(masks, dtype="complex64")
    camera = pp.Detector(2.5, 100, 3, response=pp.Binning(Op.dimsd, (1, 2, 2)))
    frames = pp.simulate_counts(Op, x, BACKGROUND, 0, detector=camera).round().astype(np.uint16)
    times = [
        [
            np.mean(iteration_times(Op, v, niter=10, detector=d))
            for v, d in ((y, None), (frames, camera))
        ]
        for _ in range(7)
    ]
    plain, behind = 1e3 * np.median(times, axis=0)
    table(
        "large_detector",
        detector.__doc__,
        ["plain ms", "detector ms", "ratio"],
        [[plain, behind, behind / plain]],
    )


def real():
    """An iteration for a real x behind binary masks: half-size transforms against full ones."""
    rows = []
    for size, nfft, count, dtype in ((128, 255, 21, "complex128"), (1024, 1024, 8, "complex64")):
        masks = np.random.default_rng(0).random((count, size, size)) < 0.5
        half, whole = (4 * pp.MaskedFFT(m, nfft, dtype=dtype) for m in (masks, masks + 0j))
        y = pp.simulate_counts(half, pp.datasets.camera(size), BACKGROUND, 0).astype(np.uint32)
        times = [
            [np.mean(iteration_times(Op, y, niter=6, constraint="real")) for Op in (half, whole)]
            for _ in range(5)
        ]
        first, second = 1e3 * np.median(times, axis=0)
        rows.append([f"{count} x {size} x {size}, {dtype}", first, second, first / second])
    table("large_real", real.__doc__, ["masks", "half ms", "full ms", "ratio"], rows)


def masks():
    """From 4 masks to 40 at 512 x 512: a default call's peak memory, and the time per iteration."""
    problems = [coded_camera(512, count) for count in (4, 40)]
    problems = [(scale * pp.MaskedFFT(m, dtype="complex64"), y) for m, scale, y, _ in problems]
    rows = []
    for name, reg in (("none", None), ("TV", pp.TV(WEIGHT))):
        peaks, predictions, times = [], [], [[], []]
        for Op, y in problems:
            solver = pp.PDMM(Op)
            pp.pdmm(Op, y, niter=3, background=BACKGROUND, reg=reg)  # Loads the compiled code.
            tracemalloc.start()
            solver.solve(y, niter=20, background=BACKGROUND, reg=reg)
            peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
            tracemalloc.stop()
            predictions.append(solver.memory_usage() / 2**20)
        for _ in range(5):
            for (Op, y), samples in zip(problems, times, strict=True):
                samples += iteration_times(Op, y, niter=8, reg=reg)
        growth = np.mean(times[1]) / np.mean(times[0])
        rows.append([name, *peaks, peaks[1] / peaks[0], predictions[1], growth])
    header = ["penalty", "MB, 4", "MB, 40", "growth", "predicted MB, 40", "growth of the time"]
    table("large_masks", masks.__doc__, header, rows)


def huge():
    """A default call at 4096 x 4096 with 8 masks, uint16 counts, complex64 and TV."""
    masks, scale, y, x = coded_camera(4096, 8)
    solver = pp.PDMM(scale * pp.MaskedFFT(masks, dtype="complex64"))
    result = solver.solve(y, background=BACKGROUND, reg=pp.TV(WEIGHT), progress=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    row = [solver.telapsed, result.iiter, result.passes, pp.nrmse(result.x, x), peak / 1e9]
    header = ["seconds", "iterations", "passes", "NRMSE", "process GB", "predicted GB", "end"]
    table("large_huge", huge.__doc__, header, [[*row, solver.memory_usage() / 1e9, result.message]])


if __name__ == "__main__":
    run_parts(
        {"iteration": iteration, "detector": detector, "real": real, "masks": masks, "huge": huge},
        __doc__,
    )
