"""Plain NumPy and SciPy versions of what the package computes, and small problems to try it on."""

import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.optimize
from scipy.special import xlogy

import pylops_pdmm as pp


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def gaussian_problem(rows=240, columns=12, photons=30.0, background=0.1, real=False, seed=0):
    rng = np.random.default_rng(seed)
    A, x = noise(rng, rows, columns), noise(rng, columns)
    A, x = (A.real.copy(), x.real.copy()) if real else (A, x)
    x *= np.sqrt(photons / np.mean(abs(A @ x) ** 2))
    return A, rng.poisson(abs(A @ x) ** 2 + background), x


def coded_problem(dims=(6, 5), count=8, photons=30.0, background=0.1, seed=0, **options):
    """Masks of uneven transmission, on a positive image with a step in it."""
    rng = np.random.default_rng(seed)
    masks = 1j ** rng.integers(0, 4, (count, *dims)) * rng.uniform(0.5, 1.5, (count, *dims))
    x = np.ones(dims)
    x[: dims[0] // 2] = 2
    x *= np.sqrt(photons / np.mean(x**2))
    Op = pp.MaskedFFT(masks, **options)
    return Op, pp.simulate_counts(Op, x, background, rng), x, masks


def dense(Op):
    columns = np.eye(Op.shape[1], dtype=Op.dtype)
    return np.stack([Op.matvec(column) for column in columns], axis=1)


def opaque(A):
    """A matrix that can only be applied."""
    return pylops.FunctionOperator(
        lambda x: A @ x, lambda u: A.conj().T @ u, *A.shape, dtype=A.dtype
    )


def differences(dims):
    """Forward differences along each axis, stacked: shape (axes, size, size)."""
    return np.stack(
        [dense(pylops.FirstDerivative(dims, axis=a, kind="forward")) for a in range(len(dims))]
    )


def cost(A, x, y, background=0.0):
    mean, y = abs(A @ np.ravel(x)) ** 2 + np.ravel(background), np.ravel(y)
    return np.sum(mean - y + xlogy(y, y) - xlogy(y, mean))


def penalty(T, x, corner=0.0):
    """The sum over the last axis of T x of its length along the first."""
    return np.sum(np.sqrt((abs(T @ np.ravel(x)) ** 2).sum(axis=0) + corner**2))


def optimum(A, y, x0, background, weight=0.0, T=None, bounds=None):
    """L-BFGS-B on an ever less rounded penalty. Real if x0 is. Returns x and its exact cost."""
    y, x0 = np.ravel(y), np.ravel(x0)
    T = np.zeros((1, 1, x0.size)) if T is None else T

    def objective(coordinates, corner):
        x = coordinates.view(x0.dtype)
        d, t = A @ x, T @ x
        lengths = np.sqrt((abs(t) ** 2).sum(axis=0) + corner**2)
        gradient = 2 * A.conj().T @ (d * (1 - y / (abs(d) ** 2 + background)))
        gradient = gradient + weight * np.einsum("alk,al->k", T.conj(), t / lengths)
        gradient = gradient if np.iscomplexobj(x) else gradient.real.copy()
        return cost(A, x, y, background) + weight * lengths.sum(), gradient.view(float)

    coordinates = x0.view(float)
    for corner in np.geomspace(1e-2, 1e-7, 6) if weight else [1.0]:
        coordinates = scipy.optimize.minimize(
            objective,
            coordinates,
            args=(corner,),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": 1500, "ftol": 1e-15, "gtol": 1e-10, "maxcor": 30},
        ).x
    x = coordinates.view(x0.dtype)
    return x, cost(A, x, y, background) + weight * penalty(T, x)


def never_rises(result):
    """A list of costs could fall by being wrong. So its end must also cover the misfit at x, which
    a pass of its own has measured."""
    photons, used = result._call.checksums["totals"][:2]
    misfit = 0 if np.any(result.refined.get("outliers")) else result.deviance * used / 2
    is_true = result.cost[-1] >= 0.999 * misfit - 1e-5 * photons
    return np.isfinite(result.cost).all() and (np.diff(result.cost) <= 0).all() and is_true


def propagator(size, distance):
    """Fresnel propagation from stock parts. ``distance`` is wavelength z / pixel**2."""
    F = pylops.signalprocessing.FFT2D((size, size), dtype="complex128")
    squares = np.add.outer(*[np.fft.fftfreq(size) ** 2] * 2)
    return F.H @ pylops.Diagonal(np.exp(-1j * np.pi * distance * squares), dtype="complex128") @ F


def led_array(fractional=False):
    """A round pupil, the shifts of 7 x 7 LEDs, and a smooth image of 48 x 48."""
    picture = scipy.ndimage.gaussian_filter(pp.datasets.camera(48), 1.0, mode="wrap")
    shifts = 4.0 * np.mgrid[-3:4, -3:4].reshape(2, -1).T * (1.07 if fractional else 1)
    pupil = 30.0 * (np.hypot(*np.mgrid[-8:8, -8:8]) < 6.5)
    return pupil, shifts, (0.5 + 0.5 * picture) * np.exp(0.5j * picture.T)


def measured(name):
    """The path of a file of measured data. The test is skipped if it is absent."""
    path = Path(__file__).parents[2] / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is absent")
    return path


def error_of_middle(found, truth, margin, reach=2):
    """The error away from the edges, with a factor, a phase ramp and a small move forgiven."""
    middle, spectrum = (slice(margin, -margin),) * 2, np.fft.fft2(found)
    truth = truth[middle]

    def at(move):
        part = np.fft.ifft2(scipy.ndimage.fourier_shift(spectrum, move))[middle]
        ratio = part * truth.conj()
        tilts = [np.angle(np.vdot(r[:-1], r[1:])) for r in (ratio, ratio.T)]
        part = part * np.exp(-1j * np.tensordot(tilts, np.indices(part.shape), 1))
        return pp.nrmse(part * np.linalg.norm(truth) / np.linalg.norm(part), truth)

    whole = min(np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T, key=at)
    return min(map(at, whole + np.mgrid[-3:4, -3:4].reshape(2, -1).T / 6))


def peak_memory(task, *arguments, **options):
    """The most bytes that a call holds, and its result.

    Loading a kernel or a module takes memory too, so a call that does so is made again.
    """
    while True:
        before = len(sys.modules), _loaded_kernels()
        tracemalloc.start()
        try:
            result = task(*arguments, **options)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        if before == (len(sys.modules), _loaded_kernels()):
            return peak, result


def _loaded_kernels():
    modules = [module for name, module in sys.modules.copy().items() if ".compiled." in name]
    return sum(
        len(getattr(m, "_versions", ())) for module in modules for m in vars(module).values()
    )
