import threading

import numpy as np
import pylops
import pytest
import scipy.fft
from numpy.testing import assert_allclose, assert_array_equal
from reference import coded_problem, cost, noise

import pylops_pdmm as pp

SHAPES = [
    ((7,), None),
    ((7,), 13),
    ((6, 5), (11, 8)),
    ((4, 3, 5), (5, 6, 7)),
    ((300, 256), (301, 300)),
    ((70000,), None),
]


@pytest.mark.parametrize(("dims", "nffts"), SHAPES)
@pytest.mark.parametrize("kind", [bool, float, complex, np.int8])
@pytest.mark.parametrize("fftshift", [False, True])
def test_it_is_the_fft_of_the_masked_image(dims, nffts, kind, fftshift):
    rng = np.random.default_rng(0)
    masks = noise(rng, 3, *dims)
    masks = masks if kind is complex else masks.real > 0 if kind is bool else (3 * masks.real)
    masks, x, axes = masks.astype(kind), noise(rng, *dims), tuple(range(1, len(dims) + 1))
    Op = pp.MaskedFFT(masks, nffts, fftshift)
    expected = np.fft.fftn(masks * x, Op.dimsd[1:], axes, norm="ortho")
    assert_allclose(Op @ x, np.fft.fftshift(expected, axes) if fftshift else expected, atol=1e-11)
    assert pylops.utils.dottest(Op, complexflag=3)


@pytest.mark.parametrize(("dims", "nffts"), [*SHAPES, ((2, 4), None), ((1, 4), None), ((6, 4), 8)])
@pytest.mark.parametrize("fftshift", [False, True])
@pytest.mark.parametrize("accelerate", [True, False])
def test_half_size_transforms_for_a_real_x_change_nothing(dims, nffts, fftshift, accelerate):
    rng = np.random.default_rng(0)
    masks, x = rng.random((3, *dims)), 1 + rng.random(dims)
    half, whole = (2 * pp.MaskedFFT(m, nffts, fftshift) for m in (masks, masks + 0j))
    y = pp.simulate_counts(whole, x, 0.5, rng)
    options = {"background": rng.uniform(0.4, 0.6, y.shape), "valid": rng.random(y.shape) < 0.9}
    first, second = (
        pp.pdmm(Op, y, x, 2, constraint="real", accelerate=accelerate, **options)
        for Op in (half, whole)
    )
    assert_allclose(first.cost, second.cost, rtol=1e-9)
    assert_allclose(first.x, second.x, atol=1e-8)


@pytest.mark.parametrize("scale", [lambda A: 2 * A, lambda A: A * np.float64(2), lambda A: A / 0.5])
def test_a_multiple_keeps_its_type_and_precision(scale):
    Op, _, x, _ = coded_problem(dtype="complex64")
    scaled = scale(-Op * 1j)
    assert isinstance(scaled, pp.MaskedFFT)
    assert (scaled.H @ (scaled @ x)).dtype == np.complex64
    assert_allclose(scaled @ x, -2j * (Op @ x), atol=1e-4)
    assert pylops.utils.dottest(scaled, complexflag=3, rtol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ((np.ones(4),), "masks"),
        ((np.ones((1, 2, 2, 2, 2)),), "masks"),
        ((np.full((2, 4), np.nan),), "masks"),
        ((np.ones((2, 4, 4)), (3, 4)), "nffts"),
        ((np.ones((2, 4, 4)), (4, 4, 4)), "nffts"),
        ((np.ones((2, 4)), None, False, "float64"), "dtype"),
    ],
)
def test_bad_arguments_are_named(arguments, word):
    with pytest.raises(ValueError, match=word):
        pp.MaskedFFT(*arguments)


@pytest.mark.parametrize(("dims", "count"), [((100, 100), 20), ((600, 500), 1)])
def test_threads_change_nothing_but_rounding(dims, count):
    Op, y, x, _ = coded_problem(dims, count)
    runs = []
    for threads in (3, 3, 1):
        with pp.limit_threads(threads):
            runs.append(pp.pdmm(Op, y, x, 3, background=0.1, reg=pp.TV(1.0)))
    assert_array_equal(runs[0].x, runs[1].x)
    assert_allclose(runs[0].x, runs[2].x, atol=1e-9)
    assert runs[0].cost[0] == pytest.approx(
        cost(Op, x, y, 0.1) + sum(abs(np.diff(x, axis=a)).sum() for a in (0, 1))
    )


class NumpyBackend:
    __ua_domain__ = "numpy.scipy.fft"

    def __init__(self):
        self.threads, self.elements = set(), []

    def __ua_function__(self, method, args, kwargs):
        if isinstance(args[0], np.ndarray):
            self.threads.add(threading.get_ident())
            self.elements.append(args[0].size)
        return self.transform(method, *args, **kwargs)

    def transform(self, method, array, axes=None, **_):
        return getattr(np.fft, method.__name__)(array, axes=axes, norm="ortho")


class DelegatingBackend(NumpyBackend):
    def transform(self, method, *args, **kwargs):
        with scipy.fft.set_backend("scipy", only=True):
            return method(*args, **kwargs)


class StrictBackend(NumpyBackend):
    def transform(self, method, array, **kwargs):
        return super().transform(method, array.copy(), **kwargs)


@pytest.fixture
def on_numpy():
    with pp.use_engine("numpy"):
        yield


@pytest.mark.parametrize("kind", [NumpyBackend, DelegatingBackend, StrictBackend])
def test_every_transform_goes_through_the_users_backend(kind, on_numpy):
    Op, _, x, _ = coded_problem((200, 200), 4)
    expected, local, everywhere = Op @ x, kind(), NumpyBackend()
    with pp.limit_threads(1), scipy.fft.set_backend(local):
        assert_allclose(Op @ x, expected, atol=1e-10)
    with pp.limit_threads(2):
        with scipy.fft.set_backend(kind()):
            assert_allclose(Op @ x, expected, atol=1e-10)
        scipy.fft.set_global_backend(everywhere)
        try:
            assert_allclose(Op @ x, expected, atol=1e-10)
        finally:
            scipy.fft.set_global_backend("scipy", try_last=True)
    assert sum(local.elements) == sum(everywhere.elements) == 2 * expected.size
    assert len(everywhere.threads) == 2


def test_one_thread_means_the_callers(on_numpy):
    Op, _, x, _ = coded_problem((200, 200), 4)
    backend = NumpyBackend()
    scipy.fft.set_global_backend(backend)
    try:
        with pp.limit_threads(1):
            Op @ x
    finally:
        scipy.fft.set_global_backend("scipy", try_last=True)
    assert backend.threads == {threading.get_ident()}
