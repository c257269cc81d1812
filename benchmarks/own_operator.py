"""A default call on an operator of your own, beside what a few lines of SciPy do."""

import functools

import numpy as np
import operators
import scipy.optimize
import scipy.sparse.linalg
from report import run_parts, seconds, table
from rivals import Trace, blas_threads, run_lbfgsb, run_solver
from scipy.special import kl_div
from speed import race, settle

import pylops_pdmm as pp

BACKGROUND = 0.1


def with_scipy(Op, y):
    """A truncated spectral start, and L-BFGS-B at its defaults. Returns x and the passes."""
    counts, size, sweeps = y.ravel().astype(float), Op.shape[1], []

    def sweep(x, weigh):
        sweeps.append(None)
        field = Op.matvec(x.ravel())
        return field, Op.rmatvec(field * weigh(field))

    def objective(coordinates):
        field, image = sweep(coordinates.view(complex), lambda d: 1 - counts / means(d))
        return offset + np.sum((m := means(field)) - counts * np.log(m)), 2 * image.view(float)

    def means(field):
        return field.real**2 + field.imag**2 + BACKGROUND

    offset = kl_div(counts, 1).sum() - counts.size
    weights = 2 - counts.mean() / np.maximum(counts, counts.mean() / 2)
    weighted = scipy.sparse.linalg.LinearOperator(
        (size, size), lambda v: sweep(v, lambda _: weights)[1], dtype=complex
    )
    first = operators.noise(np.random.default_rng(0), size)
    start = scipy.sparse.linalg.eigs(weighted, 1, v0=first, ncv=12, tol=0.03)[1].ravel()
    start *= np.sqrt(counts.sum() - BACKGROUND * counts.size) / np.linalg.norm(Op.matvec(start))
    found = scipy.optimize.minimize(objective, start.view(float), method="L-BFGS-B", jac=True)
    return found.x.view(complex), 2 * len(sweeps) + 1


def best_seconds(task):
    """With the better of two settings of BLAS."""
    times = []
    for setting in ("all", "one"):
        settle()
        with blas_threads(setting):
            times += [seconds(task) for _ in range(3)]
    return min(times)


def whole_calls():
    """Whole calls without a start. Medians of three draws."""
    rows = []
    for make in (*operators.EASY, operators.small_matrix):
        draws = []
        for rng in map(np.random.default_rng, range(3)):
            Op, x = make(rng)
            y = pp.simulate_counts(Op, x, BACKGROUND, rng)
            ours = functools.partial(pp.pdmm, Op, y, background=BACKGROUND)
            theirs = functools.partial(with_scipy, Op, y)
            result, (found, passes) = ours(), theirs()
            errors = pp.nrmse(result.x.ravel(), x.ravel()) / pp.nrmse(found, x.ravel())
            time = best_seconds(ours) / best_seconds(theirs)
            draws.append([result.passes, passes, result.passes / passes, time, errors])
        rows.append([make.__name__, *np.median(draws, axis=0)])
    header = ["operator", "passes", "SciPy's", "ratio", "ratio of times", "ratio of errors"]
    table("own_operator", whole_calls.__doc__, header, rows)


def ill_posed():
    """With the TV that "auto" chooses, from a constant to near the optimum."""
    rows = []
    for make in (operators.blur, operators.radon):
        Op, x = make(rng := np.random.default_rng(0))
        y, x0 = pp.simulate_counts(Op, x, BACKGROUND, rng), np.ones_like(x)
        problem = {"Op": Op, "y": y, "x0": x0, "background": BACKGROUND}
        best = pp.pdmm(**problem, reg=pp.TV("auto"), tol=1e-8)
        ours = functools.partial(run_solver, kind=pp.PDMM, reg=pp.TV(best.weight), **problem)
        theirs = functools.partial(run_lbfgsb, weight=best.weight, **problem)
        settings = [{"corner": c, "threads": "one"} for c in (3e-4, 1e-3, 3e-3, 1e-2, 2e-2)]
        for gap in (10, 1):
            target = best.cost[-1] + gap
            results = race({"pdmm": (ours, [{}]), "L-BFGS-B": (theirs, settings)}, target, 5, 2)
            error = pp.nrmse(ours(Trace(target)).x.ravel(), x.ravel())
            (own, passes, _), (other, their_passes, _) = results.values()
            rows.append([make.__name__, gap, error, passes, their_passes, other / own])
    header = ["operator", "to within", "NRMSE", "passes", "L-BFGS-B's", "its time over ours"]
    table("own_ill_posed", ill_posed.__doc__, header, rows)


if __name__ == "__main__":
    run_parts({"calls": whole_calls, "ill_posed": ill_posed}, __doc__)
