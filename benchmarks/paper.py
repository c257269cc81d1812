"""Every experiment of the PDMM paper, each as a figure and a table."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from report import hardware, save, table
from rivals import Trace, run_solver

import pylops_pdmm as pp

SOLVERS = {
    "PDMM": (pp.PDMM, {}),
    "PDMM as published": (pp.PDMM, {"accelerate": False}),
    "Wirtinger flow": (pp.WirtingerFlow, {}),
    "ADMM": (pp.ADMM, {}),
    "MM": (pp.QuadraticMM, {"cg_steps": 1}),
}
COLOURS = {name: f"C{i}" for i, name in enumerate(SOLVERS)}
BACKGROUNDS = (0.1, 0.0)


def traces(dataset, patience, names=SOLVERS, **options):
    """Each solver from the paper's start to the paper's threshold, 1e-6, or for ``patience`` s."""
    Op, y, x, b = dataset
    x0 = pp.spectral_init(Op, y, b)
    return {
        name: run_solver(
            Trace(patience=patience, truth=x),
            kind,
            Op,
            y,
            x0,
            10**5,
            background=b,
            **own,
            **options,
        )
        for name, (kind, own) in SOLVERS.items()
        if name in names and (b or name != "MM")
    }


def majorisers():
    """Figure 1: one real unknown, 8, two measurements, and both majorisers at x = 4."""
    rng, b, anchor = np.random.default_rng(0), 0.1, 4.0
    a = rng.random((2, 1))
    y, d, x = rng.poisson((8 * a) ** 2 + b), a * anchor, np.linspace(2.2, 14, 500)
    u = a * x
    likelihood = (u**2 + b - y * np.log(u**2 + b)).sum(axis=0)
    dual = (u**2 + b - y * np.log(b - d**2 + 2 * d * u)).sum(axis=0)
    s = (b + np.sqrt(b**2 + b * d**2)) / d
    curvature, slope = 2 + 2 * y * (s**2 - b) / (s**2 + b) ** 2, 2 * d * (1 - y / (d**2 + b))
    touch = d**2 + b - y * np.log(d**2 + b)
    quadratic = (touch + slope * (u - d) + curvature / 2 * (u - d) ** 2).sum(axis=0)
    curves = {"Poisson cost": likelihood, "PDMM majoriser": dual, "quadratic majoriser": quadratic}
    figure, ax = plt.subplots(figsize=(5.5, 3.4), layout="constrained")
    for name, curve in curves.items():
        ax.plot(x, curve, label=name)
    ax.plot(anchor, touch.sum(), "ko")
    ax.set(xlabel="x", ylabel="cost", ylim=(likelihood.min() - 3, touch.sum() + 35))
    ax.legend()
    save(figure, "paper_majorisers")
    rows = [[name, x[curve.argmin()], likelihood[curve.argmin()]] for name, curve in curves.items()]
    table("paper_majorisers", majorisers.__doc__, ["curve", "minimiser", "cost there"], rows)


def against_size(label, shapes, trials, patience):
    """Figures 2 to 5. A run that is cut off counts with the time that it was given."""
    figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex=True, layout="constrained")
    sizes, rows = [shape["NK".index(label)] for shape in shapes], []
    for (top, bottom), b in zip(axes.T, BACKGROUNDS, strict=True):
        ends = {}
        for shape in shapes:
            problems = (
                pp.datasets.random_matrix(*shape, background=b, rng=t) for t in range(trials)
            )
            runs = [traces(problem, patience) for problem in problems]
            for name in runs[0]:
                times, passes, _, errors = np.array([run[name].rows[-1] for run in runs]).T
                ends.setdefault(name, []).append((times.mean(), errors.mean()))
                means = times.mean(), passes.mean(), errors.mean()
                rows.append([b, *shape, name, *means, np.count_nonzero(times > patience)])
        for name, values in ends.items():
            times, errors = np.transpose(values)
            top.semilogy(sizes, times, "o-", color=COLOURS[name], label=name)
            bottom.plot(sizes, errors, "o-", color=COLOURS[name])
        top.axhline(patience, color="gray", linestyle=":", label="cut off")
        top.set(title=f"b = {b}", ylabel="mean time (s)")
        bottom.set(xlabel=label, ylabel="mean NRMSE")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    save(figure, f"paper_against_{label}")
    header = ["b", "N", "K", "solver", "seconds", "passes", "NRMSE", "cut off"]
    table(f"paper_against_{label}", f"Against {label}; means of {trials} trials.", header, rows)


def settled(trace, final):
    """The time from which the error stays within 1 % of ``final``."""
    outside = np.flatnonzero(abs(trace.column("error") / final - 1) > 0.01)
    first = outside[-1] + 1 if outside.size else 0
    return trace.rows[first][0] if first < len(trace.rows) else np.inf


def against_time(trials, patience):
    """Figure 6: NRMSE against time at 4000 x 300."""
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    clock, rows = np.geomspace(0.01, patience, 200), []
    for ax, b in zip(axes, BACKGROUNDS, strict=True):
        problems = (
            pp.datasets.random_matrix(4000, 300, background=b, rng=t) for t in range(trials)
        )
        runs = [traces(problem, patience) for problem in problems]
        for name in runs[0]:
            own = [run[name] for run in runs]
            curve = np.mean(
                [np.interp(clock, t.column("seconds"), t.column("error")) for t in own], 0
            )
            ax.semilogx(clock, curve, color=COLOURS[name], label=name)
            rows.append([b, name, curve[-1], np.median([settled(t, t.rows[-1][3]) for t in own])])
        ax.set(title=f"b = {b}", xlabel="time (s)", ylabel="mean NRMSE")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    save(figure, "paper_against_time")
    header = ["b", "solver", "final NRMSE", "seconds to within 1 % of it"]
    table("paper_against_time", against_time.__doc__, header, rows)


def cameraman(patience):
    """The Cameraman with TV(8), from the paper's start."""
    dataset, names = pp.datasets.masked_dft(), [name for name in SOLVERS if "flow" not in name]
    runs = traces(dataset, patience, names, reg=pp.TV(8.0))
    layout = [["truth", *names], 5 * ["time"]]
    figure, axes = plt.subplot_mosaic(layout, figsize=(12, 6), layout="constrained")
    images = {"truth": ("Truth", dataset.x)}
    for name, trace in runs.items():
        images[name] = f"{name}: {100 * trace.rows[-1][3]:.1f} %", trace.x.reshape(dataset.x.shape)
        axes["time"].loglog(
            trace.column("seconds"), 100 * trace.column("error"), color=COLOURS[name], label=name
        )
    for name, (title, image) in images.items():
        axes[name].imshow(abs(image), cmap="gray", vmin=0, vmax=1)
        axes[name].set(title=title, xticks=[], yticks=[])
    axes["time"].set(xlabel="time (s)", ylabel="NRMSE (%)")
    axes["time"].legend()
    save(figure, "paper_cameraman")
    final = runs["PDMM"].rows[-1][3]
    rows = [[name, 100 * t.rows[-1][3], settled(t, final)] for name, t in runs.items()]
    header = ["solver", "NRMSE %", "seconds to within 1 % of PDMM's"]
    table("paper_cameraman", cameraman.__doc__, header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--full", action="store_true", help="the paper's sizes and 50 trials: hours"
    )
    parser.add_argument("--trials", type=int, help="the problems of each size")
    parser.add_argument("--patience", type=float, help="the seconds before a run is cut off")
    arguments = parser.parse_args()
    full = arguments.full
    trials = arguments.trials or (50 if full else 3)
    patience = arguments.patience or (60 if full else 2)
    print(hardware())
    majorisers()
    rows = range(1000, 8001, 1000) if full else (1000, 2000, 4000, 8000)
    columns = range(100, 501, 100 if full else 200)
    against_size("N", [(n, 100) for n in rows], trials, patience)
    against_size("K", [(4000, k) for k in columns], trials, patience)
    against_time(trials, patience)
    cameraman(max(2 * patience, 10))


if __name__ == "__main__":
    main()
