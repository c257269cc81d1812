"""Passes on operators that the package knows nothing about, and on wide scans.

Nothing here is timed, and only released names are used. So it also measures another checkout:
PYTHONPATH=../release python benchmarks/passes.py own
"""

import numpy as np
import operators
import scipy.fft
import scipy.ndimage
from report import run_parts, table
from rivals import Trace, run_solver

import pylops_pdmm as pp

SEEDS, BACKGROUND = range(3), 0.1


def problems(make, seeds=SEEDS):
    for rng in map(np.random.default_rng, seeds):
        Op, x = make(rng)
        yield Op, x, pp.simulate_counts(Op, x, BACKGROUND, rng)


def passes_to(cost, Op, y, x0):
    """Those of pdmm, its set-up included."""
    trace = run_solver(Trace(cost, 20), pp.PDMM, Op, y, x0, background=BACKGROUND, tol=0)
    return trace.arrival(cost)[1]


def own():
    """Passes from a constant to within 1 of the optimal cost, on three draws."""
    rows = []
    for make in (operators.holograms, operators.coded_sensor):
        counts = []
        for Op, x, y in problems(make):
            best = pp.pdmm(Op, y, x, 250, background=BACKGROUND, tol=0).cost[-1]
            counts.append(passes_to(best + 1, Op, y, np.ones_like(x)))
        rows.append([make.__name__, *counts])
    table("passes_own", own.__doc__, ["operator", *map(str, SEEDS)], rows)


def spectrograms():
    """Spectrograms of noise: the cost of a default call, above that of one from the truth."""
    rows = []
    for Op, x, y in problems(operators.spectrogram, range(6)):
        found, best = (pp.pdmm(Op, y, start, background=BACKGROUND) for start in (None, x))
        rows.append([found.cost[-1] - best.cost[-1], found.passes])
    table("passes_spectrograms", spectrograms.__doc__, ["above the optimum", "passes"], rows)


def error_within(found, truth, margin):
    """The NRMSE away from the edges, but for a factor, a phase ramp and a small move."""
    middle, spectrum = (slice(margin, -margin),) * 2, scipy.fft.fft2(found)
    truth = truth[middle]

    def after(move):
        part = scipy.fft.ifft2(scipy.ndimage.fourier_shift(spectrum, move))[middle]
        ratio = pp.remove_phase_ramp(part * truth.conj())
        part = abs(part) * np.exp(1j * np.angle(ratio * truth))
        return pp.nrmse(part * np.linalg.norm(truth) / np.linalg.norm(part), truth)

    move = np.zeros(2)
    for step in (1, 1, 1 / 2, 1 / 4):
        move = min(move + step * np.mgrid[-1:2, -1:2].reshape(2, -1).T, key=after)
    return after(move)


def wide_scan(size, radians, rng):
    """Frames of 32 x 32, six pixels apart, of a picture on a smooth body; and a rough probe."""
    picture = scipy.ndimage.gaussian_filter(pp.datasets.camera(size), 0.6)
    radii = np.hypot(*np.indices((size, size)) - size / 2) / (0.36 * size)
    body = radians * np.maximum(1 - radii**2, 0) ** 1.5
    x = (0.75 + 0.25 * picture.T) * np.exp(1j * (1.5 * picture - body))
    grid = np.mgrid[2 : size - 34 : 6, 2 : size - 34 : 6].reshape(2, -1).T
    positions = grid + rng.integers(-2, 3, grid.shape)
    squares = np.add.outer(*2 * [np.fft.fftfreq(32) ** 2])
    true, rough = (
        pp.Ptychography(np.fft.fftshift(np.fft.ifft2(lens)), positions, x.shape, True, "complex64")
        for lens in (1300 * (squares < 0.04) * np.exp(-1j * k * squares) for k in (110, 95))
    )
    return rough, x, pp.simulate_counts(true, x, rng=rng)


def scans():
    """Blind scans: the error after 45 iterations, and the first with an error below 0.04."""
    rows = []
    for size, radians in ((256, 20), (96, 0), (320, 0), (640, 0)):
        Op, x, y = wide_scan(size, radians, np.random.default_rng(0))
        seen = []
        result = pp.blind_pdmm(Op, y, niter=45, callback=lambda x, s=seen: s.append(x.copy()))
        errors = ((k, error_within(seen[k - 1].reshape(x.shape), x, 28)) for k in range(2, 46, 2))
        first = next((k for k, error in errors if error < 0.04), np.inf)
        rows.append([size, radians, error_within(result.x, x, 28), result.passes, first])
    table("passes_scans", scans.__doc__, ["side", "radians", "error", "passes", "first"], rows)


def objective():
    """LEDs through five radians of astigmatism and coma: errors from a clear and the true pupil."""
    x, shifts = operators.picture(128), 7.3 * np.mgrid[-4:5, -4:5].reshape(2, -1).T
    down, across = np.mgrid[-24:24, -24:24] / 12
    squares, rows = down**2 + across**2, []
    for rng in map(np.random.default_rng, SEEDS):
        terms = [across**2 - down**2, down * across, 0.3 * across * (3 * squares - 2)]
        pupil = 30 * (squares <= 1) * np.exp(5j * np.tensordot(rng.choice([-1, 1], 3), terms, 1))
        y = pp.simulate_counts(pp.FourierPtychography(pupil, shifts, x.shape), x, rng=rng)
        found, told = (
            error_within(pp.blind_pdmm(Op, y, niter=100).x, x, 16)
            for Op in (pp.FourierPtychography(p, shifts, x.shape) for p in (abs(pupil), pupil))
        )
        rows.append([found, told, found / told])
    table("passes_objective", objective.__doc__, ["clear", "true", "ratio"], rows)


if __name__ == "__main__":
    run_parts({f.__name__: f for f in (own, spectrograms, scans, objective)}, __doc__)
