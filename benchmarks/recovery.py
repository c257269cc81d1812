"""How often a default call finds x, with no start given."""

import matplotlib.pyplot as plt
import numpy as np
from report import run_parts, save, seconds, table
from rivals import run_solvephase

import pylops_pdmm as pp


def draw(rng, real, *shape):
    values = rng.normal(size=(2, *shape))
    return values[0] if real else (values[0] + 1j * values[1]) / np.sqrt(2)


def threshold(trials=40, unknowns=64):
    """Share of 40 Gaussian problems solved to NRMSE < 0.05: K = 64, b = 0, 10,000 photons."""
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    rows = []
    for ax, real, ratios in zip(
        axes, (False, True), ((2.2, 2.5, 3, 4), (1.5, 1.75, 2, 2.5, 3, 4)), strict=True
    ):
        rates, kind = [], "real" if real else "complex"
        for ratio in ratios:
            errors = []
            for seed in range(trials):
                rng = np.random.default_rng([1, seed])
                A, x = draw(rng, real, int(ratio * unknowns), unknowns), draw(rng, real, unknowns)
                x *= np.sqrt(1e4 / np.mean(abs(A @ x) ** 2))
                y = pp.simulate_counts(A, x, rng=rng)
                results = pp.pdmm(A, y), run_solvephase(A, y), pp.pdmm(A, y, pp.spectral_init(A, y))
                errors.append([pp.nrmse(result.x, x) for result in results])
            rates.append(100 * np.mean(np.array(errors) < 0.05, axis=0))
            rows.append([kind, ratio, *rates[-1]])
        names = ["pdmm", "solvephase", "pdmm from the paper's start"]
        ax.plot(ratios, rates, "o-", label=names)
        ax.set(title=f"{kind.capitalize()} A and x", xlabel="N / K", ylabel="solved (%)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    save(figure, "recovery")
    table("recovery_threshold", threshold.__doc__, ["A and x", "N/K", *names], rows)


def columns():
    """200 columns of 220 x 55 in one call, against a loop over them."""
    rng = np.random.default_rng(0)
    A, X = 2 * np.exp(2j * np.pi * rng.random((220, 55))), draw(rng, False, 55, 200)
    Y = pp.simulate_counts(A, X, rng=rng)
    calls = lambda: pp.pdmm(A, Y), lambda: [pp.pdmm(A, y) for y in Y.T]
    wrong = sum(pp.nrmse(z, x) > 0.2 for z, x in zip(calls[0]().x.T, X.T, strict=True))
    together, loop = np.median([list(map(seconds, calls)) for _ in range(3)], axis=0)
    header = ["one call, s", "loop, s", "ratio", "wrong columns"]
    table("recovery_columns", columns.__doc__, header, [[together, loop, loop / together, wrong]])


def examples(trials=20):
    """Default calls on three problems, 20 seeds each."""

    def masked(rng):
        x = pp.datasets.camera(64)
        Op = pp.MaskedFFT(1j ** rng.integers(0, 4, (4, 64, 64))) * np.sqrt(100 / np.mean(x**2))
        return pp.pdmm(Op, pp.simulate_counts(Op, x, rng=rng)), x

    def sparse(rng):
        A, x = draw(rng, False, 400, 600), np.zeros(600, complex)
        x[rng.choice(600, 6, replace=False)] = draw(rng, False, 6)
        x *= np.sqrt(20) / np.linalg.norm(x)
        return pp.pdmm(A, pp.simulate_counts(A, x, 0.1, rng), background=0.1, reg=pp.L1(60.0)), x

    def cameraman(rng):
        Op, y, x, b = pp.datasets.masked_dft(rng=rng)
        return pp.pdmm(Op, y, background=b, reg=pp.TV(8.0)), x

    rows = []
    for name, solve in (
        ("64 x 64 camera, 4 phase masks, 100 photons, b = 0", masked),
        ("6 non-zeros in 600, N = 400, 20 photons, L1(60)", sparse),
        ("The paper's Cameraman, TV(8)", cameraman),
    ):
        runs = [solve(np.random.default_rng([2, seed])) for seed in range(trials)]
        errors, passes = [pp.nrmse(r.x, x) for r, x in runs], [r.passes for r, _ in runs]
        rows.append([name, np.median(errors), max(errors), max(passes)])
    header = ["problem", "median NRMSE", "worst NRMSE", "most passes"]
    table("recovery_examples", examples.__doc__, header, rows)


if __name__ == "__main__":
    run_parts({"threshold": threshold, "columns": columns, "examples": examples}, __doc__)
