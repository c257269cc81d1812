"""Time from the same start to the same cost, set-up included, with each rival at its best."""

import functools
import itertools
import time

import numpy as np
from operators import opaque
from report import run_parts, seconds, table
from rivals import Trace, blas_threads, run_lbfgsb, run_solvephase, run_solver, stock_masked_fft

import pylops_pdmm as pp

THREADS = ("all", "numpy", "one")


def race(entries, target, rounds, patience):
    """Median seconds and passes of each entry's best setting.

    Every setting runs first to choose the best. The winners then take turns, so that a slow spell
    of the machine falls on all alike.
    """
    winners = {}
    for name, (run, settings) in entries.items():
        times = [np.inf] * len(settings)
        for _ in range(2 if len(settings) > 1 else 1):
            for i, setting in enumerate(settings):
                settle()
                trace = run(Trace(target, min(patience, 1.5 * min(times))), **setting)
                times[i] = min(times[i], trace.arrival(target)[0])
            if min(times) > 1:  # Noise cannot turn so slow an entry into a threat.
                break
        winners[name] = settings[np.argmin(times)] if min(times) < np.inf else None
    samples = {name: [] for name in entries}
    for _ in range(rounds):
        for name, (run, _) in entries.items():
            arrival = (np.inf, np.inf)
            if winners[name] is not None:
                arrival = run(Trace(target, 2 * patience), **winners[name]).arrival(target)
            samples[name].append(arrival)
            settle()
    return {name: (*np.median(samples[name], axis=0), winners[name]) for name in entries}


def settle():
    """Let idle BLAS threads stop spinning, so that they do not slow the next solver."""
    until = time.perf_counter() + 0.15
    while time.perf_counter() < until:
        pass


def describe(setting):
    return ", ".join(f"{key}={value}" for key, value in (setting or {}).items())


def own_entries(Op, y, x0, **options):
    def entry(kind, *settings, **fixed):
        run = functools.partial(run_solver, kind=kind, Op=Op, y=y, x0=x0, **fixed, **options)
        return run, list(settings) or [{}]

    corners = [{"corner": c} for c in (0.005, 0.008, 0.012)] if "reg" in options else []
    updates = [{"cg_steps": 1}, {"cg_steps": 3}]
    if "reg" not in options:
        updates += [{"update": "direct"}, {"update": "direct", "curvature": "maximum"}]
        updates += [{"cg_steps": 1, "gram": "cholesky"}]
    entries = {
        "pdmm": entry(pp.PDMM),
        "pdmm as published": entry(pp.PDMM, accelerate=False),
        "wirtinger_flow": entry(pp.WirtingerFlow, *corners),
        "admm": entry(pp.ADMM, *({"rho": rho} for rho in (8, 16, 32))),
    }
    if options["background"]:
        entries["quadratic_mm"] = entry(pp.QuadraticMM, *updates)
    return entries


def dense(seeds=3):
    """4000 x 300 at 3 photons, from the paper's start to within 0.01 of the optimum."""
    rows, errors = [], []
    for kind, b in (("uniform", 0.1), ("uniform", 0.0), ("gaussian", 0.1), ("gaussian", 0.0)):
        races, outside = [], []
        for seed in range(seeds):
            Op, y, x, _ = pp.datasets.random_matrix(
                4000, 300, entries=kind, photons=3, background=b, rng=seed
            )
            x0 = pp.spectral_init(Op, y, b)
            best = pp.pdmm(Op, y, x0, background=b, tol=0)
            entries = own_entries(Op, y, x0, background=b)
            lbfgsb = functools.partial(run_lbfgsb, Op=Op, y=y, x0=x0, background=b)
            entries["L-BFGS-B"] = (
                lbfgsb,
                [{"threads": t, "single": s} for t in THREADS for s in (False, True)],
            )
            races.append(race(entries, best.cost[-1] + 0.01, rounds=5, patience=3))
            outside.append(against_solvephase(Op, y, x, x0, b))
        for name in races[0]:
            times, passes = np.array([result[name][:2] for result in races]).T
            ratios = times / [result["pdmm"][0] for result in races]
            middle = [np.median(values) for values in (1e3 * times, passes, ratios)]
            rows.append([kind, b, name, *middle, ratios.min(), describe(races[0][name][2])])
        errors.append([kind, b, *np.median(outside, axis=0)])
    header = ["entries", "b", "solver", "ms", "passes", "ratio", "least ratio", "best setting"]
    table("speed_dense", f"{dense.__doc__} Medians of {seeds} problems.", header, rows)
    header = ["entries", "b", "pdmm ms", "pdmm NRMSE", "solvephase ms", "solvephase NRMSE"]
    table("speed_solvephase", "Each to its own convergence, from the same start.", header, errors)


