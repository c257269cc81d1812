"""A volume from 90 dim holograms: in one step, in the usual two, and by SciPy.

The counts come from spheres whose projections are exact, on a grid twice as fine as the solver's.
The two steps are the CTF inverse for one material and filtered back-projection, each at the setting
that the truth shows to be best. L-BFGS-B minimises our cost, with the corner of TV rounded by the
better of two amounts. It races a second call of pdmm, and both are told the weight.

With --faults the axis is 3 pixels off, and the beam flickers by 5 %. The usual steps are then a
flux from the empty margins of each view, an axis from the first and the mirrored last view,
Paganin's filter or the CTF inverse, and back-projection. The run that is told has the true axis in
its projector, and the true exposures in its magnitude.
"""

import argparse
import functools
import resource
import time

import matplotlib.pyplot as plt
import numpy as np
import pylops
import scipy.fft
import scipy.optimize
import scipy.signal
import scipy.sparse
import scipy.special
from operators import rays
from report import save, table

import pylops_pdmm as pp

MATERIAL, PHOTONS, DISTANCE, ANGLES = -1 + 0.02j, 500, 30.0, 90
SETTINGS = [(damping, blur) for damping in (1e-3, 0.03, 0.3) for blur in (0.4, 0.7, 1.0)]


def spheres(size, rng):
    """Rows of centre, radius and change of density: a ball, with denser balls and voids in it."""
    found = [(0, 0, 0, 0.42, 1)]
    while len(found) < 25:
        centre, radius = rng.uniform(-0.3, 0.3, 3), rng.uniform(0.03, 0.08)
        gaps = [np.linalg.norm(centre - s[:3]) - s[3] - radius for s in found[1:]]
        if np.linalg.norm(centre) + radius < 0.4 and min(gaps, default=1) > 0:
            found.append((*centre, radius, rng.choice([-1, 1, 2])))
    return np.array(found) * [size, size, size, size, 2.5 / size]


def simulate(size, width, rng, offset=0.0, exposures=(1.0,) * ANGLES):
    """The volume, with its height along the last axis, and the counts as (angle, height, width)."""
    balls, axis = spheres(size, rng), np.arange(size) - (size - 1) / 2
    heights, across = (np.arange(2 * n) / 2 - n / 2 + 0.25 for n in (size, width))
    volume = np.zeros((size,) * 3, np.float32)
    for a, b, c, radius, density in balls:
        distances = np.sqrt(sum(np.ix_((axis - a) ** 2, (axis - b) ** 2, (axis - c) ** 2)))
        volume += density * np.clip(radius - distances + 0.5, 0, 1)
    fine, counts = pp.Fresnel((2 * size, 2 * width), DISTANCE, 1, 0.5), []
    for turn, exposure in zip(np.pi * np.arange(ANGLES) / ANGLES, exposures, strict=True):
        delay = 0.0
        for a, b, c, radius, density in balls:
            place = a * np.sin(turn) + b * np.cos(turn) + offset
            squares = np.add.outer((heights - c) ** 2, (across - place) ** 2)
            delay = delay + 2 * density * np.sqrt(np.maximum(radius**2 - squares, 0))
        mean = PHOTONS * exposure * abs(fine @ np.exp(1j * MATERIAL * delay)) ** 2
        counts.append(rng.poisson(mean.reshape(size, 2, width, 2).mean(axis=(1, 3))))
    return volume, np.array(counts, np.uint16)


def projector(size, width, offset=0):
    """Its axis lies a whole number of pixels towards higher columns."""
    moved = scipy.sparse.kron(scipy.sparse.eye(ANGLES), scipy.sparse.eye(width, k=-offset))
    matrix = scipy.sparse.csr_array(moved @ rays(size, ANGLES, width), dtype="f4")
    sums = pylops.MatrixMult(matrix, (size,), dtype="float32")
    turned = pylops.Transpose((ANGLES, width, size), (0, 2, 1), dtype="float32")
    return pylops.LinearOperator(turned @ sums, dims=(size,) * 3, dimsd=(ANGLES, size, width))


