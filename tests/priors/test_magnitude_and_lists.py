import numpy as np
import pyproximal
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from reference import coded_problem, cost, dense, differences, never_rises, noise, optimum, penalty

import pylops_pdmm as pp

rng = np.random.default_rng(0)
Op = coded_problem((4, 3), 10)[0]
FORMS = {"diagonal": Op, "matrix": dense(Op) + 0.2 + 0.2 * noise(rng, 120, 12)}
x = rng.uniform(3, 6, 12) * np.exp(1j * rng.normal(0, 0.5, 12))
STEPS = differences((4, 3)).reshape(1, -1, 12)
forms = pytest.mark.parametrize("form", FORMS)


def counts(form, truth=x):
    A = dense(Op) if form == "diagonal" else FORMS[form]
    return A, np.random.default_rng(1).poisson(abs(A @ truth) ** 2 + 0.1)


@forms
@pytest.mark.parametrize("bounds", [(abs(x), abs(x)), (None, 4.5), (4.0, 5.0), (4.0, None)])
@pytest.mark.parametrize("weight", [0.0, 1.0])
@pytest.mark.parametrize("accelerate", [True, False])
def test_the_optimum_within_bounds(form, bounds, weight, accelerate):
    A, y = counts(form)
    options = {"reg": pp.TV(weight, dims=(4, 3)), "background": 0.1, "accelerate": accelerate}
    magnitude = bounds[0] if bounds[0] is bounds[1] else bounds
    if not accelerate and form == "matrix" and bounds[0] is not None:
        with pytest.raises(ValueError, match="magnitude"):
            pp.pdmm(FORMS[form], y, magnitude=magnitude, **options)
        return
    low, high = (
        np.broadcast_to(d if b is None else b, 12) for b, d in zip(bounds, (0, 99), strict=True)
    )

    def objective(polar):
        v = polar[:12] * np.exp(1j * polar[12:])
        return cost(A, v, y, 0.1) + weight * penalty(STEPS, v, 1e-6)

    limits = [*zip(low, high, strict=True), *[(None, None)] * 12]
    best = scipy.optimize.minimize(
        objective, np.append(abs(x).clip(low, high), np.angle(x)), bounds=limits
    )
    result = pp.pdmm(FORMS[form], y, magnitude=magnitude, **options)
    assert never_rises(result)
    assert result.converged
    assert_allclose(abs(result.x.ravel()).clip(low, high), abs(result.x.ravel()))
    assert best.fun - 0.1 < result.cost[-1] < best.fun + 5e-3


def test_a_known_magnitude_attains_its_own_bound_and_passes():
    truth, errors = x * (np.arange(12) > 1), []
    for seed in range(40):
        y = pp.simulate_counts(Op, truth, 0.1, seed)
        found = pp.pdmm(Op, y, truth, background=0.1, magnitude=abs(truth)).x
        errors.append(np.sum(abs(pp.align_phase(found, truth) - truth) ** 2))
    bound = pp.cramer_rao(Op, truth, 0.1, magnitude=abs(truth))
    assert np.sqrt(np.mean(errors) / bound.sum()) == pytest.approx(1, abs=0.15)
    assert bound.sum() < 0.7 * pp.cramer_rao(Op, truth, 0.1).sum()
    assert pp.goodness_of_fit(Op, found, y, 0.1, magnitude=abs(truth))


def test_a_phase_only_modulator_from_few_measurements():
    A, phases = 30 * noise(rng, 100, 50), np.exp(2j * np.pi * rng.random(50))
    assert pp.nrmse(pp.pdmm(A, pp.simulate_counts(A, phases, rng=0), magnitude=1).x, phases) < 0.03


@pytest.mark.parametrize("reg", [None, pp.TV(1.0)])
def test_no_gain_in_blind_ptychography(reg):
    scan, y, truth, b = pp.datasets.ptychography(40, 16, photons=100)
    result = pp.blind_pdmm(scan, y, niter=100, background=b, magnitude=(None, 1), reg=reg)
    assert never_rises(result)
    assert abs(result.x).max() <= 1 + 1e-12
    assert result.deviance < 1.1 * result.expected
    assert np.median(abs(result.x / truth)[8:-8, 8:-8]) > 0.7


@pytest.mark.parametrize(
    "options",
    [{"magnitude": m} for m in (-1, (2, 1), (1, 2, 3), 0, np.ones(5), np.nan, 1j)]
    + [{"magnitude": abs(x), "support": np.arange(12) > 0}],
)
def test_a_bad_magnitude_is_named(options):
    with pytest.raises((ValueError, TypeError), match="magnitude"):
        pp.pdmm(Op, counts("diagonal")[1], **options)


@forms
@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("second", ["l1", "box", "two boxes"])
def test_several_penalties(form, accelerate, second):
    A, y = counts(form, abs(x))
    others = {"l1": [pp.L1(1.0)], "box": [pyproximal.Box(3.5, 5)]}
    others["two boxes"] = [pyproximal.Box(0, 5), pyproximal.Box(3.5, 9)]
    T = np.concatenate([STEPS, 0.5 * np.eye(12)[None]], axis=1) if second == "l1" else STEPS
    best = optimum(A, y, abs(x), 0.1, 2.0, T, None if second == "l1" else [(3.5, 5)] * 12)
    reg = [pp.TV(2.0, dims=(4, 3)), *others[second]]
    result = pp.pdmm(
        FORMS[form], y, background=0.1, reg=reg, constraint="real", accelerate=accelerate
    )
    assert never_rises(result)
    assert result.converged
    assert result.cost[-1] == pytest.approx(best[1], abs=5e-3)


def test_one_weight_of_a_list_is_chosen():
    big, y, image, b = pp.datasets.masked_dft(24, 12)
    reg, known = [pyproximal.Box(0, 1), pp.TV("auto")], {"background": b, "constraint": "real"}
    result = pp.pdmm(big, y, reg=reg, tol=1e-4, **known)
    assert result.weight == pp.select_weight(big, y, reg, **known).weight
    assert 0 <= result.x.min() < result.x.max() <= 1
    assert pp.nrmse(result.x, image) < 1.1 * pp.nrmse(pp.pdmm(big, y, reg=reg[1], **known).x, image)
    with pytest.raises(ValueError, match="At most one"):
        pp.pdmm(big, y, reg=[pp.TV("auto"), pp.L1("auto")])
