"""Stored values, responses and unknown backgrounds."""

import functools

import numpy as np
import pylops
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from reference import (
    coded_problem,
    dense,
    gaussian_problem,
    never_rises,
    noise,
    opaque,
    peak_memory,
)
from scipy.special import kl_div, xlogy

import pylops_pdmm as pp
from pylops_pdmm.proximal import PoissonIntensity

rng = np.random.default_rng(0)
SHAPE = (24, 6, 4)
Op = pp.MaskedFFT(noise(rng, 24, 3, 2), SHAPE[1:])
A, x = dense(Op), 25 * noise(rng, 6)
RESPONSES = {
    "pixels": pp.Binning(SHAPE, (1, 2, 2)),
    "wavelengths": pp.Binning((8, 3, 6, 4), (1, 3, 3, 1)),
    "flat field": pylops.Diagonal(rng.uniform(0.5, 1.5, SHAPE)),
    "filters": pylops.Diagonal(np.geomspace(0.01, 4, 24), SHAPE, axis=0),
    "product": 0.5
    * pylops.Diagonal(rng.random((12, 3, 4)))
    @ pp.Binning(SHAPE, (2, 2, 1))
    @ pylops.Diagonal(rng.random(576)),
    "blur": pylops.signalprocessing.Convolve1D(
        SHAPE, np.array([0.2, 0.5, 0.3]), 1, axis=1, method="fft"
    ),
    "matrix": rng.random((150, 576)) * (rng.random((150, 576)) < 0.01),
    "sparse": scipy.sparse.random_array((150, 576), density=0.01, random_state=0),
}
responses = pytest.mark.parametrize("name", RESPONSES)


@functools.cache
def case(name):
    """The detector, its response as a matrix, and counts."""
    response = RESPONSES[name]
    R = dense(response) if isinstance(response, pylops.LinearOperator) else response @ np.eye(576)
    detector = pp.Detector(response=response)
    return detector, R.clip(0), pp.simulate_counts(Op, x, 0.2, 1, detector=detector)


def cost(R, v, y):
    return kl_div(y.ravel(), R @ abs(A @ np.ravel(v)) ** 2 + 0.2).sum()


@pytest.mark.parametrize(("dims", "factors"), [((6,), 3), ((4, 6, 9), (2, 1, 3)), ((4, 4), 1)])
def test_binning(dims, factors):
    binning, values = pp.Binning(dims, factors), rng.random(dims)
    shape = np.column_stack([binning.dimsd, binning.factors]).ravel()
    assert_allclose(
        binning @ values, values.reshape(shape).sum(axis=tuple(range(1, len(shape), 2)))
    )
    assert pylops.utils.dottest(binning)


@responses
@pytest.mark.parametrize("form", [lambda: Op, lambda: A, lambda: opaque(A)])
def test_the_cost_and_its_gradient(name, form):
    detector, R, y = case(name)
    likelihood, step = PoissonIntensity(y, 0.2, Op=form(), detector=detector), 1e-5 * noise(rng, 6)
    assert likelihood(x) == pytest.approx(cost(R, x, y))
    change = cost(R, x + step, y) - cost(R, x - step, y)
    assert 2 * np.vdot(likelihood.grad(x), step).real == pytest.approx(change, rel=1e-5, abs=1e-10)


@responses
def test_the_majoriser_touches_and_bounds_the_cost_and_a_step_minimises_it(name):
    detector, R, y = case(name)
    d, counts = A @ (1.02 * x), y.ravel()

    def surrogate(v):
        u = A @ np.ravel(v)
        tangent = 0.2 + R @ (2 * (d.conj() * u).real - abs(d) ** 2)
        if (tangent[counts > 0] <= 0).any():
            return np.inf
        return np.sum(R @ abs(u) ** 2 + 0.2 - counts + xlogy(counts, counts / abs(tangent)))

    options = {"background": 0.2, "detector": detector, "accelerate": False, "inner_tol": 1e-10}
    step = pp.pdmm(Op, y, 1.02 * x, 1, **options)
    assert surrogate(1.02 * x) == pytest.approx(step.cost[0])
    assert step.cost[1] <= surrogate(step.x) < step.cost[0]
    for size in np.geomspace(1e-3, 1, 20):
        v = step.x.ravel() + size * noise(rng, 6)
        assert cost(R, v, y) <= surrogate(v)
        # A diagonal that lies above G majorises the surrogate in turn.
        assert step.gram == "diagonal" or surrogate(step.x) <= surrogate(v) + 1e-6


@responses
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"accelerate": False},
        {"gram": "cholesky"},
        {"gram": "lsqr"},
        {"constraint": "complex", "matrix": True},
    ],
)
def test_the_optimum_is_that_of_an_independent_solver(name, options):
    detector, R, y = case(name)
    best = scipy.optimize.minimize(lambda v: cost(R, v.view(complex), y), x.view(float)).fun
    options = dict(options)
    result = pp.pdmm(
        A if options.pop("matrix", 0) else Op, y, detector=detector, background=0.2, **options
    )
    assert never_rises(result)
    assert result.converged
    assert result.cost[-1] == pytest.approx(best, abs=2e-3)


