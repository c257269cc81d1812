"""
One diffraction pattern
=======================

Can I recover an object from a single far-field pattern?

Yes, if the pattern is oversampled, so that the object fills less than half of the frame along each
axis. This is coherent diffraction imaging. Here the object is a strained crystallite, whose outline
is not known, and a beamstop hides the middle of the pattern.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm
from numpy.fft import fft2, ifft2

import pylops_pdmm as pp

v, u = np.mgrid[-48:48, -48:48] / 14
inside = (abs(v) < 1) & (abs(u + 0.3 * v) < 1.1) & (u + v < 1) & (v - 1.5 * u < 1.8)
x = 300 * inside * (1 + 0.2 * u) * np.exp(1j * (v * v - 0.6 * u * v))
Op = pp.MaskedFFT(np.ones((1, 96, 96), bool), fftshift=True)
valid = 14 * np.hypot(u, v) > 1.2
y = pp.simulate_counts(Op, x, rng=0)

# %%
# Descent alone would end in a local minimum. :class:`~pylops_pdmm.ShrinkWrap` searches for the
# object and its support together, from one start after another, until two agree. If you know the
# support, pass it in its place.
result = pp.pdmm(Op, y, valid=valid, support=pp.ShrinkWrap(), show=True, itershow=(0, 0, 0))
support = result.refined["support"]

# %%
# The pattern is the same if the object is shifted, or is turned by half a turn with its phase
# reversed, so either twin may come back.
fig, axes = plt.subplots(1, 4, figsize=(15, 3.3), layout="constrained")
frame = axes[0].imshow(np.ma.masked_array(y[0] + 1, ~valid), norm=LogNorm(), cmap="magma")
fig.colorbar(frame, label="photons + 1")
axes[0].set(title="The pattern", xlabel="column", ylabel="row")
pp.plotting.magnitude(result, axes[1], illumination=support).set_title("Magnitude, in its support")
twins = x, np.flip(x).conj()
truth = max(twins, key=lambda t: abs(ifft2(fft2(t) * fft2(result.x).conj())).max())
phases = {"Phase": result.x, "True phase of that twin": truth}
style = {"cmap": "viridis", "vmin": -1, "vmax": 1}
for ax, (title, image) in zip(axes[2:], phases.items(), strict=True):
    pp.plotting.phase(pp.align_phase(image), ax, illumination=abs(image) > 100, **style)
    ax.set_title(title)
plt.show()
# sphinx_gallery_start_ignore
assert result.converged and pp.autocorrelation_error(result.x, x) < 0.05
# sphinx_gallery_end_ignore
