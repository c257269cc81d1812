"""
A slice from few, dim holograms
===============================

How do I reconstruct a tomogram when each hologram is too dim to be retrieved by itself?

The usual way has two steps: retrieve the phase of each projection, and then invert the rays. The
first step cannot use what is known of the sample, and the second does not know the noise. Here the
slice is fitted to the counts in one step.
"""

import itertools
from importlib.util import find_spec

import matplotlib.pyplot as plt
import numpy as np
import pylops
import scipy.ndimage
import scipy.sparse

import pylops_pdmm as pp

size, width, photons, distance, material = 64, 96, 300, 30.0, -1 + 0.02j
angles = np.pi * np.arange(40) / 40
# A rod with denser rods and holes in it: row, column, radius, and delay in radians a pixel.
rods = [(0, 0, 26, 0.05), (-9, -10, 6, 0.1), (10, -7, 5, -0.05), (6, 12, 7, 0.05), (-12, 8, 3, 0.1)]

# %%
# Any PyLops projector will do. Without ASTRA, which ``CT2D`` needs, a sparse matrix shares each
# quarter of a pixel between the two nearest rays.
down, across = np.indices((size, size)) - (size - 1) / 2
if find_spec("astra"):
    rays = pylops.medical.CT2D((size, size), 1.0, width, -angles, "cpu")
else:
    matrix = scipy.sparse.csr_array((40 * width, size**2))
    for row, column in itertools.product((-0.25, 0.25), repeat=2):
        places = np.outer(np.sin(angles), down + row) + np.outer(np.cos(angles), across + column)
        places += (width - 1) / 2 + width * np.arange(40)[:, None]
        for ray in (np.floor(places), np.floor(places) + 1):
            indices = ray.astype(int).ravel(), np.tile(np.arange(size**2), 40)
            shares = (1 - abs(places - ray)).ravel() / 4
            matrix += scipy.sparse.csr_array((shares, indices), matrix.shape)
    rays = pylops.MatrixMult(matrix)
rays = pylops.LinearOperator(rays, dims=(size, size), dimsd=(40, 1, width))

# %%
# The counts do not come from that projector. The rods' projections are exact, and are propagated on
# a grid three times as fine as the camera's. Lengths are in pixels, and each projection of the
# slice is an image with one row.
fine, delays, truth = (np.arange(3 * width) + 0.5) / 3 - width / 2, 0.0, 0.0
for row, column, radius, density in rods:
    offsets = fine - (row * np.sin(angles) + column * np.cos(angles))[:, None, None]
    delays += 2 * density * np.sqrt(np.maximum(radius**2 - offsets**2, 0))
    truth += density * np.clip(radius + 0.5 - np.hypot(down - row, across - column), 0, 1)
waves = pp.Fresnel(delays.shape, distance, 1, 1 / 3) @ np.exp(1j * material * delays)
mean = photons * (abs(waves) ** 2).reshape(40, 1, width, 3).mean(axis=-1)
y = np.random.default_rng(0).poisson(mean)

# %%
# One step: the wave behind the sample is ``exp(1j * material * (rays @ c))``.
Op = np.sqrt(photons) * pp.Fresnel(y.shape, distance, 1, 1)
result = pp.pdmm(Op, y, phase=material * rays, constraint="nonnegative", reg=pp.TV("auto"))
print(result.message)


# %%
# Two steps: the inverse of the contrast transfer function (CTF), and filtered back-projection. They
# get the damping and the blur that the truth shows to be best.
def two_steps(damping, blur):
    chirp = np.pi * distance * np.fft.fftfreq(width) ** 2
    transfer = 2 * (material.real * np.sin(chirp) - material.imag * np.cos(chirp))
    inverse = transfer / (transfer**2 + damping * np.minimum(chirp, 1) ** 2)
    projections = np.fft.ifft(np.fft.fft(y / photons - 1) * inverse).real
    lags = np.arange(-width, width + 1)
    ramp = np.where(lags == 0, 0.25, -(lags % 2) / (np.pi * np.maximum(abs(lags), 1)) ** 2)
    filtered = scipy.ndimage.convolve1d(projections, ramp, mode="constant")
    summed = rays.H @ filtered.astype(rays.dtype)
    return np.maximum(scipy.ndimage.gaussian_filter(summed, blur) * np.pi / 40, 0)


def error(image):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


tried = [two_steps(damping, blur) for damping in (1e-3, 0.03, 0.3) for blur in (0.5, 1, 1.5)]
images = {"Two steps": min(tried, key=error), "One step": result.refined["phase"]}

fig, axes = plt.subplots(1, 4, figsize=(15, 3.6), layout="constrained")
fig.colorbar(axes[0].imshow(y[:, 0], cmap="gray", aspect="auto"), label="photons")
axes[0].set(title="The holograms", xlabel="pixel", ylabel="projection")
for ax, (name, image) in zip(axes[1:], (images | {"Truth": truth}).items(), strict=True):
    picture = ax.imshow(image, vmin=0, vmax=0.16)
    ax.set(title=f"{name}: error {error(image):.1%}" if name in images else name)
    ax.set(xticks=[], yticks=[])
fig.colorbar(picture, label="delay (rad a pixel)")
plt.show()
