"""
An LED array
============

How do I get a sharper image than my objective allows?

Light the sample from many directions, one LED at a time. Each direction brings another part of the
sample's spectrum into the objective's pupil, and Fourier ptychography joins the parts. The
objective here has an aberration that nobody has measured, so its pupil is recovered along with the
image.
"""

import matplotlib.pyplot as plt
import numpy as np

import pylops_pdmm as pp

wavelength, aperture, pixel = 0.52e-6, 0.1, 1.625e-6  # the camera's pixel, as the sample sees it
frame, fine = 48, 192
pitch, height = 4e-3, 70e-3  # 11 x 11 LEDs, below the sample

# %%
# The operator counts frequencies in cycles across the field of view. An LED's shift is the sine of
# its angle in that unit, and the pupil's radius is the numerical aperture in it.
cycles = frame * pixel / wavelength
leds = pitch * np.mgrid[-5:6, -5:6].reshape(2, -1).T
shifts = cycles * leds / np.sqrt(height**2 + (leds**2).sum(axis=1, keepdims=True))
v, u = np.mgrid[-24:24, -24:24] / (cycles * aperture)
pupil = 1.0 * (u**2 + v**2 <= 1)

picture = pp.datasets.camera(fine)
x = (0.3 + 0.7 * picture) * np.exp(0.6j * picture.T)
aberration = 1.2 * (u**2 - v**2) + 0.8 * (u**2 + v**2)
microscope = pp.FourierPtychography(40 * pupil * np.exp(1j * aberration), shifts, x.shape)
y = pp.simulate_counts(microscope, x, background=1, rng=0)
levels = y.mean(axis=(1, 2))
print(f"Frames hold from {levels.min():.0f} to {levels.max():.0f} photons a pixel")

# %%
# The reconstruction is given a perfect pupil, in any units, and refines it inside its aperture.
Op = pp.FourierPtychography(pupil, shifts, x.shape, dtype="complex64")
result = pp.blind_pdmm(Op, y, background=1)
print(f"Deviance {result.deviance:.2f}; noise would leave {result.expected:.2f}")

fig, axes = plt.subplots(1, 4, figsize=(15, 3.3), layout="constrained")
pp.plotting.magnitude(np.sqrt(y[60]), axes[0]).set_title("The central LED's frame")
pp.plotting.magnitude(result.x, axes[1]).set_title("Recovered magnitude")
style = {"cmap": "gray", "vmin": -0.4, "vmax": 0.4}
pp.plotting.phase(pp.align_phase(result.x), axes[2], **style).set_title("Recovered phase")
pp.plotting.phase(result.probe / result.probe[24, 24], axes[3], illumination=pupil)
axes[3].set_title("Recovered pupil")
plt.show()
# sphinx_gallery_start_ignore
flat, truth = pp.remove_phase_ramp(result.x), pp.remove_phase_ramp(x)
assert pp.nrmse(flat * np.linalg.norm(x) / np.linalg.norm(flat), truth) < 0.15
# sphinx_gallery_end_ignore
