"""Whatever the shape, type, mask and scale: the result is finite and the cost never rises."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import dense, never_rises, noise, opaque

import pylops_pdmm as pp


@settings(max_examples=90)
@given(
    dims=st.lists(st.integers(1, 5), min_size=1, max_size=3),
    count=st.integers(1, 5),
    padding=st.integers(0, 3),
    form=st.sampled_from(["own", "matrix", "real matrix", "opaque"]),
    dtype=st.sampled_from(["complex64", "complex128"]),
    kind=st.sampled_from(["u4", ">i4", "f4", "f8"]),
    scale=st.sampled_from([1e-9, 1.0, 1e9]),
    photons=st.sampled_from([0.01, 1.0, 1e2, 1e5]),
    background=st.sampled_from([0.0, 0.1, 10.0]),
    dead=st.sampled_from([0.0, 0.3]),
    reg=st.sampled_from([None, pp.L1, pp.TV]),
    constraint=st.sampled_from([None, "real", "nonnegative"]),
    accelerate=st.booleans(),
    given_start=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_finite_and_monotone(
    dims,
    count,
    padding,
    form,
    dtype,
    kind,
    scale,
    photons,
    background,
    dead,
    reg,
    constraint,
    accelerate,
    given_start,
    seed,
):
    rng = np.random.default_rng(seed)
    masks = noise(rng, count, *dims) * (rng.random((count, *dims)) < 0.8)
    masks.flat[0] = 1
    Op = scale * pp.MaskedFFT(masks, [n + padding for n in dims], seed % 2, dtype)
    if form != "own":
        A = dense(Op)
        Op = {"matrix": A, "real matrix": A.real + A.imag / 3, "opaque": opaque(A)}[form]
    x = (0.1 + rng.random(np.prod(dims))) * np.sqrt(photons) / scale
    y = pp.simulate_counts(Op, x, background, rng).astype(kind)
    valid = rng.random(y.shape) >= dead
    valid.flat[0] = True
    y[~valid] = 2**31 - 1
    result = pp.pdmm(
        Op,
        y,
        x[::-1] if given_start else None,
        10,
        background=background,
        valid=valid,
        reg=reg and reg(0.5 * scale),
        constraint=constraint,
        accelerate=accelerate,
    )
    assert np.isfinite(result.x).all()
    assert result.x.real.dtype == np.finfo(dtype).dtype
    assert never_rises(result)
    assert result.cost[-1] >= 0


@settings(max_examples=15)
@given(angle=st.floats(0, 6.28), seed=st.integers(0, 100))
def test_a_global_phase_of_the_start_turns_the_answer(angle, seed):
    Op, y, x, b = pp.datasets.random_matrix(100, 5, photons=10, rng=seed)
    first, second = (pp.pdmm(Op, y, t * x, background=b).x for t in (1, np.exp(1j * angle)))
    np.testing.assert_allclose(second, first * np.exp(1j * angle), atol=1e-5)