def two_steps(P, y, damping, blur):
    squares = np.add.outer(*(np.fft.fftfreq(n) ** 2 for n in y.shape[1:]))
    chirp = np.pi * DISTANCE * squares
    transfer = 2 * (MATERIAL.real * np.sin(chirp) - MATERIAL.imag * np.cos(chirp))
    inverse = transfer / (transfer**2 + damping * np.minimum(chirp, 1) ** 2)
    smooth = np.exp(-2 * (np.pi * blur) ** 2 * squares)
    delays = scipy.fft.ifft2(scipy.fft.fft2(y / np.float32(PHOTONS) - 1) * inverse * smooth).real
    return back_projected(P, delays)


def paganin(P, y, strength):
    """The filter for one material. At a ``strength`` of one, delta over beta is the true one."""
    squares = np.add.outer(*(np.fft.fftfreq(n) ** 2 for n in y.shape[1:]))
    ratio = strength * abs(MATERIAL.real) / MATERIAL.imag
    contact = scipy.fft.ifft2(
        scipy.fft.fft2(y / PHOTONS) / (1 + np.pi * DISTANCE * ratio * squares)
    )
    return back_projected(P, -ratio / 2 * np.log(contact.real))


def back_projected(P, delays):
    width = delays.shape[2]
    length = 2 * width
    lags = np.fft.fftfreq(length, 1 / length)
    ramp = np.fft.rfft(
        np.where(lags % 2, -1 / (np.pi * lags + (lags == 0)) ** 2, 0.25 * (lags == 0))
    )
    filtered = scipy.fft.irfft(scipy.fft.rfft(delays, length) * ramp)[..., :width]
    return np.maximum(P.H @ filtered.astype("f4") * (np.pi / ANGLES), 0)


def scipys_passes(Op, P, y, weight, corner, target, most):
    """The passes after which L-BFGS-B has come down to ``target``, or else ``most``; and its c."""
    seen = {"passes": 0, "cost": np.inf}

    def objective(vector):
        c = vector.astype("f4").reshape(P.dims)
        x = np.exp(np.complex64(1j * MATERIAL) * (P @ c))
        field = (Op @ x)[0]
        mean = abs(field) ** 2
        exact = rounded = scipy.special.kl_div(y, mean).sum(dtype=float)
        back = Op.H @ (field * (1 - y / mean))[None]
        gradient = 2 * (P.H @ (np.complex64(1j * MATERIAL) * x * back.conj()).real)
        for axis in range(3):
            steps = np.diff(c, axis=axis)
            size = abs(steps)
            exact += weight * size.sum(dtype=float)
            rounded += weight * (size + np.maximum(corner - size, 0) ** 2 / (2 * corner)).sum(
                dtype=float
            )
            gradient -= weight * np.diff(steps / np.maximum(size, corner), 1, axis, 0, 0)
        seen.update(passes=seen["passes"] + 2, cost=exact)
        return rounded, gradient.ravel().astype(float)

    def stop(_):
        if seen["cost"] <= target or seen["passes"] >= most:
            raise StopIteration

    options = {"maxiter": most, "ftol": 0, "gtol": 0, "maxcor": 5}
    found = scipy.optimize.minimize(
        objective, np.zeros(P.shape[1]), jac=True, method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(0, np.inf), callback=stop, options=options,
    )  # fmt: skip
    return seen["passes"], seen["cost"], found.x.reshape(P.dims)


def levelled_and_centred(y):
    """Each view at the flux of its empty margins, and moved by the axis that a mirror shows."""
    margin = y.shape[2] // 12
    y = y * (PHOTONS / y[..., np.r_[:margin, -margin:0]].mean(axis=(1, 2), keepdims=True))
    sums = scipy.signal.fftconvolve(y[0] - PHOTONS, y[-1] - PHOTONS, axes=1).sum(axis=0)
    peak = sums.argmax()
    below, at, above = sums[peak - 1 : peak + 2]
    axis = (peak + (below - above) / (2 * (below - 2 * at + above)) - (y.shape[2] - 1)) / 2
    ramp = np.exp(2j * np.pi * axis * np.fft.rfftfreq(y.shape[2]))
    return scipy.fft.irfft(scipy.fft.rfft(y) * ramp, y.shape[2]), axis


def timed(task):
    began = time.perf_counter()
    return task(), time.perf_counter() - began


