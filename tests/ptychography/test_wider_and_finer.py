"""Each instrument, on counts from a simulator that is wider and finer than the solver's model."""

import numpy as np
import pytest
import scipy.ndimage
from numpy.fft import fft2, fftfreq, fftshift, ifft2
from reference import error_of_middle

import pylops_pdmm as pp


def slide(size, blur):
    picture = scipy.ndimage.gaussian_filter(pp.datasets.camera(size), blur)
    return (0.7 + 0.3 * picture.T) * np.exp(1.2j * picture)


def squares(size, pixel=1.0):
    return np.add.outer(*2 * [fftfreq(size, pixel) ** 2])


def steps_of_a_quarter(rng):
    """Positions on a grid four times as fine as the solver's."""
    return np.mgrid[64:210:18, 64:210:18].reshape(2, -1).T + rng.integers(-6, 7, (81, 2))


@pytest.mark.parametrize("refine", [(), ("positions",)])
def test_the_far_field(refine):
    rng, x = np.random.default_rng(0), slide(400, 4.0)
    corners, f2 = steps_of_a_quarter(rng), squares(192, 0.25)
    probe = fftshift(ifft2(np.exp(-((f2 / 0.04) ** 2) - 25j * np.pi * f2)))
    # Twice as wide a window, so every second frequency is a pixel of the detector.
    waves = fftshift(fft2([probe * x[i : i + 192, j : j + 192] for i, j in corners - 48]), (1, 2))
    mean = abs(waves[:, 72:120:2, 72:120:2]) ** 2
    y = rng.poisson(mean * 300 / mean.mean())
    Op = pp.Ptychography(probe[48:144:4, 48:144:4], corners / 4, (100, 100), fftshift=True)
    result = pp.blind_pdmm(Op, y, refine=refine, niter=80)
    assert error_of_middle(result.x[:80, :80], x[:320:4, :320:4], 26) < 0.015


def test_the_near_field():
    rng, x = np.random.default_rng(0), slide(400, 4.0)
    corners = steps_of_a_quarter(rng)
    speckle = scipy.ndimage.gaussian_filter(rng.normal(size=(192, 192)), 7, mode="wrap")
    probe, transfer = np.exp(1j * speckle / speckle.std()), np.exp(-4j * np.pi * squares(192, 0.25))
    waves = ifft2(transfer * fft2([probe * x[i : i + 192, j : j + 192] for i, j in corners - 32]))
    y = rng.poisson(3000 * abs(waves[:, 32:160:4, 32:160:4]) ** 2)
    near = pp.Fresnel((32, 32), 4, 1, 1)
    Op = pp.Ptychography(probe[32:160:4, 32:160:4], corners / 4, (100, 100), propagator=near)
    result = pp.blind_pdmm(Op, y, valid=np.pad(np.ones((26, 26)), 3), niter=150)
    assert error_of_middle(result.x[:88, :88], x[:352:4, :352:4], 30) < 0.06


@pytest.mark.parametrize("aberration", [0.0, 2.0])
def test_an_led_array_with_its_true_shifts(aberration):
    x, rng = 40 * slide(192, 0.8), np.random.default_rng(0)
    shifts = 5.31 * np.mgrid[-3:4, -3:4].reshape(2, -1).T + (0.3, -0.4)
    v, u = np.mgrid[-32:32, -32:32] / 18
    pupil = (u * u + v * v < 1) * np.exp(1j * aberration * (u * u - v * v))
    tilts = np.exp(2j * np.pi * np.tensordot(shifts, np.indices(x.shape), 1) / 96)
    spectra = fftshift(fft2(x * tilts, norm="ortho"), (1, 2))[:, 64:128, 64:128]
    y = rng.poisson(abs(ifft2(pupil * spectra, norm="ortho"))[:, 16:48, 16:48] ** 2)
    Op = pp.FourierPtychography(abs(pupil[::2, ::2]), shifts, (96, 96))
    # The edges of such small frames leave 0.13 with rounded shifts too. Periodic light leaves 0.38.
    assert error_of_middle(pp.blind_pdmm(Op, y, niter=100).x, x[48:144, 48:144], 20) < 0.17