@pytest.mark.parametrize("name", ["pixels", "product", "blur", "read noise"])
def test_correct_fits_pass_and_attain_the_bound(name):
    camera = pp.Detector(2.5, 100, 3, response=RESPONSES["pixels"])
    known = {"background": 0.2, "detector": camera if name == "read noise" else case(name)[0]}
    errors, passed = [], 0
    for seed in range(60):
        y = pp.simulate_counts(Op, x, rng=seed, **known)
        found = pp.pdmm(Op, y, x, **known).x
        errors.append(np.sum(abs(pp.align_phase(found, x) - x) ** 2))
        passed += seed < 30 and pp.goodness_of_fit(Op, found, y, level=0.8, draws=6, **known).passed
    assert np.sqrt(np.mean(errors) / pp.cramer_rao(Op, x, **known).sum()) == pytest.approx(
        1, abs=0.15
    )
    assert 19 <= passed <= 29


@pytest.mark.parametrize("factors", [(3, 2, 2), (1, 4, 3), (6, 1, 1)])
@pytest.mark.parametrize("constraint", [None, "real"])
def test_bins_are_not_cut_by_blocks_or_threads(factors, constraint):
    big = 5 * pp.MaskedFFT(rng.random((6, 300, 300)))
    image, binning = rng.random((300, 300)), pp.Binning(big.dimsd, factors)
    y = rng.poisson(binning @ abs(big @ image) ** 2)
    costs = []
    for response in (binning, binning + 0 * binning):
        with pp.limit_threads(3):
            detector = pp.Detector(response=response)
            costs.append(
                pp.pdmm(big, y, image, 1, detector=detector, constraint=constraint).cost[0]
            )
    assert costs[0] == pytest.approx(costs[1])


def test_memory_stays_flat_behind_a_local_response():
    peaks = []
    for count in (4, 16):
        big, _, image, _ = coded_problem((256, 256), count, dtype="complex64")
        flat = pylops.Diagonal(np.broadcast_to(np.float32(0.9), (count, 128, 128)))
        detector = pp.Detector(2.0, 9.0, 1.0, response=flat @ pp.Binning(big.dimsd, (1, 2, 2)))
        y = pp.simulate_counts(big, image, detector=detector).astype("i2")
        peaks.append(peak_memory(pp.pdmm, big, y, image, 3, detector=detector)[0])
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize(
    "solve", [pp.pdmm, pp.admm, pp.quadratic_mm, pp.wirtinger_flow, pp.gerchberg_saxton]
)
def test_stored_values_are_shifted_counts(solve):
    gain, offset, sigma = (
        rng.uniform(2, 3, (6, 4)),
        rng.normal(size=(24, 1, 1)),
        rng.uniform(1, 3, 4),
    )
    camera = pp.Detector(gain, offset, sigma, saturation=900)
    frames = pp.simulate_counts(Op, x, 0.2, 0, detector=camera)
    assert frames.min() < 0
    assert frames.max() == 900
    shifted = np.maximum((frames - offset) / gain + sigma**2, 0)
    result = solve(Op, frames, x, 9, detector=camera, background=0.2)
    expected = solve(Op, shifted, x, 9, background=0.2 + sigma**2, valid=frames < 900)
    assert_allclose(result.cost[:4], expected.cost[:4])
    assert result.background == 0.2


def test_the_simulated_camera_has_the_right_moments():
    frames = pp.simulate_counts(np.ones((10**5, 1)), [3.0], 1, 0, detector=pp.Detector(2, 50, 4))
    assert (frames.mean(), frames.var()) == pytest.approx((70, 4 * (10 + 16)), rel=0.01)
    binned = pp.simulate_counts(Op, x, rng=0, detector=case("pixels")[0])
    assert (binned.shape, binned.dtype) == ((24, 3, 2), np.int64)