def with_faults(size, width):
    rng, offset = np.random.default_rng(0), 3
    exposures = 1 + 0.05 * rng.normal(size=ANGLES)
    truth, y = simulate(size, width, rng, offset, exposures)
    P, rows = projector(size, width), []
    Op = PHOTONS**0.5 * pp.Fresnel(y.shape, DISTANCE, 1, 1, dtype="complex64")

    def error(c):
        return np.linalg.norm(c - truth) / np.linalg.norm(truth)

    flux = np.broadcast_to(np.sqrt(exposures)[:, None, None], y.shape)
    for name, options in {
        'pdmm, refine="auto"': {"phase": MATERIAL * P, "refine": "auto"},
        "pdmm, told": {"phase": MATERIAL * projector(size, width, offset), "magnitude": flux},
    }.items():
        solve = functools.partial(pp.pdmm, Op, y, constraint="nonnegative", reg=pp.TV("auto"))
        result, seconds = timed(functools.partial(solve, **options))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        axis = result.refined.get("axis", offset)
        rows.append([name, seconds, result.passes, axis, error(result.refined["phase"]), peak])
        print(rows[-1], result.weight, result.iiter, result.message, flush=True)
    (level, axis), seconds = timed(lambda: levelled_and_centred(y))
    for name, steps, settings in (
        ("Paganin", paganin, [(strength,) for strength in (0.25, 0.5, 0.7, 1, 1.4, 2)]),
        ("CTF", two_steps, SETTINGS),
    ):
        tried = (timed(functools.partial(steps, P, level, *setting)) for setting in settings)
        best, more = min((error(c), more) for c, more in tried)
        rows.append([f"{name}, then back-projection", seconds + more, "", axis, best, ""])
    header = ["method", "seconds", "passes", "axis", "error", "peak GB"]
    table("tomography_faults", "The same with an axis that is off, and flicker.", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--iterations", type=int, default=30)
    parser.add_argument("--faults", action="store_true")
    arguments = parser.parse_args()
    size, width = arguments.size, 3 * arguments.size // 2
    if arguments.faults:
        return with_faults(size, width)
    truth, y = simulate(size, width, np.random.default_rng(0))
    P, Op = (
        projector(size, width),
        PHOTONS**0.5 * pp.Fresnel(y.shape, DISTANCE, 1, 1, dtype="complex64"),
    )

    def error(c):
        return np.linalg.norm(c - truth) / np.linalg.norm(truth)

    options = {"phase": MATERIAL * P, "constraint": "nonnegative", "niter": arguments.iterations}
    result, seconds = timed(lambda: pp.pdmm(Op, y, reg=pp.TV("auto"), **options))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    c, target = result.refined["phase"], 1.02 * result.cost[-1]
    rows = [['pdmm, TV("auto")', seconds, result.passes, result.cost[-1], error(c), peak]]
    print(rows[-1], result.weight, result.message, flush=True)
    best = min(SETTINGS, key=lambda setting: error(two_steps(P, y, *setting)))
    usual, seconds = timed(lambda: two_steps(P, y, *best))
    rows.append(["CTF, then back-projection", seconds, "", "", error(usual), ""])

    def race():
        solver = pp.PDMM(Op)
        x = solver.setup(y, reg=pp.TV(result.weight), **options)
        while solver.cost[-1] > target and solver.passes < result.passes:
            x = solver.step(x)
        return solver.passes, solver.cost[-1], solver.finalize().refined["phase"]

    (passes, cost, found), seconds = timed(race)
    rows.append(["pdmm, to within 2 % of that cost", seconds, passes, cost, error(found), ""])
    for corner in np.array([0.01, 0.02]) * truth.max() / 3:
        rival = functools.partial(
            scipys_passes, Op, P, y, result.weight, corner, target, 3 * passes
        )
        (count, cost, found), seconds = timed(rival)
        rows.append([f"L-BFGS-B, corner {corner:.2g}", seconds, count, cost, error(found), ""])
    header = ["method", "seconds", "passes", "cost", "error", "peak GB"]
    table("tomography", __doc__.splitlines()[0], header, rows)
    figure, axes = plt.subplots(1, 3, figsize=(12, 4.3), layout="constrained")
    for ax, (title, volume) in zip(
        axes, {"Truth": truth, "Two steps": usual, "One step": c}.items(), strict=True
    ):
        ax.imshow(volume[..., size // 2], cmap="gray", vmin=0, vmax=truth.max())
        ax.set(title=title, xticks=[], yticks=[])
    save(figure, "tomography")


if __name__ == "__main__":
    main()