def against_solvephase(Op, y, x, x0, b):
    ours = functools.partial(pp.pdmm, Op, y, x0, background=b)
    theirs = functools.partial(run_solvephase, Op.A, y, b, x0)
    times = []
    for setting in ("all", "one"):
        with blas_threads(setting):
            times += [seconds(theirs), seconds(theirs)]
    settle()
    own = min(seconds(ours) for _ in range(4))
    return 1e3 * own, pp.nrmse(ours().x, x), 1e3 * min(times), pp.nrmse(theirs().x, x)


def cameraman():
    """The Cameraman with TV(8), from a constant start."""
    rng, x = np.random.default_rng(0), pp.datasets.camera()
    masks = rng.random((21, *x.shape)) < 0.5
    masks[0] = True
    scale = (21 * 255**2 / np.sum(masks * x**2)) ** 0.5
    Op = scale * pp.MaskedFFT(masks, (255, 255))
    y = pp.simulate_counts(Op, x, 0.1, rng)
    x0 = np.full(x.shape, ((y - 0.1).sum() / masks.sum()) ** 0.5 / scale)
    options = {"background": 0.1, "reg": pp.TV(8.0)}
    best = pp.pdmm(Op, y, x0, tol=1e-8, **options).cost[-1]
    entries = own_entries(Op, y, x0, **options)
    types = "complex64", "complex128"
    stock = {dtype: stock_masked_fft(masks, (255, 255), scale, dtype) for dtype in types}

    def lbfgsb(trace, dtype, **setting):
        return run_lbfgsb(trace, stock[dtype], y, x0, 0.1, weight=8.0, **setting)

    choices = itertools.product(types, ("one", "all"), (3e-3, 1e-3, 2e-3))
    settings = [{"dtype": d, "threads": t, "corner": c} for d, t, c in choices]
    single = scale * pp.MaskedFFT(masks, (255, 255), dtype="complex64")
    close = {
        "pdmm": entries["pdmm"],
        "pdmm in complex64": own_entries(single, y, x0, **options)["pdmm"],
        "pdmm on stock parts": own_entries(stock["complex128"], y, x0, **options)["pdmm"],
        "pdmm on a black box": own_entries(opaque(stock["complex64"]), y, x0, **options)["pdmm"],
        "L-BFGS-B": (lbfgsb, settings),
    }
    rows = []
    for gap in (100, 10):
        found = entries["pdmm"][0](Trace(best + gap)).x
        print(f"To within {gap}, the NRMSE is {pp.nrmse(found, x):.3f}")
    for gap, field in ((100, entries), (10, close)):
        results = race(field, best + gap, rounds=5, patience=20)
        for name, (time_, passes, setting) in results.items():
            rows.append([gap, name, time_, passes, time_ / results["pdmm"][0], describe(setting)])
    header = ["to within", "solver", "seconds", "passes", "ratio", "best setting"]
    table("speed_cameraman", cameraman.__doc__, header, rows)


def flow(niter=100):
    """An iteration of wirtinger_flow at 4000 x 300, against a bare NumPy loop of two products."""
    Op, y, _, b = pp.datasets.random_matrix(4000, 300, photons=3)
    A, x0 = Op.A, pp.spectral_init(Op, y, b)

    def bare():
        x, d = x0, A @ x0
        for _ in range(niter):
            h = d.real**2 + d.imag**2
            gradient = 2 * ((d * (1 - y / (h + b))).conj() @ A).conj()
            change = A @ gradient
            step = np.vdot(gradient, gradient).real / (4 * (h / (h + b)) @ abs(change) ** 2)
            x, d = x - step * gradient, d - step * change

    def ours():
        assert pp.wirtinger_flow(Op, y, x0, niter, background=b, tol=0).iiter == niter

    samples = []
    for _ in range(25):
        with blas_threads("one"):
            single = seconds(bare)
        samples.append([single, seconds(bare), (settle(), seconds(ours))[1]])
    single, threaded, own = 1e3 * np.median(samples, axis=0) / niter
    row = [own, min(single, threaded), own / min(single, threaded)]
    table("speed_flow", flow.__doc__, ["wirtinger_flow ms", "bare ms", "ratio"], [row])


if __name__ == "__main__":
    run_parts({"dense": dense, "cameraman": cameraman, "flow": flow}, __doc__)
