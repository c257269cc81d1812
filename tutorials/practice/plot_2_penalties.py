"""
Too few photons, or too few measurements
========================================

Which penalty should I use, and with what weight?

A penalty tells the solver what a likely image looks like. Total variation (TV) favours flat regions
with sharp edges, wavelets favour a few features at each scale, and ``L1`` a few bright points. The
weight says how much that counts beside the data. The first problem is the paper's: 21 binary masks,
and one photon a measurement.
"""

import matplotlib.pyplot as plt
import numpy as np

import pylops_pdmm as pp

Op, y, x, b = pp.datasets.masked_dft()

# %%
# With ``"auto"`` as the weight, a fifth of the photons is set aside, and the weight that predicts
# them best wins. The truth is never consulted.
choices = {
    "None": None,
    "TV, the paper's weight": pp.TV(8.0),
    "TV, chosen": pp.TV("auto"),
    "Haar wavelets, chosen": pp.Wavelet("auto"),
}
results = {name: pp.pdmm(Op, y, background=b, reg=reg) for name, reg in choices.items()}

fig, axes = plt.subplots(2, 3, figsize=(12.5, 7.2), layout="constrained")
pp.plotting.magnitude(x, axes[0, 0], vmin=0, vmax=1).set_title("Truth")
for ax, (name, result) in zip(axes.flat[1:], results.items(), strict=False):
    pp.plotting.magnitude(result, ax, vmin=0, vmax=1)
    ax.set_title(f"{name}\nweight {result.weight:.3g}, NRMSE {100 * pp.nrmse(result.x, x):.1f} %")
pp.plotting.weight_curve(results["TV, chosen"], axes[1, 2]).set(
    title="The search for TV", box_aspect=1
)
plt.show()
# sphinx_gallery_start_ignore
assert all(pp.nrmse(result.x, x) < 0.08 for result in list(results.values())[1:])
# sphinx_gallery_end_ignore

# %%
# A sparse signal
# ---------------
# A penalty can also stand in for measurements. A general complex signal needs several intensities
# for each unknown. One with six non-zeros among 600 can do with 400 in all.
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
# sphinx_gallery_start_ignore
assert pp.nrmse(results["From the default start"].x, x) < 0.1
# sphinx_gallery_end_ignore
