import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from reference import dense, noise

import pylops_pdmm as pp


def blob(down=0.0, across=0.0):
    rows, columns = np.mgrid[:24, :21]
    return np.exp(-((rows - 12 - down) ** 2 + (columns - 10 - across) ** 2) * (0.1 - 0.02j))


@pytest.mark.parametrize("fftshift", [False, True])
def test_whole_positions_may_be_negative_or_repeated(fftshift):
    rng = np.random.default_rng(0)
    probe, positions = noise(rng, 5, 4), np.array([(-3, 2), (0, 0), (0, 0), (4, -1)])
    Op = 2 * pp.Ptychography(probe, positions, fftshift=fftshift)
    assert (Op.dims, Op.origin) == ((12, 7), (-3, -1))
    x = noise(rng, 12, 7)
    waves = [probe * x[i : i + 5, j : j + 4] for i, j in positions - (-3, -1)]
    expected = 2 * np.fft.fft2(waves, norm="ortho")
    assert_allclose(Op @ x, np.fft.fftshift(expected, (1, 2)) if fftshift else expected, atol=1e-12)
    assert pylops.utils.dottest(Op, complexflag=3)


@pytest.mark.parametrize("fftshift", [False, True])
def test_fractions_move_the_probe(fftshift):
    Op = pp.Ptychography(blob(), [(2.3, 0.8), (1, 1)], dims=(30, 30), fftshift=fftshift)
    x = noise(np.random.default_rng(0), 30, 30)
    expected = np.fft.fft2(blob(0.3, -0.2) * x[2:26, 1:22], norm="ortho")
    assert_allclose((Op @ x)[0], np.fft.fftshift(expected) if fftshift else expected, atol=1e-4)
    assert pylops.utils.dottest(Op, complexflag=3)


def test_the_gram_matrix_is_the_illumination():
    Op = pp.Ptychography(noise(np.random.default_rng(0), 4, 3), [(0, 0), (1.4, 2), (3, 0.75)])
    A = dense(Op)
    assert_allclose(A.conj().T @ A, np.diag(Op.illumination().ravel()), atol=1e-12)


@pytest.mark.parametrize(
    ("positions", "dims", "words"),
    [
        ([(0, 0), (7, 0)], (30, 30), "outside"),
        ([(-1, 0)], (30, 30), "outside"),
        ([(0, 1e-6), (2e-6, 0)], None, "metres"),
        ([0, 1, 2], None, "positions"),
        ([(0, np.nan)], None, "positions"),
    ],
)
def test_bad_scans_are_refused(positions, dims, words):
    with pytest.raises(ValueError, match=words):
        pp.Ptychography(blob(), positions, dims)


@pytest.mark.parametrize(
    "solve", [pp.pdmm, pp.wirtinger_flow, pp.quadratic_mm, pp.admm, pp.gerchberg_saxton]
)
def test_every_solver_recovers_the_lit_object(solve):
    rng = np.random.default_rng(0)
    grid = np.mgrid[:13:3, :13:3].reshape(2, -1).T + rng.uniform(0, 1, (25, 2))
    Op = pp.Ptychography(30 * np.exp(2j * np.pi * rng.random((8, 8))), grid)
    x = np.exp(0.5j * rng.normal(size=Op.dims))
    result = solve(Op, pp.simulate_counts(Op, x, 1.0, rng), niter=30, background=1.0)
    assert result.gram == "diagonal"
    assert pp.nrmse(result.x[4:-4, 4:-4], x[4:-4, 4:-4]) < 0.03
