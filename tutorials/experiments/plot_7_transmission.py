"""
Calibrating a transmission matrix
=================================

How do I measure the complex matrix of a scattering medium with a camera alone?

Show the medium known phase patterns, and record the speckle that each gives. Every camera pixel is
then a phase retrieval problem of its own: its counts are ``abs(patterns @ row)**2``, for one row of
the transmission matrix. All share the matrix of patterns, so one call solves them side by side.
"""

import matplotlib.pyplot as plt
import numpy as np

import pylops_pdmm as pp

rng = np.random.default_rng(0)
modes, side = 64, 24
medium = rng.normal(size=(side * side, modes)) + 1j * rng.normal(size=(side * side, modes))
patterns = np.exp(2j * np.pi * rng.random((5 * modes, modes)))
frames = pp.simulate_counts(patterns, medium.T, background=1.0, rng=rng)
print(f"{frames.shape[0]} frames of {frames.shape[1]} pixels")

# %%
# Counts of shape ``(N, R)`` are R problems. The message would name any pixel that failed to fit.
result = pp.pdmm(patterns, frames, background=1.0)
found = result.x.T
print(result.message)

# %%
# Each row has an unknown global phase, which does not matter for intensities. To focus on a pixel,
# send in the conjugate phases of its row.
errors = [pp.nrmse(row, truth) for row, truth in zip(found, medium, strict=True)]
inputs = {"A flat input": np.ones(modes), "Focused": np.exp(-1j * np.angle(found[10 * side + 14]))}

fig, axes = plt.subplots(1, 3, figsize=(13, 3.7), layout="constrained")
axes[0].hist(100 * np.array(errors), bins=30)
axes[0].set(title="The error of each row", xlabel="NRMSE (%)", ylabel="pixels")
for ax, (title, wave) in zip(axes[1:], inputs.items(), strict=True):
    picture = ax.imshow(abs(medium @ wave).reshape(side, side) ** 2, cmap="magma")
    fig.colorbar(picture, label="photons")
    ax.set(title=title, xlabel="column", ylabel="row")
plt.show()
# sphinx_gallery_start_ignore
assert max(errors) < 0.1, max(errors)
# sphinx_gallery_end_ignore
