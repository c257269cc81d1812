"""
A ptychographic scan
====================

How do I reconstruct a scan when I know neither the probe nor the exact positions?

Recover them along with the object. Here the probe is a beam a little out of focus, the stage is off
by most of a pixel, and the beam flickers. The solver is given only the frames and the positions
that the stage reported. :doc:`/scans` shows the same on measured data.
"""

import matplotlib.pyplot as plt
import numpy as np

import pylops_pdmm as pp

rng = np.random.default_rng(0)
picture = pp.datasets.camera(112)
x = (0.8 + 0.2 * picture) * np.exp(1.2j * picture)
frequency = np.hypot(*np.meshgrid(*2 * [np.fft.fftfreq(32)]))
probe = 6000 * np.fft.fftshift(np.fft.ifft2((frequency < 0.2) * np.exp(-110j * frequency**2)))

# A perfect grid would leave a pattern undetermined, so a scan is planned with some jitter.
reported = np.mgrid[5:76:5, 5:76:5].reshape(2, -1).T + rng.uniform(-1.5, 1.5, (225, 2))
true = reported + rng.normal(0, 0.7, reported.shape)
flicker = rng.normal(1, 0.1, (225, 1, 1))
y = rng.poisson(flicker * abs(pp.Ptychography(probe, true, x.shape, fftshift=True) @ x) ** 2)

# %%
# :func:`~pylops_pdmm.guess_probe` takes the probe's shape from the mean frame, and searches for its
# defocus. The *deviance* measures the misfit, and ``expected`` is what noise alone would leave.
guess = pp.guess_probe(y, reported, fftshift=True)
Op = pp.Ptychography(guess, reported, x.shape, fftshift=True, dtype="complex64")
results = {
    "Probe refined": pp.blind_pdmm(Op, y),
    "Positions and brightness too": pp.blind_pdmm(Op, y, refine=("positions", "brightness")),
}
for name, result in results.items():
    print(f"{name}: deviance {result.deviance:.2f}, expected {result.expected:.2f}")

# %%
# Object and probe can trade a linear phase, so take it out before comparing. The plots crop the
# border that the probe barely lit.
light = result.illumination
images = {"Truth": x} | {name: each.x for name, each in results.items()}
fig, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
for ax, (name, image) in zip(axes, images.items(), strict=True):
    flat = pp.remove_phase_ramp(image, light)
    pp.plotting.phase(flat, ax, illumination=light, cmap="gray", vmin=-0.7, vmax=0.7)
    ax.set_title(name)
plt.show()

# %%
# One call draws all that was found.
pp.plotting.scan(result)
plt.show()
# sphinx_gallery_start_ignore
assert np.median(abs(result.positions - true - np.mean(result.positions - true, axis=0))) < 0.1
# sphinx_gallery_end_ignore
