"""Compiled code checks no bounds, so it is compared with NumPy inside guarded buffers."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import noise

import pylops_pdmm as pp
from pylops_pdmm._core.penalty import DualStep
from pylops_pdmm._engine.kernels import (
    dense,
    detectors,
    deviance,
    likelihood,
    masks,
    total_variation,
    transforms,
    vectors,
)
from pylops_pdmm._engine.kernels.batch_data import BatchData
from pylops_pdmm._engine.kernels.engine import RUNNING_ENGINE
from pylops_pdmm._engine.kernels.l1_steps import sparse_iterate
from pylops_pdmm._engine.machine.scratch import Scratch
from pylops_pdmm._instruments.ptychography import kernels as scans

pytest.importorskip("numba")
GUARD = 777
sizes = st.sampled_from([1, 2, 3, 4, 5, 7, 8, 11, 13, 15, 16, 17, 19, 24, 31, 32, 33, 51, 64, 77])
complex_types = st.sampled_from([np.complex64, np.complex128])
all_types = st.sampled_from([np.complex64, np.complex128, np.float32, np.float64])
seeds = st.integers(0, 1000)


class Guarded:
    """Arrays with a margin on every side, which nothing may change."""

    def __init__(self):
        self.pairs = []

    def __call__(self, values, strided=True):
        shape = values.shape if strided else (values.size,)
        whole = np.full(
            [size + 40 if i + 1 == len(shape) else size + 2 for i, size in enumerate(shape)],
            GUARD,
            values.dtype,
        )
        inside = (*(slice(1, -1) for _ in shape[1:]), slice(20, -20))
        whole[inside] = values.reshape(shape)
        self.pairs.append((whole, inside))
        return whole[inside].reshape(values.shape)

    def check(self):
        for whole, inside in self.pairs:
            margin = whole.copy()
            margin[inside] = GUARD
            assert (margin == margin.dtype.type(GUARD)).all()


def agree(task, dtype):
    """``task(guarded)`` returns arrays, which must be the same on both engines."""
    outcomes = []
    for engine in ("numpy", "numba"):
        guarded = Guarded()
        with RUNNING_ENGINE.holding(engine):
            outcomes.append([np.array(value) for value in task(guarded)])
        guarded.check()
    for reference, compiled in zip(*outcomes, strict=True):
        assert_allclose(
            compiled, reference, atol=300 * np.finfo(dtype).eps * (1 + abs(reference).max())
        )


def values(seed, dtype, *shape):
    drawn = noise(np.random.default_rng(seed), *shape)
    return (drawn if np.dtype(dtype).kind == "c" else drawn.real).astype(dtype)


@settings(max_examples=300)
@given(
    st.lists(sizes, min_size=1, max_size=3),
    st.integers(0, 2),
    sizes,
    st.booleans(),
    complex_types,
    seeds,
)
def test_the_fft_padded_or_cropped_along_any_axis(shape, axis, length, inverse, dtype, seed):
    axis %= len(shape)
    other = [length if i == axis else size for i, size in enumerate(shape)]

    def task(guarded):
        target = guarded(np.zeros(other, dtype))
        transforms.transform_axis(guarded(values(seed, dtype, *shape)), target, axis, inverse)
        return [target]

    agree(task, dtype)


@pytest.mark.parametrize("size", [100, 128, 255, 256, 1001, 1024, 4096])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_long_transforms_on_threads(size, dtype):
    def task(guarded):
        frame = guarded(values(0, dtype, 1, size, 72))
        turned = guarded(frame.swapaxes(1, 2))
        with pp.limit_threads(3):
            transforms.transform(frame, (1, 2))
            transforms.transform(turned, (1, 2), inverse=True)
        return frame, turned

    agree(task, dtype)


@given(sizes, sizes, st.booleans(), st.sampled_from([np.float32, np.float64]), seeds)
def test_the_deviance_and_its_moments(rows, columns, skips, dtype, seed):
    rng = np.random.default_rng(seed)
    mean = 10 ** rng.uniform(-12, 3, (rows, columns))
    skip = rng.random(mean.shape) < 0.3 if skips else None
    counts = rng.poisson(mean + 0.5).astype(dtype)

    def task(guarded):
        means = guarded(mean.astype(dtype), strided=False)
        data = BatchData(guarded(counts, strided=False), 0.0, skip)
        return deviance.deviance_terms(means, data), *deviance.deviance_moments(means)

    agree(task, dtype)


@given(sizes, sizes, st.sampled_from([np.float32, np.float64]), seeds)
def test_real_transforms(rows, columns, dtype, seed):
    def task(guarded):
        image = guarded(values(seed, dtype, 2, rows, columns))
        spectrum = transforms.real_transform(image, Scratch()).copy()
        half, mirror = guarded(spectrum), guarded(spectrum)
        transforms.reflect(half, mirror)
        transforms.fold(half, guarded(mirror * 1j))
        return spectrum, mirror, half, transforms.real_inverse(half, image)

    agree(task, dtype)


@settings(max_examples=150)
@given(
    st.sampled_from(["poisson_cost", "poisson_gradient", "tempered_gradient", "smoothed_gradient"]),
    st.sampled_from([(1,), (1025,), (3, 7, 17), (2, 1100)]),
    st.sampled_from([1e-4, 1.0, 1e5]),
    st.booleans(),
    st.booleans(),
    all_types,
    seeds,
)
def test_the_likelihood(name, shape, photons, masked, strided, dtype, seed):
    rng, real = np.random.default_rng(seed), np.finfo(dtype).dtype
    skip = rng.random(shape) < 0.3 if masked else None
    counts = (rng.poisson(photons, shape) * (1 if skip is None else ~skip)).astype(real)
    background = rng.random(shape).astype(real) if masked else 0.1

    def task(guarded):
        field = guarded(values(seed, dtype, *shape) * real.type(photons**0.5), strided)
        data = BatchData(guarded(counts, strided), background, skip)
        mean = likelihood.expected_counts(field, data, 1e-9).copy()
        nearest, sums = (
            likelihood.poisson_prox(field, data, 3.0),
            likelihood.cost_and_slope(mean, data),
        )
        return (
            mean,
            nearest,
            sums[0],
            sums[1].copy(),
            getattr(likelihood, name)(field, data, 0.01),
            field,
        )

    agree(task, dtype)


@settings(max_examples=120)
@given(
    st.sampled_from([(1,), (2,), (37,), (2, 2), (7, 33), (130, 131), (5, 4, 19), (40, 3, 200)]),
    st.booleans(),
    st.integers(1, 12),
    st.integers(1, 3),
    all_types,
    seeds,
)
def test_total_variation(dims, isotropic, count, threads, dtype, seed):
    size, real = int(np.prod(dims)), np.finfo(dtype).dtype
    axes = range(len(dims)) if seed % 3 else [seed % len(dims)]
    lag = 1 + (min(dims) > 2 and seed % 5 < 2)
    grid = total_variation.Grid(dims, {axis: 1.0 + axis for axis in axes}, isotropic, lag)
    inverse, clip = 1 + abs(values(seed, real, size)), dtype == real and seed % 2 == 0
    steps = [DualStep(0.01 / inverse, 0.7, k / 20) for k in range(count)]

    def task(guarded):
        centre, x = guarded(values(seed, dtype, size)), guarded(np.zeros(size, dtype))
        dual, lead = (guarded(np.zeros((len(axes), size), dtype), False) for _ in range(2))
        with pp.limit_threads(threads):
            total_variation.tv_iterate(grid, centre, inverse, clip, x, dual, lead, steps, 0.05)
        return dual, lead, total_variation.tv_norm(grid, x, slice(0, size))

    agree(task, dtype)


@settings(max_examples=40)
@given(sizes, sizes, st.integers(1, 6), all_types, seeds)
def test_dual_steps_of_a_sparse_matrix(rows, size, count, dtype, seed):
    real = np.finfo(dtype).dtype
    entries = values(seed, real, rows, size)
    matrices = [scipy.sparse.csr_array(m * (m > 0.5)) for m in (entries, entries.T)]
    inverse, clip = 1 + abs(values(seed, real, size)), dtype == real and seed % 2 == 0
    steps = [DualStep(np.full(rows, 0.01, real), 0.7, k / 20) for k in range(count)]

    def task(guarded):
        centre, x = guarded(values(seed, dtype, size)), guarded(np.zeros(size, dtype))
        dual, lead = (guarded(np.zeros(rows, dtype)) for _ in range(2))
        sparse_iterate(tuple(matrices), centre, inverse, clip, x, dual, lead, steps, 0.05)
        return dual, lead

    agree(task, dtype)


@given(st.sampled_from([1, 7, 2049, 5000]), st.integers(0, 4), all_types, seeds)
def test_vector_work(size, count, dtype, seed):
    def task(guarded):
        rows, vector = guarded(values(seed, dtype, count, size)), guarded(values(1, dtype, size))
        sums = vectors.inner(vector, vector), np.append(vectors.products(rows, vector), 0)
        vectors.combine(vector, 0.5, rows, np.arange(1.0, count + 1), vector)
        return *sums, vector, vectors.weigh(vector, abs(vector))

    agree(task, dtype)


def awkward(array, form):
    if form == "strided":
        return np.repeat(array, 2, axis=-1)[..., ::2]
    if form == "unaligned":
        store = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
        store[...] = array
        return store
    array = array.astype(array.dtype.newbyteorder(">") if form == "big-endian" else array.dtype)
    array = np.asfortranarray(array) if form == "fortran" else array
    array.flags.writeable = False
    return array


@settings(max_examples=80)
@given(
    dims=st.lists(st.sampled_from([1, 2, 5, 8, 9, 16, 19]), min_size=1, max_size=3),
    kind=st.sampled_from(["?", "f8", "c16", "scan", "fractional scan"]),
    counts=st.sampled_from(["u2", "i8", "f2", "f4", "f8"]),
    form=st.sampled_from(["read-only", "strided", "big-endian", "fortran", "unaligned"]),
    reg=st.sampled_from([None, pp.TV(0.5), pp.TV(0.5, isotropic=True), pp.L1(0.5)]),
    constraint=st.sampled_from([None, "nonnegative"]),
    dtype=complex_types,
    seed=seeds,
)
def test_whole_steps_agree(dims, kind, counts, form, reg, constraint, dtype, seed):
    rng, solve, known = np.random.default_rng(seed), pp.pdmm, {"constraint": constraint}
    if "scan" in kind:
        positions = rng.uniform(0, 6, (7, 2)).round(3 if "fractional" in kind else 0)
        Op = pp.Ptychography(
            awkward(noise(rng, dims[0], dims[-1]), form), positions, None, seed % 2, dtype
        )
        solve, known = (pp.blind_pdmm, {}) if constraint else (solve, known)
    else:
        stack = noise(rng, 4, *dims)
        stack = {"?": stack.real > -0.5, "f8": stack.real, "c16": stack}[kind]
        stack[0] = 1
        Op = 2 * pp.MaskedFFT(awkward(stack, form), [n + seed % 3 for n in dims], seed % 2, dtype)
    x = 2 + rng.random(Op.dims)
    y = awkward(pp.simulate_counts(Op, x, 0.5, rng).clip(0, 2000).astype(counts), form)
    valid = rng.random(y.shape) < 0.9
    valid.flat[0] = True
    known |= {"background": awkward(rng.uniform(0.4, 0.6, y.shape[1:]), form), "valid": valid}
    results = []
    for engine in ("numpy", "numba"):
        with pp.use_engine(engine):
            results.append(solve(Op, y, awkward(1.2 * x, form), 1, reg=reg, **known))
        assert results[-1].engine == engine
    tolerance = 2e-3 if dtype == np.complex64 else 1e-9
    assert_allclose(results[1].cost, results[0].cost, rtol=tolerance, atol=tolerance)
    assert_allclose(results[1].x, results[0].x, atol=10 * tolerance)


def test_a_default_call_ends_at_the_same_point_and_repeats():
    Op, y, _, b = pp.datasets.masked_dft(64, 21)
    results = []
    for engine in ("numpy", "numba", "numba"):
        with pp.use_engine(engine):
            results.append(pp.pdmm(Op, y, background=b, reg=pp.TV(8.0)))
    assert results[0].x.dtype == np.complex128
    assert results[1].cost[-1] == pytest.approx(results[0].cost[-1], rel=1e-7)
    assert_array_equal(results[1].x, results[2].x)


@given(st.lists(st.tuples(sizes, st.integers(1, 4)), min_size=1, max_size=3), all_types, seeds)
def test_bins_and_calibration(axes, dtype, seed):
    (bins, factors), real = zip(*axes, strict=True), np.finfo(dtype).dtype

    def task(guarded):
        field = guarded(values(seed, dtype, *np.multiply(bins, factors)))
        sums = guarded(detectors.binned_intensity(field, factors), False)
        detectors.calibrate(sums, values(1, real, *bins), 2.0, 0.1, sums)
        root, inverse = detectors.binned_amplitude(field, factors)
        detectors.scale_bins(field, sums, root if seed % 2 else 2.0, factors)
        return sums, field, root * inverse

    agree(task, dtype)


@given(sizes, sizes, st.sampled_from([6, 12]), complex_types, seeds)
def test_interpolated_windows(rows, columns, count, dtype, seed):
    rng, real = np.random.default_rng(seed), np.finfo(dtype).dtype
    taps = scans.Taps(rng.integers(0, 4, (3, 2)), rng.random((3, 4, count)).astype(real))

    def task(guarded):
        shape = 2 * rows + count + 2, 2, columns + count // 2 + 1
        fine, sums = (guarded(values(seed + k, dtype, *shape), False) for k in range(2))
        out = guarded(np.zeros((3, rows, columns), dtype), False)
        scans.interpolate_windows(fine, taps, out)
        return (
            out,
            scans.interpolate_windows_back(out, fine if seed % 2 else None, taps, sums),
            sums,
        )

    agree(task, dtype)


@given(sizes, sizes, st.integers(1, 3), st.booleans(), complex_types, seeds)
def test_the_waves_of_a_scan(rows, columns, modes, shared, dtype, seed):
    corners = np.array([[0, 0], [3, 2], [seed % 4, seed % 3]])
    shape, real = (3, modes, rows, columns), np.finfo(dtype).dtype

    def task(guarded):
        def drawn(*shape, dtype=dtype):
            return guarded(values(seed + len(guarded.pairs), dtype, *shape), False)

        waves, out = drawn(1 if shared else 3, *shape[1:]), drawn(*shape)
        image, sums = drawn(rows + 3, columns + 2), drawn(rows + 3, columns + 2)
        ramps, back = (drawn(3, rows), drawn(3, columns)), drawn(*waves.shape) if shared else out
        scans.times_windows(waves, image, corners, out)
        factors = [drawn(rows, columns) if seed & bit else None for bit in (1, 2)]
        scans.transform_waves(out, factors[0], bool(seed & 4), factors[1], bool(seed & 8))
        scans.times_windows_back(out, waves, image, corners, sums, back)
        found = [sums, back.copy()]
        scans.times_ramps(waves, *ramps, out)
        found += [*scans.times_ramps_back(out, waves if seed & 16 else None, *ramps, back), back]
        light, power = drawn(*image.shape, dtype=real), drawn(len(waves), rows, columns, dtype=real)
        scans.spread_over_windows(power, drawn(3, dtype=real), corners, light)
        return *found, light, *scans.window_sums(light, corners, power[0])

    agree(task, dtype)


@given(st.lists(sizes, min_size=1, max_size=3), st.sampled_from("?fF"), complex_types, seeds)
def test_masks(dims, kind, dtype, seed):
    def task(guarded):
        stack = values(seed, dtype, 2, *dims)
        stack = guarded({"?": stack.real > 0, "f": stack.real, "F": stack}[kind])
        x, out = guarded(values(1, dtype, *dims)), guarded(np.zeros((2, *dims), dtype))
        masks.apply_masks(stack, x, out)
        product = out.copy()
        masks.add_masked(stack, out, x)
        return product, x

    agree(task, dtype)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_operator_keeps_the_shape_that_its_masks_had():
    stack, x = values(0, complex, 4, 16, 32).copy(), values(1, complex, 16, 32)
    Op = pp.MaskedFFT(stack)
    with pp.use_engine("numba"):
        before = Op @ x
        stack.shape = (128, 4, 4)
        assert_array_equal(Op @ x, before)


@given(sizes, sizes, st.integers(0, 3), st.booleans(), st.sampled_from(["f4", "f8"]), seeds)
def test_a_sweep_over_the_rows_of_a_matrix(count, length, form, surveys, dtype, seed):
    rng = np.random.default_rng(seed)
    counts, level, skip = rng.poisson(2, count), 0.5 + rng.random(count), rng.random(count) < 0.3

    def task(guarded):
        def plain(array):
            return guarded(array, strided=False)

        rows, factors = plain(values(seed, dtype, count, length)), values(1, dtype, 2, length)
        data = BatchData(plain((counts * ~skip).astype(dtype)), plain(level.astype(dtype)), skip)
        sums = plain(np.zeros((2 + surveys, length), dtype))
        copy = plain(np.zeros(rows.shape, "f4")) if seed % 2 else np.empty((0, 0), "f4")
        cost = dense.sweep_rows(rows, plain(factors), data, 0.1, form, sums, copy)
        return cost, sums, np.append(copy, 0)

    agree(task, dtype)
