"""
A slice from raw views
======================

How do I get from a tomogram's views, flats and darks to a picture, when each view is a dim
hologram?

The usual way has two steps: retrieve the phase of each view, and then invert the rays. The first
cannot use what is known of the sample, and the second does not know the noise. Here the slice is
fitted to the counts in one step, together with the axis of rotation.
"""

import itertools
import tempfile
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pylops
import scipy.ndimage
import scipy.sparse
import tifffile

import pylops_pdmm as pp

size, width, material = 64, 96, -1 + 0.02j
distance, wavelength, pixel = 0.3, 1e-10, 1e-6  # metres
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
# The views do not come from that projector. The rods' projections are exact, and are propagated on
# a grid three times as fine as the camera's. The axis is 4.3 pixels off centre, the beam fades by a
# tenth and is uneven, and the camera has a gain and a dark level. A slice's views have one row.
fine, delays, truth = (np.arange(3 * width) + 0.5) / 3 - width / 2 - 4.3, 0.0, 0.0
for row, column, radius, density in rods:
    offsets = fine - (row * np.sin(angles) + column * np.cos(angles))[:, None, None]
    delays += 2 * density * np.sqrt(np.maximum(radius**2 - offsets**2, 0))
    truth += density * np.clip(radius + 0.5 - np.hypot(down - row, across - column), 0, 1)
waves = pp.Fresnel(delays.shape, distance, wavelength, pixel / 3) @ np.exp(1j * material * delays)
rng, beam = np.random.default_rng(0), 300 * (1 + 0.2 * np.cos(np.arange(width) / 20))
fading = np.linspace(1, 0.9, 40)[:, None, None]


def record(mean):
    return 100 + 4 * rng.poisson(mean) + rng.normal(0, 2, mean.shape)


views = record(fading * beam * (abs(waves) ** 2).reshape(40, 1, width, 3).mean(axis=-1))
flats, darks = (record(np.tile(light, (400, 1, 1))) for light in (beam, 0 * beam))

# %%
# Nothing is subtracted or divided. The flats and the darks describe the camera: photon noise makes
# the variance of a flat its gain times its mean.
dark, flat = darks.mean(axis=0), flats.mean(axis=0) - darks.mean(axis=0)
gain = np.mean((flats.var(axis=0) - darks.var(axis=0)) / flat)
camera = pp.Detector(gain, dark, darks.std(axis=0).mean() / gain, response=flat / flat.mean())
Op = np.sqrt(flat.mean() / gain) * pp.Fresnel(views.shape, distance, wavelength, pixel)

# %%
# The wave behind the sample is ``exp(1j * material * (rays @ c))``.
sample = {"phase": material * rays, "constraint": "nonnegative", "reg": pp.TV("auto")}
result = pp.pdmm(Op, views, detector=camera, refine="auto", **sample)
print(f"{result.message}\nThe axis is {result.refined['axis']:.2f} pixels off centre.")
with tempfile.TemporaryDirectory() as folder:
    result.export(Path(folder, "slice.tif"), refined="phase")
    one_step = tifffile.imread(Path(folder, "slice.tif"))


# %%
# Two steps: the inverse of the contrast transfer function (CTF), and filtered back-projection. They
# are given the true axis and fading, and the damping and the blur that the truth shows to be best.
def two_steps(damping, blur):
    cycles = np.fft.fftfreq(width)
    chirp = np.pi * distance * wavelength * (cycles / pixel) ** 2
    transfer = 2 * (material.real * np.sin(chirp) - material.imag * np.cos(chirp))
    inverse = transfer / (transfer**2 + damping * np.minimum(chirp, 1) ** 2)
    contrast = np.fft.fft((views - dark) / flat / fading - 1) * np.exp(2j * np.pi * 4.3 * cycles)
    projections = np.fft.ifft(contrast * inverse).real
    lags = np.arange(-width, width + 1)
    ramp = np.where(lags == 0, 0.25, -(lags % 2) / (np.pi * np.maximum(abs(lags), 1)) ** 2)
    filtered = scipy.ndimage.convolve1d(projections, ramp, mode="constant")
    summed = rays.H @ filtered.astype(rays.dtype)
    return np.maximum(scipy.ndimage.gaussian_filter(summed, blur) * np.pi / 40, 0)


def error(image):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


tried = [two_steps(damping, blur) for damping in (1e-3, 0.03, 0.3) for blur in (0.5, 1, 1.5)]
images = {"Two steps": min(tried, key=error), "One step": one_step}

fig, axes = plt.subplots(1, 4, figsize=(15, 3.6), layout="constrained")
fig.colorbar(axes[0].imshow(views[:, 0], cmap="gray", aspect="auto"), label="stored value")
axes[0].set(title="The raw views", xlabel="pixel", ylabel="view")
for ax, (name, image) in zip(axes[1:], (images | {"Truth": truth}).items(), strict=True):
    picture = ax.imshow(image, vmin=0, vmax=0.16)
    ax.set(title=f"{name}: error {error(image):.1%}" if name in images else name)
    ax.set(xticks=[], yticks=[])
fig.colorbar(picture, label="delay (rad a pixel)")
plt.show()
# sphinx_gallery_start_ignore
assert abs(result.refined["axis"] - 4.3) < 0.15 and error(one_step) < 0.6 * error(
    images["Two steps"]
)
# sphinx_gallery_end_ignore