@pytest.mark.parametrize("camera", [pp.Detector(1.7, 20, 2), pp.Detector(saturation=500)])
def test_an_automatic_weight_behind_a_detector(camera):
    big, _, image, _ = pp.datasets.masked_dft(24, 12, photons=3)
    camera = pp.Detector(**vars(camera) | {"response": pp.Binning(big.dimsd, (2, 1, 1))})
    y = pp.simulate_counts(big, image, 0.1, 0, detector=camera)
    options = {"detector": camera, "background": 0.1, "tol": 1e-4}
    chosen = pp.pdmm(big, y, reg=pp.TV("auto"), **options)
    others = [
        pp.pdmm(big, y, chosen.x, reg=pp.TV(f * chosen.weight), **options) for f in (0.4, 2.5)
    ]
    assert pp.nrmse(chosen.x, image) < 1.1 * min(pp.nrmse(other.x, image) for other in others)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: pp.Detector(gain=0), "gain"),
        (lambda: pp.Detector(read_noise=-1), "read_noise"),
        (lambda: pp.Detector(offset=np.ones(5)), "offset has shape"),
        (lambda: pp.Detector(response=2.0), "response must be"),
        (lambda: pp.Detector(response=pp.Binning(SHAPE, 5)), "must divide"),
        (lambda: pp.Detector(response=pp.Binning((24, 4, 6), 1)), r"\(24, 4, 6\).*\(24, 6, 4\)"),
        (lambda: pp.Detector(response=np.eye(9)), "response takes"),
        (lambda: pp.Detector(response=1j * np.eye(576)), "must be real"),
        (lambda: pp.Detector(response=np.eye(576) - 0.1 * np.eye(576, k=3)), "negative"),
        (lambda: pp.Detector(response=opaque(np.eye(576) - 0.1 * np.eye(576, k=575))), "negative"),
        (lambda: pp.Detector(response=pylops.Diagonal(np.arange(576.0) - 1)), "negative"),
        (lambda: pp.Detector(response=RESPONSES["pixels"]), "y has shape"),
        (lambda: "camera", "must be a Detector"),
    ],
)
def test_a_bad_detector_is_named(build, words):
    with pytest.raises((ValueError, TypeError), match=words):
        pp.pdmm(Op, np.ones(SHAPE), detector=build())


def test_negative_counts_point_to_the_detector_first():
    with pytest.raises(ValueError, match=r"Detector.*valid="):
        pp.pdmm(Op, -np.ones(SHAPE))


@pytest.mark.parametrize("solve", [pp.admm, pp.quadratic_mm, pp.wirtinger_flow])
def test_a_baseline_refuses_what_it_cannot_honour(solve):
    with pytest.raises(ValueError, match="response"):
        solve(Op, case("pixels")[2], detector=case("pixels")[0], background=1)
    for options in ({"background": "pattern"}, {"magnitude": 1}, {"reg": [pp.TV(1.0), pp.L1(1.0)]}):
        with pytest.raises(ValueError, match=next(iter(options))):
            solve(Op, np.ones(SHAPE), **options)


@pytest.mark.parametrize("level", [0.0, 0.5, 8.0])
@pytest.mark.parametrize(
    "options",
    [{}, {"reg": pp.TV("auto")}, {"detector": pp.Detector(2, 10, 1)}, {"accelerate": False}],
)
def test_an_unknown_level(level, options):
    big, _, image, _ = pp.datasets.masked_dft(16, 16, photons=20)
    y = pp.simulate_counts(big, image, level, 0, detector=options.get("detector"))
    result, told = (pp.pdmm(big, y, None, 60, background=b, **options) for b in ("auto", level))
    assert never_rises(result)
    assert result.background == pytest.approx(level, abs=0.1 + 0.02 * level)
    assert pp.nrmse(result.x, image) < 1.15 * pp.nrmse(told.x, image)


@pytest.mark.parametrize("options", [{}, {"reg": pp.TV("auto")}, {"constraint": "nonnegative"}])
@pytest.mark.parametrize("form", [lambda Op: Op, dense])
def test_an_unknown_pattern(options, form):
    big, _, image, _ = coded_problem((8, 6), 200, photons=20)
    stray = 1.0 + np.arange(48).reshape(8, 6) / 4
    y = pp.simulate_counts(big, image, stray, rng=0)
    result = pp.pdmm(form(big), y, background="pattern", **options)
    assert never_rises(result)
    assert pp.nrmse(result.background, stray) < 0.08
    assert pp.nrmse(result.x, image) < 0.03
    assert pp.goodness_of_fit(form(big), result.x, y, result.background, draws=0)


def test_a_pattern_that_cannot_be_told_from_x_is_refused():
    masks = coded_problem()[3]
    for stack in (masks[:1], masks[:2], masks[[0] * 9]):
        with pytest.raises(ValueError, match="cannot be told from x"):
            pp.pdmm(pp.MaskedFFT(stack), np.ones(stack.shape), background="pattern")
    A, y, x = gaussian_problem()
    with pytest.raises(ValueError, match="frames"):
        pp.pdmm(A, y, background="pattern")
    with pytest.raises(ValueError, match=r"result\.background"):
        pp.goodness_of_fit(A, x, y, "auto")
    assert_array_equal(pp.initial_guess(A, y, "auto"), pp.pdmm(A, y, niter=0, background="auto").x)


@pytest.mark.parametrize("response", ["local", "general"])
def test_blind_ptychography_behind_a_detector(response):
    scan, y, _, _ = pp.datasets.ptychography(40, 16, photons=200, background=4)
    binning = pp.Binning(y.shape, (1, 1, 2))
    camera = pp.Detector(3, 7, response=binning if response == "local" else binning + 0 * binning)
    result = pp.blind_pdmm(
        scan, 7 + 3 * (binning @ y), niter=80, detector=camera, background="auto"
    )
    assert never_rises(result)
    assert result.deviance < 1.1
    assert 5 < result.background < 8.5  # Fitted jointly, it comes out low.
