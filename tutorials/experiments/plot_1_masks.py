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
# Total variation favours flat patches. :class:`~pylops_pdmm.NonLocal` knows more of natural images:
# similar patches explain one another. The counts cannot tell the global phase of x, so
# :func:`~pylops_pdmm.nrmse`, the error as a share of the truth, sets it aside.
results = {
    "No prior": pp.pdmm(Op, y, background=0.1),
    "Total variation": result,
    "Similar patches": pp.pdmm(Op, y, background=0.1, reg=pp.NonLocal()),
}
fig, axes = plt.subplots(1, 4, figsize=(15, 3.4), layout="constrained")
fig.colorbar(axes[0].imshow(y[0], cmap="magma"), label="photons")
axes[0].set(title="One of eight frames", xlabel="column", ylabel="row")
for ax, (name, each) in zip(axes[1:], results.items(), strict=True):
    pp.plotting.magnitude(each, ax, vmin=0, vmax=1)
    ax.set_title(f"{name}, NRMSE {100 * pp.nrmse(each.x, x):.1f} %")
plt.show()
# sphinx_gallery_start_ignore
errors = [pp.nrmse(each.x, x) for each in results.values()]
assert errors[0] > errors[1] > errors[2] and errors[1] < 0.1, errors
# sphinx_gallery_end_ignore
