"""
A wavefront from a focal stack
==============================

How do I measure the aberration of a telescope from the frames that its camera stores?

Record a star at several known amounts of defocus. Four things stand between those frames and the
textbook model. The light is broadband, so each frame adds the intensities of several wavelengths.
The camera bins its pixels. It stores scaled values with an offset and read noise. And the sky adds
a background that nobody has measured.
"""

import matplotlib.pyplot as plt
import numpy as np

import pylops_pdmm as pp

v, u = (np.mgrid[:32, :32] - 15.5) / 16
radius2 = u**2 + v**2
pupil = radius2 <= 1
aberration = 0.9 * (u**2 - v**2) + 0.6 * u * (3 * radius2 - 2)  # astigmatism and coma, in radians
amplitude = 30.0 * pupil  # the square root of the photons through each pixel of the pupil
x = amplitude * np.exp(1j * aberration)

# %%
# Each exposure is three frames of the operator, one for each wavelength, because the same defocus
# is a larger phase at a shorter one. Over this narrow band we neglect that the aberration and the
# size of the image scale too. :class:`~pylops_pdmm.Binning` adds the three, and 2 x 2 pixels.
defocus, wavelengths = [-9, -5, 0, 5, 9], [0.95, 1.0, 1.05]
masks = [pupil * np.exp(1j * d / w * radius2) / np.sqrt(3) for d in defocus for w in wavelengths]
Op = pp.MaskedFFT(masks, nffts=(64, 64), fftshift=True)
camera = pp.Detector(
    gain=2.5, offset=100, read_noise=3, saturation=65535, response=pp.Binning(Op.dimsd, (3, 2, 2))
)
frames = pp.simulate_counts(Op, x, background=12, rng=0, detector=camera).round().astype(np.uint16)

# %%
# Pass the frames as they were stored, with the description of the camera. The amplitude in the
# pupil is known, so only its phase is sought.
result = pp.pdmm(Op, frames, detector=camera, background="auto", magnitude=amplitude)
print(f"Background: {result.background:.1f} photons a pixel")
print(
    pp.goodness_of_fit(
        Op, result.x, frames, result.background, detector=camera, magnitude=amplitude
    )
)

found = np.angle(pp.align_phase(result.x, x))
error = np.where(pupil, found - aberration, np.nan)
fig, axes = plt.subplots(1, 3, figsize=(13, 3.7), layout="constrained")
panels = {
    "One of five frames": (frames[0], "stored value", {"cmap": "magma", "norm": "log"}),
    "Recovered wavefront": (np.where(pupil, found, np.nan), "phase (rad)", {"cmap": "viridis"}),
    f"Error: {np.nanstd(error):.3f} rad RMS": (
        error,
        "rad",
        {"cmap": "coolwarm", "vmin": -0.2, "vmax": 0.2},
    ),
}
for ax, (title, (image, unit, style)) in zip(axes, panels.items(), strict=True):
    fig.colorbar(ax.imshow(image, **style), label=unit)
    ax.set(title=title, xlabel="column", ylabel="row")
plt.show()

# %%
# That was one unknown for each pixel of the pupil. A telescope's aberration is mostly a few Zernike
# terms, and asking only for those leaves far less noise. :func:`~pylops_pdmm.cramer_rao` gives
# their error bars.
known = {"detector": camera, "magnitude": amplitude, "phase": pp.Zernike(pupil, 15)}
result = pp.pdmm(Op, frames, background="auto", **known)
errors = np.sqrt(pp.cramer_rao(Op, result.x, result.background, **known))
error = (np.angle(pp.align_phase(result.x, x)) - aberration)[pupil].std()

fig, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
ax.bar(range(2, 16), result.refined["phase"][1:], yerr=3 * errors[1:], capsize=3)
ax.set(xlabel="term, in Noll's order", ylabel="rad RMS, with three sigma", xticks=range(2, 16))
ax.set_title(f"Astigmatism and coma. Error: {error:.3f} rad RMS")
plt.show()
# sphinx_gallery_start_ignore
assert error < 0.02 and abs(result.background - 12) < 1, (error, result.background)
# sphinx_gallery_end_ignore
