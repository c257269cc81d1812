import numpy as np
import pytest
from reference import noise

import pylops_pdmm as pp

Op, y, x, b = pp.datasets.masked_dft(32, 8, photons=2)


def loss_against_the_best(Op, y, x, kind, **options):
    chosen = pp.pdmm(Op, y, reg=kind("auto"), tol=1e-4, **options)
    assert chosen.weight == chosen.search.weight
    others = [
        pp.pdmm(Op, y, chosen.x, reg=kind(chosen.weight * factor), tol=1e-4, **options).x
        for factor in (0.25, 0.5, 0.7, 1.4, 2, 4)
    ]
    return pp.nrmse(chosen.x, x) / min(pp.nrmse(other, x) for other in others)


@pytest.mark.parametrize("kind", [pp.TV, pp.Wavelet])
@pytest.mark.parametrize("gain", [1, 0.937])
@pytest.mark.parametrize("constraint", [None, "nonnegative"])
def test_the_choice_is_near_the_best(kind, gain, constraint):
    options = {"background": b * gain, "constraint": constraint}
    assert loss_against_the_best(Op, y * gain, x * gain**0.5, kind, **options) < 1.1


def test_the_choice_for_a_sparse_signal():
    rng = np.random.default_rng(0)
    A, x = noise(rng, 600, 200), np.append(2 * noise(rng, 5), np.zeros(195))
    y = pp.simulate_counts(A, x, 0.1, rng)
    assert loss_against_the_best(A, y, x, pp.L1, background=0.1) < 1.2


def test_units_and_masked_values_change_nothing():
    valid = np.arange(63) != 5
    weight, weights, scores = pp.select_weight(Op, y, pp.TV(1.0), background=b, valid=valid)
    assert 0 < scores.argmin() < len(weights) - 1
    other = pp.select_weight(
        1e9 * Op, np.where(valid, y, np.nan), pp.TV(5.0), background=b, valid=valid
    )
    assert other.weight == pytest.approx(1e9 * weight, rel=1e-2)


def test_baselines_and_empty_data_take_auto():
    chosen = pp.select_weight(Op, y, pp.TV("auto"), background=b).weight
    assert pp.admm(Op, y, niter=2, background=b, reg=pp.TV("auto")).weight == chosen
    assert not pp.pdmm(Op, 0 * y, reg=pp.TV("auto")).x.any()
    with pytest.raises(TypeError, match="reg"):
        pp.select_weight(Op, y, None)
