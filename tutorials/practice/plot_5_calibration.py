"""
An instrument that is only roughly known
========================================

What if my ruler and my power meter are a little off?

Name what you are unsure of in ``refine``, and it is found along with the image.
:doc:`/calibration` lists all the names.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage

import pylops_pdmm as pp

# %%
# A hologram, brought into focus
# ------------------------------
# The camera is 0.35 mm behind some transparent cells, and we believe it to be 15 % further.
v, u = np.mgrid[-32:32, -32:32]
cells = 0.9 * (np.hypot(u - 7, v + 6) < 9) + 0.6 * (np.hypot(u + 12, v - 11) < 5)
true, believed = (100 * pp.Fresnel((64, 64), z, 532e-9, 2.2e-6) for z in (0.35e-3, 0.4025e-3))
y = pp.simulate_counts(true, np.exp(1j * cells), rng=0)

prior = {"magnitude": 1, "reg": pp.TV("auto")}
before = pp.pdmm(believed, y, **prior)
print(before.message)

# %%
# The message names the remedy.
after = pp.pdmm(believed, y, refine=("distances",), **prior)
distance = 1e3 * after.refined["distances"][0]

fig, axes = plt.subplots(1, 2, figsize=(9, 3.7), layout="constrained")
titles = "As believed: 0.4025 mm", f"Refined: {distance:.4f} mm"
for ax, result, title in zip(axes, (before, after), titles, strict=True):
    pp.plotting.phase(pp.align_phase(result.x), ax, cmap="viridis", vmin=-0.3, vmax=1)
    ax.set_title(title)
plt.show()

# %%
# An LED board, found
# -------------------
# The board is off centre, and turned by 4 degrees. For scans and LED arrays, ``"auto"`` tries each
# unknown, and takes those that the counts support.
picture = scipy.ndimage.gaussian_filter(pp.datasets.camera(96), 0.6)
x = 40 * (0.4 + 0.6 * picture) * np.exp(0.7j * picture.T)
pupil, planned = 1.0 * (np.hypot(*np.mgrid[-16:16, -16:16]) <= 9.5), 5.8 * np.mgrid[-4:5, -4:5]
c, s = np.cos(np.deg2rad(4)), np.sin(np.deg2rad(4))
planned = planned.reshape(2, -1).T
mounted = planned @ [[c, -s], [s, c]] + (-1.8, 2.1)
y = pp.simulate_counts(pp.FourierPtychography(pupil, mounted, x.shape), x, rng=0)

Op = pp.FourierPtychography(pupil, planned, x.shape)
before, after = (pp.blind_pdmm(Op, y, refine=names) for names in ((), "auto"))
print(after.message)

fig, axes = plt.subplots(1, 3, figsize=(13, 3.9), layout="constrained")
pp.plotting.magnitude(before, axes[0]).set_title("As planned")
pp.plotting.magnitude(after, axes[1]).set_title("Refined")
axes[2].plot(*planned.T[::-1], ".", color="0.7", label="planned")
axes[2].plot(*mounted.T[::-1], "o", fillstyle="none", label="mounted")
axes[2].plot(*after.positions.T[::-1], "+", label="found")
axes[2].set(title="The LEDs", xlabel="cycles across", ylabel="cycles down", aspect="equal")
axes[2].legend(loc="upper left", bbox_to_anchor=(1, 1))
plt.show()
# sphinx_gallery_start_ignore
assert abs(distance - 0.35) < 0.002 and after.deviance < 1.2 * after.expected < before.deviance
# sphinx_gallery_end_ignore
