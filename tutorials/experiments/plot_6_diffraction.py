"""
One diffraction pattern
=======================

Can I recover an object from a single far-field pattern?

Yes, if the pattern is oversampled, so that the object fills less than half of the frame along each
axis, and you can say roughly where the object is. This is coherent diffraction imaging. Here the
object is real and not negative, the support is three pixels too wide, and a beamstop hides the
middle of the pattern.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

import pylops_pdmm as pp

x = np.pad(0.15 + pp.datasets.camera(32), 24)
Op = 400 * pp.MaskedFFT(np.ones((1, 80, 80), bool), fftshift=True)
rows, columns = np.mgrid[-40:40, -40:40]
valid = np.hypot(rows, columns) > 1.5
support = np.pad(np.ones((35, 35), bool), (23, 22))
y = pp.simulate_counts(Op, x, rng=0)

# %%
# Descent alone would end in a local minimum. The log shows the default start trying the cheap
# candidates, and then turning to reflections, the idea behind hybrid input-output, until one fits.
# The test at the end of the log is strict: it can notice faint defects that the eye does not.
result = pp.pdmm(
    Op, y, valid=valid, support=support, constraint="nonnegative", show=True, itershow=(0, 0, 0)
)

# %%
# The pattern is the same if the object is shifted or turned by half a turn, so either may come
# back.
fig, axes = plt.subplots(1, 3, figsize=(13, 3.7), layout="constrained")
frame = axes[0].imshow(np.ma.masked_array(y[0] + 1, ~valid), norm=LogNorm(), cmap="magma")
fig.colorbar(frame, label="photons + 1")
axes[0].set(title="The pattern, with its beamstop", xlabel="column", ylabel="row")
for ax, (title, image) in zip(axes[1:], {"Truth": x, "Recovered": result.x}.items(), strict=True):
    pp.plotting.magnitude(image, ax, illumination=support, vmin=0, vmax=1.15).set_title(title)
plt.show()
