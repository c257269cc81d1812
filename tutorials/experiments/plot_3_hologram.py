"""
One hologram, without its twin
==============================

How do I get the phase from a single in-line hologram?

A plane wave passes through a few transparent cells, and a camera records the fringes 0.4 mm behind
them, with no lens. Propagating the recorded amplitude back gives the cells, but overlaid with an
out-of-focus twin, because the phase at the camera is missing. One frame has half as many numbers as
the complex image, so removing the twin takes prior knowledge.
"""

import matplotlib.pyplot as plt
import numpy as np

import pylops_pdmm as pp

wavelength, pixel, distance = 532e-9, 2.2e-6, 0.4e-3  # metres
down, across = np.mgrid[-64:64, -64:64] * pixel
phase = np.zeros((128, 128))
for row, column, radius, delay in [(-30, -25, 18, 0.9), (25, 30, 24, 0.6), (35, -35, 10, 1.2)]:
    phase += delay * (np.hypot(down - 1e-6 * row, across - 1e-6 * column) < 1e-6 * radius)

# %%
# The camera has 96 x 96 pixels. The image is made wider, so that the fringes can leave the frame
# and need not wrap around. The factor is the square root of the photons in a pixel of the bare
# beam.
Op = np.sqrt(2000) * pp.Fresnel((128, 128), distance, wavelength, pixel, frame=96)
y = pp.simulate_counts(Op, np.exp(1j * phase), rng=0)

# %%
# Back-propagation is the adjoint. For the reconstruction we say that the cells do not absorb, and
# that they have edges.
twinned = Op.H @ np.sqrt(y)
result = pp.pdmm(Op, y, magnitude=1, reg=pp.TV("auto"))
print(result.message)

seen, extent = np.s_[16:-16, 16:-16], 48e6 * pixel * np.array([-1, 1, 1, -1])
fig, axes = plt.subplots(1, 4, figsize=(15, 3.3), layout="constrained")
fig.colorbar(axes[0].imshow(y[0], cmap="gray", extent=extent), label="photons")
axes[0].set(title="The hologram", xlabel="µm", ylabel="µm")
images = {"Back-propagated": twinned, "Reconstructed": result.x, "Truth": np.exp(1j * phase)}
for ax, (title, image) in zip(axes[1:], images.items(), strict=True):
    found = np.angle(image[seen] / image[seen].mean())
    picture = ax.imshow(found - np.median(found), extent=extent, vmin=-0.3, vmax=1.3)
    ax.set(title=title, xlabel="µm")
fig.colorbar(picture, label="phase (rad)")
plt.show()
# sphinx_gallery_start_ignore
assert pp.nrmse(result.x[seen], np.exp(1j * phase[seen])) < 0.03
# sphinx_gallery_end_ignore
