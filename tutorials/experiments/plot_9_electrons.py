"""
Atoms from 4D-STEM
==================

How do I get from an electron microscope's counts to atoms?

Give :func:`~pylops_pdmm.stem_scan` the voltage, the step and the aperture. It finds the rest of the
geometry from the counts. We first simulate a cubic crystal with heavy and light columns, under a
scan that is turned by 20 degrees against the detector.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.fft import fft2, fftfreq, fftshift, ifft2

import pylops_pdmm as pp

voltage, wavelength, aperture, step, cell = 300e3, 1.969e-12, 21e-3, 0.45e-10, 3.9e-10
k = np.array(np.meshgrid(*2 * [fftfreq(128, cell / 32)], indexing="ij"))
squares = (k**2).sum(axis=0)
columns = np.zeros((128, 128))
columns[::32, ::32], columns[16::32, 16::32], columns[16::32, ::32] = 1, 0.6, 0.25
layer = ifft2(fft2(columns) * np.exp(-2 * (np.pi * 0.2e-10) ** 2 * squares)).real
layer = np.exp(0.45j * layer / layer.max()).astype(np.complex64)


def counts(cells_deep, defocus):
    """18 x 18 frames of 30,000 electrons, by multislice."""
    points = step * (np.mgrid[:18, :18].T @ (1j, 1)).ravel() * np.exp(1j * np.deg2rad(20))
    ramps = np.exp(-2j * np.pi * np.tensordot(np.c_[points.real, points.imag], k, 1))
    lag, disc = -1j * np.pi * wavelength * squares, wavelength**2 * squares < aperture**2
    waves = (ramps * disc * np.exp(-defocus * lag)).astype(np.complex64)
    for _ in range(cells_deep):
        waves = fft2(layer * ifft2(waves)) * np.exp(cell * lag).astype(np.complex64)
    mean = fftshift(abs(waves) ** 2, (1, 2))[:, 32:96, 32:96] * 3e4 / disc.sum()
    return np.random.default_rng(0).poisson(mean).reshape(18, 18, 64, 64)


# %%
# A thin crystal
# --------------
scan = pp.stem_scan(counts(3, defocus=3e-9), voltage=voltage, step=step, aperture=aperture)
thin = pp.blind_pdmm(scan.far_field(), scan.counts, niter=40)

# %%
# A thick one
# -----------
# Through 12 nm the beam spreads, and is scattered many times. One slice cannot explain that.
scan = pp.stem_scan(counts(30, defocus=2e-9), voltage=voltage, step=step, aperture=aperture)
one, six = (
    pp.blind_pdmm(scan.far_field(), scan.counts, niter=60, slices=scan.slices(30 * cell, count))
    for count in (1, 6)
)

fig, axes = plt.subplots(1, 3, figsize=(13, 3.9), layout="constrained")
results = {"1.2 nm": thin, "12 nm in one slice": one, "12 nm in six slices": six}
for ax, (name, result) in zip(axes, results.items(), strict=True):
    pp.plotting.phase(result, ax, unwrap=True)
    ax.set_title(f"{name}: deviance {result.deviance:.2f}")
plt.show()

# %%
# One call draws the projection, each slice, and the probe at the entrance.
pp.plotting.scan(six)
plt.show()
# sphinx_gallery_start_ignore
assert thin.deviance < 1.2 * thin.expected and six.deviance < 0.8 * one.deviance
# sphinx_gallery_end_ignore
