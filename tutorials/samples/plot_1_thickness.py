"""
Five radians of one material
============================

How do I get a thickness from holograms, when the phase wraps around?

Ask for the thickness, and not for the wave. Behind one material the wave is
``exp(1j * (-1 + 1j * beta / delta) * c)``, where c is the phase delay in radians. That is
proportional to the thickness, so it is never negative and never wraps.
"""

import matplotlib.pyplot as plt
import numpy as np

import pylops_pdmm as pp

material = -1 + 0.01j  # beta / delta is 0.01
down, across = np.mgrid[-48:48, -48:48]
beads = [(-14, -12, 15), (-6, 2, 12), (16, 14, 13), (15, -17, 8)]
delay = sum(
    np.sqrt(np.maximum(radius**2 - (down - row) ** 2 - (across - column) ** 2, 0))
    for row, column, radius in beads
)
delay *= 5 / delay.max()

# %%
# X-rays of 1 angstrom give holograms at three distances, with 2,500 photons a pixel.
Op = 50 * pp.Fresnel((96, 96), [3e-3, 4.5e-3, 7e-3], wavelength=1e-10, pixel_size=1e-7)
y = pp.simulate_counts(Op, np.exp(1j * material * delay), rng=0)

# %%
# With ``phase=``, the penalty and the constraint act on c.
result = pp.pdmm(Op, y, phase=material, constraint="nonnegative", reg=pp.TV("auto"))
found = result.refined["phase"]
print(result.message)
print(f"Error of the delay: {np.linalg.norm(found - delay) / np.linalg.norm(delay):.1%}")

fig, axes = plt.subplots(1, 4, figsize=(15, 3.3), layout="constrained")
fig.colorbar(axes[0].imshow(y[0], cmap="gray"), label="photons")
wrapped = axes[1].imshow(np.angle(result.x), cmap="twilight", vmin=-np.pi, vmax=np.pi)
fig.colorbar(wrapped, label="rad")
for ax, image in zip(axes[2:], (found, delay), strict=True):
    picture = ax.imshow(image, vmin=0, vmax=5)
fig.colorbar(picture, label="rad")
titles = "One hologram", "The phase of the wave", "The delay that was found", "Truth"
for ax, title in zip(axes, titles, strict=True):
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
# sphinx_gallery_start_ignore
assert np.linalg.norm(found - delay) < 0.05 * np.linalg.norm(delay)
# sphinx_gallery_end_ignore
