"""A run on a device gives the host's answer in about its passes, and its arrays stay there."""

import numpy as np
import pylops
import pytest
from libraries import NAMES, by_hand, library
from reference import noise, opaque

import pylops_pdmm as pp

SIDE = 16
PICTURE = pp.datasets.camera(SIDE)
WAVE = (0.5 + PICTURE) * np.exp(1j * PICTURE.T)
DISC = np.hypot(*(np.indices((SIDE, SIDE)) - 7.5)) < 7
STEPS = pylops.Gradient((SIDE, SIDE), kind="forward", dtype="complex128")


def masks(rng, dtype="complex128"):
    return 5 * pp.MaskedFFT(np.exp(2j * np.pi * rng.random((8, SIDE, SIDE))), dtype=dtype)


def blur(rng):
    bell = np.exp(-(np.subtract.outer(*2 * [np.arange(SIDE)]) ** 2) / 2) / 2.5
    matrix = 4 * masks(rng).todense() @ np.kron(bell, bell)
    return pylops.LinearOperator(opaque(matrix), dims=(SIDE, SIDE))


def holograms(_):
    return 20 * pp.Fresnel((SIDE, SIDE), [2, 5, 9, 14], 1, 1, frame=14)


def padded(rng):
    return 12 * pp.MaskedFFT(rng.random((8, SIDE, SIDE)) < 0.5, (31, 32), fftshift=True)


def matrix(rng, real=False):
    A = noise(rng, 2400, SIDE**2) / 4
    A = A.real.copy() if real else A
    return pylops.LinearOperator(opaque(A), dims=(SIDE, SIDE))


#: The operator, the truth, and the options.
CASES = {
    "plain": (masks, WAVE, {}),
    "from an eigenvector": (matrix, noise(np.random.default_rng(9), SIDE, SIDE), {}),
    "real": (lambda rng: matrix(rng, real=True), PICTURE - 0.5, {}),
    "few photons": (masks, 0.3 * noise(np.random.default_rng(9), SIDE, SIDE), {"niter": 30}),
    "single": (lambda rng: masks(rng, "complex64"), WAVE, {"reg": pp.TV(2.0)}),
    "automatic TV": (padded, WAVE, {"reg": pp.TV("auto", isotropic=True)}),
    "L1": (masks, PICTURE * DISC, {"reg": pp.L1("auto"), "constraint": "nonnegative"}),
    "L1 of an operator": (masks, WAVE, {"reg": pp.L1(2.0, STEPS)}),
    "L2": (masks, WAVE, {"reg": pp.L2("auto", STEPS)}),
    "support": (masks, PICTURE * DISC, {"support": DISC, "constraint": "real"}),
    "valid": (masks, WAVE, {"valid": DISC, "background": 0.1 + PICTURE, "x0": WAVE + 0.2}),
    "the paper's": (masks, WAVE, {"accelerate": False, "reg": pp.TV(2.0), "niter": 15}),
    "LSQR": (matrix, WAVE, {"gram": "lsqr"}),
    "holograms": (holograms, np.exp(1j * PICTURE), {"reg": pp.TV(8.0)}),
    "plain holograms": (holograms, np.exp(1j * PICTURE), {"niter": 12}),
    "blur": (blur, WAVE, {"reg": pp.TV(2.0)}),
    "further starts": (masks, WAVE, {"nstarts": 2}),
}
#: Each takes the longest way through the code in its own respect. JAX compiles every new shape.
IN_EVERY_LIBRARY = "plain", "single", "automatic TV", "valid", "holograms"


def moved(lib, value):
    if isinstance(value, pp.L1 | pp.L2) and value.Op is not None:
        return type(value)(value.weight, by_hand(lib, value.Op))
    return lib.put(value) if isinstance(value, np.ndarray) else value


@pytest.mark.parametrize(
    ("name", "case"),
    [(n, c) for n in NAMES for c in (IN_EVERY_LIBRARY if n == "jax" else CASES)],
)
def test_it_agrees_with_the_host(name, case):
    lib, rng, (make, x, options) = library(name), np.random.default_rng(0), CASES[case]
    Op, options = make(rng), {"background": 0.1} | options
    y = pp.simulate_counts(Op, x, options["background"], rng).reshape(Op.dimsd)
    host, seen = pp.pdmm(Op, y, **options), []
    own = Op if isinstance(Op, pp.MaskedFFT | pp.Fresnel) else by_hand(lib, Op)
    counts, given = lib.put(y), {key: moved(lib, value) for key, value in options.items()}
    with pp.use_engine("device"):
        result = pp.pdmm(own, counts, callback=seen.append, **given)
    found = lib.get(result.x)
    assert {type(result.x), *map(type, seen)} == {type(counts)} and result.engine == "device"
    assert (found.shape, found.dtype) == (host.x.shape, host.x.dtype)
    assert result.converged == host.converged and (np.diff(result.cost) <= 0).all()
    assert pp.nrmse(found, x) < 1.1 * pp.nrmse(host.x, x)
    assert result.passes <= 1.3 * host.passes
    assert result.deviance == pytest.approx(host.deviance, rel=0.03)
    assert result.expected == pytest.approx(host.expected, rel=0.03)
    assert np.array_equal(lib.get(counts), y)
