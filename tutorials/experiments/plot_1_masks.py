r"""
Coded masks
===========

How do I get an image back from photon counts?

A detector counts photons, so it sees the squared magnitude of a field and never its phase:

.. math:: y \sim \operatorname{Poisson}(|A x|^2 + b).

Here :math:`A` takes Fourier transforms of a picture behind eight random phase masks, and the
detector collects five photons a pixel. Each mask scrambles the picture in another way, so
together the frames hold the phase that each one has lost.
"""

import matplotlib.pyplot as plt
import numpy as np

import pylops_pdmm as pp

rng = np.random.default_rng(0)
x = pp.datasets.camera(128)
masks = 1j ** rng.integers(0, 4, (8, 128, 128))
Op = np.sqrt(5 / np.mean(x**2)) * pp.MaskedFFT(masks)
y = pp.simulate_counts(Op, x, background=0.1, rng=rng)

# %%
# One call finds a start, chooses how much to smooth, and solves. The log ends by saying whether
# the result explains the counts.
result = pp.pdmm(Op, y, background=0.1, reg=pp.TV("auto"), show=True, itershow=(3, 0, 10))

# %%
# The counts cannot tell the global phase of x, so :func:`~pylops_pdmm.nrmse`, the error as a share
# of the truth, sets it aside.
fig, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
pp.plotting.magnitude(x, axes[0], vmin=0, vmax=1).set_title("Truth")
frame = axes[1].imshow(y[0], cmap="magma")
fig.colorbar(frame, label="photons")
axes[1].set(title="One of eight frames", xlabel="column", ylabel="row")
pp.plotting.magnitude(result, axes[2], vmin=0, vmax=1)
axes[2].set_title(f"Recovered, NRMSE {100 * pp.nrmse(result.x, x):.1f} %")
plt.show()
