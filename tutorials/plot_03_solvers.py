"""
The solvers side by side
========================

How do the solvers compare, and does the Poisson likelihood matter?

All of them take the same arguments and report the same cost. This is the paper's problem: a matrix
with entries uniform in (0, 1), whose common mean makes it badly conditioned.
"""

import matplotlib.pyplot as plt
import numpy as np

import pylops_pdmm as pp

Op, y, x, b = pp.datasets.random_matrix(2000, 100, photons=3)
start = pp.spectral_init(Op, y, b)
solvers = [pp.pdmm, pp.quadratic_mm, pp.admm, pp.wirtinger_flow, pp.gerchberg_saxton]
results = {solve.__name__: solve(Op, y, start, 150, background=b) for solve in solvers}
for name, result in results.items():
    print(f"{name:17s} cost {result.cost[-1]:9.3f} after {result.passes:4d} passes")

# %%
# Gerchberg-Saxton stops short, because it fits magnitudes by least squares and not the Poisson
# cost. So does classical Wirtinger flow, with intensities. That costs accuracy: least squares on
# intensities trusts the large counts too much, and square roots mislead at a few photons.
doses = [0.3, 1, 3, 10, 30]
fits = {
    "Poisson (pdmm)": pp.pdmm,
    "Gaussian, on intensities": lambda *a, **k: pp.wirtinger_flow(*a, likelihood="gaussian", **k),
    "Gaussian, on magnitudes": pp.gerchberg_saxton,
}
errors = {name: np.zeros((len(doses), 5)) for name in fits}
for (i, seed), _ in np.ndenumerate(np.zeros((len(doses), 5))):
    Op, y, x, b = pp.datasets.random_matrix(
        2000, 40, entries="gaussian", photons=doses[i], rng=seed
    )
    for name, solve in fits.items():
        errors[name][i, seed] = pp.nrmse(solve(Op, y, background=b).x, x)

fig, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
pp.plotting.convergence(results, left).set_title("Convergence from the same start")
for name, error in errors.items():
    right.semilogx(
        doses, error.mean(axis=1) / errors["Poisson (pdmm)"].mean(axis=1), "o-", label=name
    )
right.set(xlabel="photons a measurement", ylabel="error over that of pdmm", title="The likelihood")
right.legend()
plt.show()
