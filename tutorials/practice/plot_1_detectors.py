"""
Real detectors
==============

What do I do about background, dead pixels, a beamstop and centred frames?

Describe them, and leave the counts as they came. This detector centres its frames, has more
background in the middle, and writes 65535 wherever it is blind.
"""

import matplotlib.pyplot as plt
import numpy as np

import pylops_pdmm as pp

rng = np.random.default_rng(0)
x = pp.datasets.camera(48)
Op = 8 * pp.MaskedFFT(rng.random((16, 48, 48)) < 0.5, nffts=(96, 96), fftshift=True)
radius = np.hypot(*np.mgrid[-48:48, -48:48])
background = 0.1 + np.exp(-((radius / 20) ** 2))
y = pp.simulate_counts(Op, x, background, rng).astype(np.uint16)

valid = (radius > 3) & (rng.random((96, 96)) > 0.01)  # A beamstop, and dead pixels.
valid[70:73] = False  # The gap between two modules.
y[:, ~valid] = 65535

# %%
# Two faults are still unknown to us: a cosmic ray, and a frame taken while the beam flickered.
y[4, 20, 30] = 40
y[11, valid] = rng.binomial(y[11, valid], 0.5)

# %%
# One frame of ``background`` and of ``valid`` serves the whole stack. Never subtract the
# background: the likelihood needs the raw counts. Then ask whether the result explains them.


def reconstruct(valid):
    result = pp.pdmm(Op, y, background=background, valid=valid, reg=pp.TV(8.0))
    fit = pp.goodness_of_fit(Op, result.x, y, background, valid=valid)
    print(fit)
    return result, fit


result, first = reconstruct(valid)

# %%
# Leave out the worst frame and the hot pixel, and it does.
cleaned = np.broadcast_to(valid, y.shape).copy()
cleaned[first.frame_scores.argmax()] = cleaned[first.hot_pixel] = False
result, second = reconstruct(cleaned)

fig, axes = plt.subplots(1, 3, figsize=(13, 3.7), layout="constrained")
colours = plt.colormaps["magma"].with_extremes(bad="tab:cyan")
frame = axes[0].imshow(np.ma.masked_array(y[4], ~valid), cmap=colours, vmax=15)
fig.colorbar(frame, label="photons", extend="max")
axes[0].set(title="A frame; blind pixels in cyan", xlabel="column", ylabel="row")
axes[1].plot(first.frame_scores, "o", label="all frames")
axes[1].plot(second.frame_scores, "x", label="cleaned")
axes[1].set(title="The fit of each frame", xlabel="frame", ylabel="excess deviance (sigmas)")
axes[1].legend()
pp.plotting.magnitude(result, axes[2], vmin=0, vmax=1)
axes[2].set_title(f"Recovered, NRMSE {100 * pp.nrmse(result.x, x):.1f} %")
plt.show()
# sphinx_gallery_start_ignore
assert first.hot_pixel == (4, 20, 30) and not cleaned[11].any() and pp.nrmse(result.x, x) < 0.1
# sphinx_gallery_end_ignore
