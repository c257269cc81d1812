"""``known``, ``phase`` and ShrinkWrap."""

import numpy as np
import pylops
import pytest
import scipy.ndimage
from reference import coded_problem, cost, dense, differences, never_rises, penalty
from simulators import FarField, cells, focal_stack

import pylops_pdmm as pp
from pylops_pdmm._solvers.start import shrink_wrap


def test_empty_space_removes_a_holograms_twin_and_fixes_the_phase():
    x, Op = 1j * cells(), 100 * pp.Fresnel((48, 48), 30, 1, 1)
    known = np.where(scipy.ndimage.binary_dilation(x != 1j, iterations=3), np.nan, 1j)
    result = pp.pdmm(Op, pp.simulate_counts(Op, x, rng=0), known=known)
    assert np.linalg.norm(result.x - x) < 0.02 * np.linalg.norm(x) and never_rises(result)
    assert (result.x[known == 1j] == 1j).all()


def test_a_reference_pinhole():
    x, known = np.zeros((64, 64), complex), np.zeros((64, 64), complex)
    x[5:21, 5:21], known[5:21, 5:21] = 30 * cells()[16:32, 20:36], np.nan
    x[36, 34] = known[36, 34] = 300
    Op = pp.MaskedFFT(np.ones((1, 64, 64)))
    result = pp.pdmm(Op, pp.simulate_counts(Op, x, rng=0), known=known)
    assert np.linalg.norm(result.x - x) < 0.05 * np.linalg.norm(x)


@pytest.mark.parametrize(
    "options",
    [{}, {"accelerate": False}, {"constraint": "nonnegative"}, {"magnitude": (None, 50)}],
)
@pytest.mark.parametrize("as_matrix", [False, True])
def test_known_values_under_a_penalty_reach_the_optimum(options, as_matrix):
    Op, y, x, _ = coded_problem()
    known, A, T = (
        np.where(np.arange(30).reshape(6, 5) % 4, np.nan, x),
        dense(Op),
        differences((6, 5)),
    )
    given = (A, y.ravel()) if as_matrix else (Op, y)
    reg = pp.TV(2.0, True, dims=(6, 5))
    result = pp.pdmm(*given, niter=2000, background=0.1, reg=reg, known=known, tol=1e-9, **options)
    found, free = result.x.ravel(), np.isnan(known).ravel()
    np.testing.assert_array_equal(found[~free], known.ravel()[~free])
    changes = 1e-3 * np.eye(30)[free]
    others = (cost(A, v, y, 0.1) + 2 * penalty(T, v) for v in found + np.r_[changes, -changes])
    assert result.cost[-1] == pytest.approx(cost(A, found, y, 0.1) + 2 * penalty(T, found))
    assert min(others) > result.cost[-1] - 1e-5


def test_known_values_fix_the_scale_and_the_ramp_of_a_scan():
    scan, known = FarField(), np.full((70, 70), np.nan, complex)
    known[25:45, 25:31] = scan.x[25:45, 25:31]
    result = scan.solve(scan.mean(), known=known)
    assert abs(result.x - scan.x)[25:45, 25:45].mean() < 0.05


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"known": np.ones((6, 5))}, "nothing to recover"),
        ({"known": np.full((5, 6), np.nan)}, "known has shape"),
        ({"known": np.where(np.eye(6, 5), 9, np.nan), "magnitude": 1}, "bounds"),
        ({"known": np.where(np.eye(6, 5), 1j, np.nan), "constraint": "real"}, "complex"),
        ({"phase": np.ones((30, 2)), "magnitude": (0, 1)}, "magnitude"),
        ({"phase": np.ones((29, 2))}, "shaped like x"),
        ({"support": pp.ShrinkWrap()}, "unmasked"),
    ],
)
def test_what_does_not_fit_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        pp.pdmm(*coded_problem()[:2], **options)


def test_zernikes_polynomials_are_nolls():
    v, u = np.mgrid[-70:71, -80:91] / 64
    B = pp.Zernike(u * u + v * v <= 1, 22)
    assert pylops.utils.dottest(B)
    columns, lit = dense(B), u * u + v * v <= 1
    np.testing.assert_allclose(columns.T @ columns / lit.sum(), np.eye(22), atol=0.02)
    r2 = u * u + v * v
    expected = {
        2: 2 * u,
        5: 6**0.5 * 2 * u * v,
        7: 8**0.5 * v * (3 * r2 - 2),
        11: 5**0.5 * (6 * r2**2 - 6 * r2 + 1),
    }
    for number, values in expected.items():
        np.testing.assert_allclose(columns[lit.ravel(), number - 1], values[lit], atol=0.02)


