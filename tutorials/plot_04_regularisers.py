"""
The Cameraman, with TV and wavelets
===================================

Which regulariser should I use, and with what weight?

This is the paper's problem: 21 binary masks, and one photon a measurement.
"""

import matplotlib.pyplot as plt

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
results = {name: pp.pdmm(Op, y, background=b, reg=reg, tol=1e-4) for name, reg in choices.items()}

fig, axes = plt.subplots(2, 3, figsize=(12.5, 7.2), layout="constrained")
pp.plotting.magnitude(x, axes[0, 0], vmin=0, vmax=1).set_title("Truth")
for ax, (name, result) in zip(axes.flat[1:], results.items(), strict=False):
    pp.plotting.magnitude(result, ax, vmin=0, vmax=1)
    ax.set_title(f"{name}\nweight {result.weight:.3g}, NRMSE {100 * pp.nrmse(result.x, x):.1f} %")
pp.plotting.weight_curve(results["TV, chosen"], axes[1, 2]).set(
    title="The search for TV", box_aspect=1
)
plt.show()
