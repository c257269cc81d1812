"""
Ptychography with a rough probe
===============================

What if I know the illumination only roughly?

Recover it along with the object. The operator here comes from
``pp.Ptychography(probe, positions)``, with a round probe in arbitrary units, whereas the counts
came from a wider, astigmatic one.
"""

import matplotlib.pyplot as plt
import numpy as np

import pylops_pdmm as pp

Op, y, x, b = pp.datasets.ptychography(photons=100)
blind = pp.blind_pdmm(Op, y, niter=100, background=b)

# %%
# For comparison, hold the rough probe fixed. Noise alone leaves a deviance of 1 or a little less.
fixed = pp.pdmm(Op, y, niter=100, background=b)
print(f"Deviance with the probe fixed:   {2 * fixed.cost[-1] / y.size:.2f}")
print(f"Deviance with the probe refined: {2 * blind.cost[-1] / y.size:.2f}")

# %%
# Object and probe can trade a linear phase, so take it out before looking. The plots crop the
# border that the probe barely lit.
light = blind.illumination
images = {"Truth": x, "Probe held fixed": fixed.x, "Probe refined": blind.x}
fig, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
for ax, (name, image) in zip(axes[0], images.items(), strict=True):
    flat = pp.remove_phase_ramp(image, light)
    pp.plotting.phase(flat, ax, illumination=light, cmap="gray", vmin=-0.9, vmax=0.6)
    ax.set_title(name)
pp.plotting.magnitude(blind.probe, axes[1, 0], cmap="magma").set_title("Refined probe")
pp.plotting.phase(blind.probe, axes[1, 1], illumination=np.abs(blind.probe)).set_title("Its phase")
pp.plotting.convergence(blind, axes[1, 2]).set(title="Convergence", box_aspect=1)
plt.show()
