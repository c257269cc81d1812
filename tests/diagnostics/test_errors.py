import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from reference import coded_problem, noise

import pylops_pdmm as pp

x = noise(np.random.default_rng(0), 6, 7)


def test_the_global_phase_is_ignored():
    assert pp.nrmse(1.1j * x.ravel(), x) == pytest.approx(0.1)
    assert_allclose(pp.align_phase(np.exp(2j) * x, x), x)
    assert_allclose(pp.align_phase(np.exp(2j) * abs(x)), abs(x), atol=1e-12)
    assert_array_equal(pp.align_phase(-x.real, x.real), x.real)
    assert pp.align_phase(x.astype(np.complex64), x).dtype == np.complex64


def test_the_autocorrelation_error():
    padded, other = np.pad(x, 2), x + 0.3 * x[::-1]
    assert pp.autocorrelation_error(np.roll(padded, 1)[::-1, ::-1].conj(), padded) < 1e-12
    first, second = (scipy.signal.correlate(v, v) for v in (other, x))
    expected = np.linalg.norm(first - second) / np.linalg.norm(second)
    assert pp.autocorrelation_error(other, x) == pytest.approx(expected)


@pytest.mark.parametrize("measure", [pp.nrmse, pp.autocorrelation_error])
def test_what_cannot_be_compared_is_refused(measure):
    with pytest.raises(ValueError, match="shape"):
        measure(x.T, x)
    with pytest.raises(ValueError, match="xtrue is zero"):
        measure(x, 0 * x)


def test_a_steep_ramp_is_removed_using_the_weighted_pixels_only():
    rows, columns = np.mgrid[:30, :40]
    flat, weights = np.where(rows < 20, 1.0, np.exp(1j * columns)), 1.0 * (rows < 20)
    tilted = flat * np.exp(1j * (2.1 * rows - 0.77 * columns + 1))
    assert_allclose(pp.remove_phase_ramp(tilted, weights), flat, atol=1e-5)


def test_simulated_counts_are_poisson_and_seeded():
    Op, _, image, _ = coded_problem((150, 150), 4, photons=2)
    y, mean = pp.simulate_counts(Op, image, 0.5, rng=1), abs(Op @ image) ** 2 + 0.5
    assert (y.shape, y.dtype) == (Op.dimsd, np.int64)
    assert_array_equal(y, np.random.default_rng(1).poisson(mean))
    with pytest.raises(ValueError, match="background"):
        pp.simulate_counts(Op, image, -1)
