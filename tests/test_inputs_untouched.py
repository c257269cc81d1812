"""No array that can be reached from any argument is changed."""

import copy

import numpy as np
import pylops
import pyproximal
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from reference import cost, noise

import pylops_pdmm as pp


def arrays_in(value, seen):
    if id(value) in seen:
        return
    seen[id(value)] = value
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from arrays_in(item, seen)
    elif hasattr(value, "__dict__") and not isinstance(value, type):
        yield from arrays_in(vars(value), seen)


def untidy(rng, rows, columns, dtype, layout):
    """A matrix whose stored entries are out of order and repeat, where its format allows that."""
    indices = rng.integers(0, columns, 5 * rows)
    values = noise(rng, 5 * rows) if dtype == "complex" else rng.normal(size=5 * rows)
    values = values + 0j if dtype == "real as complex" else values
    matrix = scipy.sparse.csr_array((values, indices, 5 * np.arange(rows + 1)), (rows, columns))
    if layout == "dense":
        return matrix.toarray()
    return scipy.sparse.csr_matrix(matrix) if layout == "matrix" else matrix.asformat(layout)


CALLS = {
    "pdmm": lambda Op, y, x, reg, **k: pp.pdmm(Op, y, x, 3, reg=reg, **k),
    "start": lambda Op, y, x, reg, **k: pp.initial_guess(Op, y, reg=reg, **k),
    "double loop": lambda Op, y, x, reg, **k: pp.pdmm(Op, y, x, 2, accelerate=False, reg=reg, **k),
    "admm": lambda Op, y, x, reg, **k: pp.admm(Op, y, x, 2, **k),
    "mm": lambda Op, y, x, reg, **k: pp.quadratic_mm(Op, y, x, 2, update="direct", **k),
    "flow": lambda Op, y, x, reg, **k: pp.wirtinger_flow(Op, y, x, 2, **k),
    "weight": lambda Op, y, x, reg, **k: pp.select_weight(Op, y, pp.L1(1.0), x, **k),
    "fit": lambda Op, y, x, reg, **k: pp.goodness_of_fit(Op, x, y, draws=3, **k),
    "bound": lambda Op, y, x, reg, **k: pp.cramer_rao(Op, x, **k),
    "simulate": lambda Op, y, x, reg, **k: pp.simulate_counts(Op, x, k["background"]),
}


@settings(max_examples=150)
@given(
    layout=st.sampled_from(["csr", "csc", "coo", "bsr", "dia", "lil", "dok", "matrix", "dense"]),
    dtype=st.sampled_from(["real", "complex", "real as complex"]),
    wrap=st.sampled_from([None, "MatrixMult", "scaled"]),
    prior=st.sampled_from([None, "transform", "ball"]),
    call=st.sampled_from(sorted(CALLS)),
    frozen=st.booleans(),
    seed=st.integers(0, 100),
)
def test_nothing_reachable_changes(layout, dtype, wrap, prior, call, frozen, seed):
    rng = np.random.default_rng(seed)
    Op, x = untidy(rng, 80, 6, dtype, layout), 1 + rng.random(6)
    A = Op.copy() if layout == "dense" else copy.deepcopy(Op).toarray()
    if wrap and layout not in ("lil", "dok"):
        Op = pylops.MatrixMult(Op, dtype=Op.dtype)
        Op = 1.0 * Op if wrap == "scaled" else Op
    priors = {
        "transform": pp.L1(0.1, untidy(rng, 4, 6, dtype, layout)),
        "ball": pyproximal.EuclideanBall(np.zeros(6), 9.0),
    }
    y = rng.poisson(abs(A @ x) ** 2 + 0.5).astype(float)
    known = {"background": np.full(80, 0.5), "valid": np.arange(80) > 3, "support": x > 0}
    arguments = Op, y, x, priors.get(prior)
    arrays = list(arrays_in((arguments, known), {}))
    before = copy.deepcopy(arrays)
    for array in arrays:
        array.flags.writeable = array.flags.writeable and not frozen
    result = CALLS[call](*arguments, **known)
    for array, original in zip(arrays, before, strict=True):
        assert_array_equal(array, original)
    if call in ("admm", "mm", "flow"):
        assert np.isclose(result.cost[0], cost(A[4:], x, y[4:], 0.5))
