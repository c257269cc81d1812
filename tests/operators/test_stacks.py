"""Operators that users compose: swept block by block, or recognised and tuned."""

import numpy as np
import pylops
import pytest
from reference import cost, noise, opaque, peak_memory, propagator

import pylops_pdmm as pp
from pylops_pdmm._core.domain import Domain
from pylops_pdmm._core.vectors import Vectors
from pylops_pdmm._engine.operators.info import OperatorInfo
from pylops_pdmm._problem.priors.regularisers import checked_penalties

rng = np.random.default_rng(0)
FFT = pylops.signalprocessing.FFT2D


def masked(count=6, dims=(8, 8), dtype="complex128", **options):
    return [
        FFT(dims, dtype=dtype, **options) @ pylops.Diagonal(m.astype(dtype), dtype=dtype)
        for m in noise(rng, count, *dims)
    ]


def hidden(block):
    wrapped = pylops.FunctionOperator(block.matvec, block.rmatvec, *block.shape, dtype=block.dtype)
    wrapped.dims, wrapped.dimsd = block.dims, block.dimsd
    return wrapped


def low_pass(width):
    gains = np.exp(-np.add.outer(*[np.fft.fftfreq(8) ** 2] * 2) / width)
    return FFT((8, 8)).H @ pylops.Diagonal(gains, dtype=complex) @ FFT((8, 8))


STACKS = {
    "masks": (lambda: pylops.VStack(masked()), "MaskedBlocks"),
    "padded": (lambda: 2j * pylops.VStack(masked(nffts=(15, 12), norm="none")), "MaskedBlocks"),
    "centred": (lambda: pylops.VStack(masked(nffts=(9, 8), fftshift_after=True)), "MaskedBlocks"),
    "single": (lambda: pylops.VStack(masked(dtype="complex64", engine="scipy")), "MaskedBlocks"),
    "real masks": (
        lambda: pylops.VStack(
            [
                FFT((8, 8)) @ pylops.Diagonal(m.ravel(), dtype=complex)
                for m in rng.normal(size=(6, 8, 8))
            ]
        ),
        "_HalfBlocks",
    ),
    "each scaled": (
        lambda: pylops.VStack([(1 + 1j * k) * b for k, b in enumerate(masked())]),
        "MaskedBlocks",
    ),
    "opaque masks": (lambda: pylops.VStack([hidden(b) for b in masked()]), "MaskedBlocks"),
    "nested": (lambda: pylops.VStack([pylops.VStack(masked(3)) for _ in range(2)]), "MaskedBlocks"),
    "filters": (lambda: pylops.VStack([3 * propagator(8, z) for z in (1, 3, 7)]), "FilterBlocks"),
    "opaque filters": (
        lambda: pylops.VStack([hidden(propagator(8, z) @ low_pass(0.3)) for z in (1, 3)]),
        "FilterBlocks",
    ),
    "real filters": (lambda: pylops.VStack([low_pass(0.3), low_pass(0.1)]), "BlackBoxBlocks"),
    "one odd block": (
        lambda: pylops.VStack([*masked(), masked(1)[0] @ pylops.Roll((8, 8), dtype=complex)]),
        "BlackBoxBlocks",
    ),
    "nearly": (
        lambda: pylops.VStack([*masked(), masked(1)[0] + 1e-8 * propagator(8, 1)]),
        "BlackBoxBlocks",
    ),
    "unlike": (
        lambda: pylops.VStack([*masked(2), opaque(noise(rng, 7, 64)), pylops.Identity(64)]),
        "BlackBoxBlocks",
    ),
    "after a lens": (lambda: 2 * pylops.VStack(masked()) @ propagator(8, 2), "BlackBoxBlocks"),
}


@pytest.mark.parametrize("name", STACKS)
@pytest.mark.parametrize("constraint", ["complex", "real"])
def test_a_stack_is_applied_as_written_and_tuned_if_it_can_be(name, constraint):
    Op, kind = STACKS[name][0](), STACKS[name][1]
    kind = "MaskedBlocks" if (kind, constraint) == ("_HalfBlocks", "complex") else kind
    assert type(OperatorInfo(Op, tuned=True).blocks(constraint == "complex")).__name__ == kind
    x = 9 * (noise(rng, 64) if constraint == "complex" else rng.random(64))
    y = rng.poisson(abs(Op.matvec(x + 0j)) ** 2 + 1)
    result = pp.pdmm(Op, y, x, 4, background=1, constraint=constraint)
    assert result.cost[-1] < result.cost[0]
    assert result.cost[-1] == pytest.approx(
        cost(Op, result.x + 0j, y, 1), rel=1e-4 if name == "single" else 1e-9
    )


