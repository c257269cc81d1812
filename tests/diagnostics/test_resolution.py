import numpy as np
import pytest
import scipy.ndimage

import pylops_pdmm as pp


def pair(cutoff):
    """Two noisy images that share only the frequencies below ``cutoff``."""
    rng = np.random.default_rng(0)
    shared, *noise = rng.normal(size=(3, 128, 128)) + 1j * rng.normal(size=(3, 128, 128))
    low = np.hypot(*np.meshgrid(*2 * [np.fft.fftfreq(128)])) < cutoff
    return [4 + 0.3 * np.fft.ifft2(np.fft.fft2(shared) * low) + 0.05 * own for own in noise]


@pytest.mark.parametrize("cutoff", [0.125, 0.25])
def test_the_resolution_is_where_the_images_stop_agreeing(cutoff):
    curve, resolution = pp.fourier_ring_correlation(*pair(cutoff))
    assert resolution == pytest.approx(1 / cutoff, rel=0.2)
    assert curve[3] > 0.9 > 0.3 > curve[-1]


def test_a_shift_a_factor_and_a_ramp_do_not_count():
    a, b = pair(0.25)
    moved = np.fft.ifft2(scipy.ndimage.fourier_shift(np.fft.fft2(b), (2.4, -1.3)))
    moved *= 3j * np.exp(0.03j * np.arange(128))
    assert pp.fourier_ring_correlation(a, moved).resolution == pytest.approx(4, rel=0.2)


def test_bad_input_is_named():
    a, b = pair(0.25)
    with pytest.raises(ValueError, match="shape"):
        pp.fourier_ring_correlation(a, b[1:])
    with pytest.raises(ValueError, match="weights"):
        pp.fourier_ring_correlation(a, b, -np.ones(a.shape))
