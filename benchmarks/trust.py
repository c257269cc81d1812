"""The chosen weight, the error bound and the test of the fit, each against the truth."""

import warnings

import numpy as np
import scipy.ndimage
from report import run_parts, table

import pylops_pdmm as pp


def pictures(size=64):
    rows, columns = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    spokes = (np.sin(8 * np.arctan2(rows, columns)) > 0) & (np.hypot(rows, columns) < 0.9)
    clouds = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=rows.shape), 2.5)
    clouds = (clouds - clouds.min()) / np.ptp(clouds)
    return {"camera": pp.datasets.camera(size), "star": 0.2 + 0.8 * spokes, "clouds": clouds}


def weight():
    """TV("auto") against the best weight on a grid of quarter octaves, chosen with the truth."""
    cases = [(n, x, dose) for n, x in pictures().items() for dose in (0.25, 1.0, 10.0)]
    rows = []
    for name, image, dose in [*cases, ("camera, 128 x 128", pp.datasets.camera(), 1.0)]:
        Op, y, x, b = pp.datasets.masked_dft(image=image, photons=dose)
        chosen = pp.pdmm(Op, y, background=b, reg=pp.TV("auto"))
        single = pp.pdmm(Op, y, background=b, reg=pp.TV(chosen.weight))
        weights = chosen.weight * 2.0 ** np.arange(-1.5, 1.51, 0.25)
        fits = (pp.pdmm(Op, y, chosen.x, background=b, reg=pp.TV(w), tol=1e-4) for w in weights)
        errors, error = [pp.nrmse(fit.x, x) for fit in fits], pp.nrmse(chosen.x, x)
        best = weights[np.argmin(errors)]
        ratios = f"{error / min(errors):.3f}", chosen.passes / single.passes
        rows.append([name, dose, chosen.weight, best, 100 * error, *ratios])
    header = [
        "picture",
        "photons",
        "chosen",
        "best",
        "NRMSE %",
        "over the best",
        "passes, in solves",
    ]
    table("trust_weight", weight.__doc__, header, rows)


def bound(trials=50):
    """The error of a default call over the bound, and the bound from probes against the exact."""
    errors, bounds = [], []
    for seed in range(trials):
        Op, y, x, b = pp.datasets.random_matrix(1920, 64, entries="gaussian", photons=2, rng=seed)
        errors.append(pp.nrmse(pp.pdmm(Op, y, background=b).x, x) ** 2)
        bounds.append(pp.cramer_rao(Op, x, b).sum())
    rows = [["RMS error / bound, 1920 x 64, 2 photons", np.sqrt(np.mean(errors) / np.mean(bounds))]]
    Op, _, x, b = pp.datasets.masked_dft(24)
    exact = pp.cramer_rao(Op, x, b, method="exact")
    for accuracy in (0.1, 0.03):
        probed = pp.cramer_rao(Op, x, b, method="probes", accuracy=accuracy)
        spread = np.sqrt(np.mean((probed / exact - 1) ** 2))
        rows.append([f"RMS of probed / exact - 1, 24 x 24 camera, accuracy={accuracy}", spread])
    table("trust_bound", bound.__doc__, ["measure", "value"], rows)


def fit(trials=100, faults=10):
    """Share passed (%) by goodness_of_fit at level=0.9: 100 correct fits, 10 of each fault."""

    def passes(Op, y, b, x0=None):
        with warnings.catch_warnings(action="ignore"):
            x = pp.pdmm(Op, y, x0, 100, background=b, tol=1e-4).x
        return pp.goodness_of_fit(Op, x, y, b, level=0.9, draws=10).passed

    def matrix(dose, seed):
        Op, y, _, b = pp.datasets.random_matrix(
            1200, 10, entries="gaussian", photons=dose, background=dose / 10, rng=seed
        )
        return passes(Op, y, b)

    def image(dose, seed, spoil=lambda y, dose: y):
        Op, y, _, b = pp.datasets.masked_dft(12, 16, photons=dose, background=dose / 10, rng=seed)
        return passes(Op, spoil(y, dose), b)

    def hot(y, dose):
        y[3, 11, 9] += 10 + int(dose)
        return y

    def stuck(dose, seed):
        """Two halves of x, which a ninth of the measurements link, start with opposite signs."""
        A, x = np.random.default_rng(seed).normal(size=(9000, 6)), np.full(6, np.sqrt(dose / 3))
        A[:4000, :3] = A[4000:8000, 3:] = 0
        y = pp.simulate_counts(A, x, dose / 10, seed)
        return passes(A, y, dose / 10, x * [1, 1, 1, -1, -1, -1])

    cases = {
        "correct, matrix": (matrix, trials),
        "correct, image": (image, trials),
        "local minimum": (stuck, faults),
        "no fftshift": (lambda *a: image(*a, lambda y, _: np.fft.fftshift(y, (1, 2))), faults),
        "hot pixel": (lambda *a: image(*a, hot), faults),
    }
    rows = [
        [dose, *(100 * np.mean([run(dose, s) for s in range(n)]) for run, n in cases.values())]
        for dose in (0.1, 1.0, 100.0)
    ]
    table("trust_fit", fit.__doc__, ["photons", *cases], rows)


if __name__ == "__main__":
    run_parts({"weight": weight, "bound": bound, "fit": fit}, __doc__)