def test_aberrations_from_a_faint_star_scatter_as_their_bound_says():
    Op, x = focal_stack(5.0, photons=2000)
    options = {"magnitude": abs(x), "phase": pp.Zernike(x != 0, 11)}
    results = [
        pp.pdmm(Op, pp.simulate_counts(Op, x, 0.01, seed), background=0.01, **options)
        for seed in range(12)
    ]
    found = np.array([result.refined["phase"] for result in results])[:, 1:]
    np.testing.assert_allclose(
        found.mean(axis=0), 0.4 * np.eye(10)[4] + 0.25 * np.eye(10)[5], atol=0.02
    )
    bound = pp.cramer_rao(Op, x, 0.01, **options)[1:]
    assert np.mean(found.var(axis=0, ddof=1) / bound) == pytest.approx(1, abs=0.4)
    result = results[0]
    assert never_rises(result)
    np.testing.assert_allclose(
        result.x, abs(x) * np.exp(1j * (options["phase"] @ result.refined["phase"]))
    )


def test_a_phase_goes_with_refine_and_with_a_checkpoint(tmp_path):
    Op, x = focal_stack(5.0)
    y, guessed = (
        pp.simulate_counts(Op, x, rng=0),
        pp.Parametrised(lambda s: focal_stack(s)[0], s=5.3),
    )
    options = {"magnitude": x != 0, "phase": pp.Zernike(x != 0, 11), "refine": ("s", "brightness")}
    for niter in (1, 100):
        result = pp.pdmm(guessed, y, niter=niter, checkpoint=tmp_path / "run.h5", **options)
    assert result.refined["s"] == pytest.approx(5, abs=0.03) and never_rises(result)
    assert result.refined["phase"][5] == pytest.approx(0.4, abs=0.01)


def crystallite(size, axes):
    """A strained simplex with cut corners, and 1e8 photons."""
    points = (np.indices((size,) * axes) - size // 2) / (size / 7)
    inside = (
        (abs(points) < 1).all(axis=0) & (points.sum(axis=0) < 0.6) & (points[0] - points[-1] < 1.1)
    )
    x = inside * np.exp(0.7j * points[0] * (points[0] - points[-1]))
    return 1e4 * x / np.linalg.norm(x)


@pytest.mark.parametrize(("size", "axes", "beamstop"), [(64, 2, 0), (64, 2, 1.5), (24, 3, 0)])
def test_one_pattern_with_no_support(size, axes, beamstop):
    x, Op = crystallite(size, axes), pp.MaskedFFT(np.ones((1,) + (size,) * axes), fftshift=True)
    valid = np.linalg.norm(np.indices(x.shape) - size // 2, axis=0) >= beamstop
    result = pp.pdmm(Op, pp.simulate_counts(Op, x, rng=0), support=pp.ShrinkWrap(), valid=valid)
    assert shrink_wrap._distance(result.x, x) < 0.05 and result.converged
    assert 1 < result.refined["support"].sum() / np.count_nonzero(x) < 2.5
    np.testing.assert_allclose(
        scipy.ndimage.center_of_mass(abs(result.x) ** 2), size // 2, atol=0.6
    )


def test_a_pattern_that_is_not_oversampled_is_no_success():
    Op, x = (
        pp.MaskedFFT(np.ones((1, 20, 20))),
        50 * np.exp(6j * np.random.default_rng(0).random((20, 20))),
    )
    result = pp.pdmm(Op, pp.simulate_counts(Op, x, rng=0), support=pp.ShrinkWrap())
    assert "disagree" in result.message and not result.converged


def test_a_reference_wave_at_the_camera():
    Op, _, x, _ = coded_problem(count=5, photons=1000)
    r = 30 * np.exp(2j * np.random.default_rng(0).normal(size=Op.shape[0]))
    y = np.random.default_rng(1).poisson(abs(Op @ x.ravel() + r) ** 2)
    both = pylops.HStack([Op, pylops.MatrixMult(r.reshape(-1, 1), dtype=Op.dtype)])
    result = pp.pdmm(both, y, known=np.r_[np.full(x.size, np.nan), 1])
    assert np.linalg.norm(result.x[:-1] - x.ravel()) < 0.05 * np.linalg.norm(x)