@pytest.mark.parametrize("tuned", [True, False])
def test_memory_does_not_grow_with_the_blocks(tuned):
    peaks = []
    for count in (4, 24):
        blocks = masked(count, (192, 192))
        Op = pylops.VStack(
            blocks if tuned else [pylops.Flip((192, 192), dtype=complex) @ b for b in blocks]
        )
        y = np.ones((count, 192, 192), np.uint8)
        peaks.append(peak_memory(pp.pdmm, Op, y, np.ones((192, 192)), 3)[0])
    assert peaks[1] < 1.2 * peaks[0]


def derivative(axis, **options):
    return pylops.FirstDerivative((5, 7), axis, **{"kind": "forward", **options})


@pytest.mark.parametrize(
    ("T", "tuned"),
    [
        (derivative(1), True),
        (pylops.Gradient((5, 7), (0.5, 3), kind="forward"), True),
        (pylops.VStack([derivative(1), -2 * derivative(0), derivative(1)]), True),
        (derivative(0, kind="centered"), True),
        (pylops.Gradient((5, 7), (0.5, 3)), True),
        (pylops.Gradient((5, 7), edge=True), False),
        (pylops.VStack([derivative(1), pylops.Identity((5, 7))]), False),
        (derivative(0, dtype=complex) @ pylops.Real((5, 7)), False),
    ],
)
def test_differences_run_as_total_variation(T, tuned):
    penalty = checked_penalties(pp.L1(2.0, T), Domain((5, 7), np.dtype(complex), Vectors()), False)[
        0
    ][0]
    assert (type(penalty).__name__ == "TotalVariation") == tuned
    Op, x = pp.MaskedFFT(noise(rng, 8, 5, 7)), 5 + noise(rng, 35)
    y = pp.simulate_counts(Op, x, rng=0)
    if tuned:
        assert penalty.value(x) == pytest.approx(2 * abs(T @ x.real + 1j * (T @ x.imag)).sum())
        matrix = np.stack([T.matvec(v) for v in np.eye(35)], axis=1)[::-1].copy()
        costs = [pp.pdmm(Op, y, x, reg=pp.L1(2.0, form), tol=1e-8).cost for form in (T, matrix)]
        assert costs[0][[0, -1]] == pytest.approx(costs[1][[0, -1]], abs=1e-3)


def test_a_shared_transform_is_proven_where_the_first_mask_is_dark():
    rng, kind = np.random.default_rng(0), {"dtype": "complex128"}
    masks = (rng.random((4, 16, 16)) < 0.5).astype(float)
    fft = pylops.signalprocessing.FFT2D((16, 16), **kind)
    # Behind the first mask, and only there, this factor changes nothing.
    for shared, is_tuned in ((fft, True), (fft @ pylops.Diagonal(2 - masks[0], **kind), False)):
        Op = pylops.VStack([shared @ pylops.Diagonal(mask, **kind) for mask in masks])
        x = rng.normal(size=256) + 0j
        y = rng.poisson(abs(Op @ x) ** 2 + 1)
        found = pp.pdmm(Op, y, x, 0, background=1)
        assert found.cost[0] == pytest.approx(cost(Op, x, y, 1))
        assert found.passes <= 4 or not is_tuned


def test_a_large_black_box_is_given_its_own_type_while_the_solver_works_in_single_precision():
    rng, seen = np.random.default_rng(0), set()
    masks = 3 * pp.MaskedFFT(np.exp(2j * np.pi * rng.random((4, 256, 256))))

    def noting(product):
        return lambda vector: seen.add(vector.dtype.name) or product(vector)

    sides = noting(masks.matvec), noting(masks.rmatvec)
    Op, x = pylops.FunctionOperator(*sides, *masks.shape, dtype=complex), np.ones(256**2, complex)
    y = pp.simulate_counts(masks, x, 0.1, rng).ravel()
    result = pp.pdmm(Op, y, x, 4, background=0.1)
    assert seen == {"complex128"} == {result.x.dtype.name}
    assert np.array_equal(result.x, result.x.astype("complex64"))
    assert result.cost[-1] == pytest.approx(cost(masks, result.x, y, 0.1), rel=1e-6)
