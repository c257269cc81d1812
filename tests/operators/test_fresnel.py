import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from reference import cost, never_rises, noise

import pylops_pdmm as pp

SOLVERS = [pp.pdmm, pp.wirtinger_flow, pp.quadratic_mm, pp.admm, pp.gerchberg_saxton]


@pytest.mark.filterwarnings("ignore:.*undersampled")
@pytest.mark.parametrize(
    ("dims", "frame"),
    [((16, 16), None), ((15, 21), (8, 9)), ((40,), (31,)), ((300, 256), (201, 200))],
)
@pytest.mark.parametrize("exact", [False, True])
def test_it_matches_its_formula(dims, frame, exact):
    x, distances, pixel = noise(np.random.default_rng(0), *dims), np.array([0.0, -1.5, 2.0]), 0.3
    Op = pp.Fresnel(dims, distances, 0.5, pixel, frame=frame, exact=exact)
    f2 = sum(f**2 for f in np.meshgrid(*(np.fft.fftfreq(n, pixel) for n in dims), indexing="ij"))
    for z, found in zip(distances, Op @ x, strict=True):
        H = np.exp(2j * np.pi * z * (np.sqrt(abs(4 - f2)) - 2)) * (f2 <= 4)
        whole = np.fft.ifftn((H if exact else np.exp(-0.5j * np.pi * z * f2)) * np.fft.fftn(x))
        seen = [
            slice(n // 2 - m // 2, n // 2 - m // 2 + m)
            for n, m in zip(dims, frame or dims, strict=True)
        ]
        assert_allclose(found, whole[*seen], atol=1e-6)
    assert pylops.utils.dottest(Op, complexflag=3)


def test_x_ray_lengths_do_not_cancel_and_one_distance_is_one_frame():
    x = noise(np.random.default_rng(0), 32, 32)
    paraxial, exact = (pp.Fresnel(x.shape, 0.2, 1e-10, 1e-6, exact=e) @ x for e in (False, True))
    assert exact.shape == (1, 32, 32)
    assert_allclose(exact, paraxial, atol=1e-6)


def test_undersampling_and_bad_arguments_are_named():
    with pytest.warns(UserWarning, match="undersampled: beyond a distance of 32"):
        pp.Fresnel((32, 64), [5, 40], 1, 1)
    for options in ({"frame": 33}, {"pixel_size": 0}, {"wavelength": -1}, {"distances": np.nan}):
        with pytest.raises(ValueError, match=next(iter(options))):
            pp.Fresnel(
                **{"dims": (32, 32), "distances": 1, "wavelength": 1, "pixel_size": 1, **options}
            )


@pytest.mark.parametrize("solve", SOLVERS)
@pytest.mark.parametrize("frame", [None, 20])
def test_every_solver_and_a_detector(solve, frame):
    x = np.pad(np.exp(0.5j * noise(np.random.default_rng(0), 8, 8).real), 8, constant_values=1)
    Op, camera = 50 * pp.Fresnel(x.shape, [2, 5, 9, 14], 1, 1, frame=frame), pp.Detector(2, 5, 1)
    y = pp.simulate_counts(Op, x, rng=0, detector=camera)
    result = solve(Op, y, niter=100, detector=camera)
    assert result.cost[-1] == pytest.approx(cost(Op, result.x, (y - 5) / 2 + 1, 1))
    assert pp.nrmse(result.x[6:-6, 6:-6], x[6:-6, 6:-6]) < 0.06


def test_binned_and_cropped_holograms():
    x = np.exp(0.5j * pp.datasets.camera(300))
    Op = 9 * pp.Fresnel(x.shape, [2, 5], 1, 1, frame=(282, 270))
    binning = pp.Binning(Op.dimsd, (2, 3, 2))
    y = np.random.default_rng(0).poisson(binning @ abs(Op @ x) ** 2)
    result = pp.pdmm(Op, y, x, 2, detector=pp.Detector(response=binning))
    amplitude = np.sqrt(binning @ abs(Op @ result.x) ** 2).reshape(-1, 1)
    assert result.cost[-1] == pytest.approx(cost(amplitude, [1], y))


def test_three_distances_converge_quickly_and_end_by_themselves():
    x, Op = np.exp(1j * pp.datasets.camera(128)), 30 * pp.Fresnel((128, 128), [20, 45, 90], 1, 1)
    y, passes, solver = pp.simulate_counts(Op, x, rng=1), [], pp.PDMM(Op)
    result = solver.solve(y, callback=lambda _: passes.append(solver.passes))
    exact = pp.pdmm(Op, y, result.x, tol=1e-6)
    assert "noise" in result.message
    assert "tol" in exact.message
    assert passes[np.flatnonzero(result.cost[1:] < exact.cost[-1] + 1)[0]] <= 2 * 90
    smooth = pp.pdmm(Op, y, reg=pp.TV("auto"))
    assert smooth.converged
    assert never_rises(smooth)
    assert pp.nrmse(smooth.x, x) < 0.03


def test_noise_free_holograms_converge_fully():
    x, Op = np.exp(1j * pp.datasets.camera(32)), 30 * pp.Fresnel((32, 32), [5, 12, 25], 1, 1)
    assert pp.nrmse(pp.pdmm(Op, abs(Op @ x) ** 2).x, x) < 1e-4


def test_each_image_of_a_stack_is_propagated_by_itself():
    x, optics = noise(np.random.default_rng(0), 5, 12, 14), ([2, 7], 1, 1)
    Op, one = (pp.Fresnel(dims, *optics, frame=(8, 9)) for dims in (x.shape, x.shape[1:]))
    assert_allclose(Op @ x, np.stack([one @ image for image in x], axis=1), atol=1e-12)
    assert pylops.utils.dottest(Op, complexflag=3)


def test_a_magnification_enlarges_the_frame_about_its_centre():
    def spot(zoom):
        down, across = (np.indices((48, 48)) - 23.5) / zoom
        return np.exp(-((down - 5) ** 2 + (across + 3) ** 2) / 20)

    Op = pp.Fresnel((48, 48), [0, 0], 1, 1, magnifications=[1, 1.25])
    assert_allclose(Op @ spot(1), [spot(1), spot(1.25)], atol=2e-3)
    assert pylops.utils.dottest(Op, complexflag=3)
    with pytest.raises(ValueError, match="2 positive factors"):
        pp.Fresnel((48, 48), [1, 2], 1, 1, magnifications=[1])


def test_magnifications_are_refined_and_saved(tmp_path):
    down, across = np.indices((48, 48)) - 23.5
    spots = [(-12, 9), (10, 11), (4, -13), (-8, -7)]
    x = np.exp(1j * sum(np.exp(-((down - a) ** 2 + (across - b) ** 2) / 8) for a, b in spots))
    true, believed = (
        100 * pp.Fresnel((48, 48), [10, 18, 30], 1, 1, magnifications=factors)
        for factors in ([1, 1.08, 1.2], [1, 1.1, 1.17])
    )
    y = pp.simulate_counts(true, x, rng=0)
    result = pp.pdmm(believed, y, niter=80, magnitude=1, refine="magnifications")
    found = result.refined["magnifications"]
    assert_allclose(found / found[0], [1, 1.08, 1.2], atol=0.005)
    result.save(tmp_path / "result.h5")
    assert_allclose(pp.load(tmp_path / "result.h5").Op @ x, result.Op @ x)
