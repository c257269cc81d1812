"""
Fewer measurements than unknowns
================================

Can I recover a sparse signal from too few measurements?

A general complex signal needs about four intensities for each unknown. One with six non-zeros among
600 can do with 400 in all, if the solver is told that it is sparse.
"""

import matplotlib.pyplot as plt
import numpy as np

import pylops_pdmm as pp

rng = np.random.default_rng(0)
A = (rng.normal(size=(400, 600)) + 1j * rng.normal(size=(400, 600))) / np.sqrt(2)
x = np.zeros(600, complex)
x[rng.choice(600, 6, replace=False)] = rng.uniform(1, 2.5, 6) * np.exp(2j * np.pi * rng.random(6))
y = pp.simulate_counts(A, x, background=0.1, rng=rng)

# %%
# With :class:`~pylops_pdmm.L1`, the default start first screens for the columns whose power
# follows the counts. The paper's start, an eigenvector over all 600, leads nowhere.
options = {"background": 0.1, "reg": pp.L1(60.0)}
results = {
    "From the default start": pp.pdmm(A, y, **options),
    "From the paper's start": pp.pdmm(A, y, pp.spectral_init(A, y, 0.1), **options),
}

fig, axes = plt.subplots(2, 1, figsize=(9, 5), sharey=True, layout="constrained")
for ax, (name, result) in zip(axes, results.items(), strict=True):
    pp.plotting.magnitude(result, ax).set_title(f"{name}: NRMSE {pp.nrmse(result.x, x):.2f}")
    ax.plot(np.flatnonzero(x), abs(x[x != 0]), "o", fillstyle="none", label="truth")
axes[1].legend()
plt.show()
