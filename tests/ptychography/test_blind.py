import bz2
import io
from pathlib import Path

import numpy as np
import pytest
from reference import coded_problem, cost, never_rises

import pylops_pdmm as pp

MEASURED = Path(__file__).parents[3] / "shared" / "data" / "siemens-star-small.npz.bz2"


def beam(radius, focus):
    rows, columns = np.mgrid[-1:1:20j, -1:1:16j]
    distance = rows**2 + columns**2
    return np.exp(-((distance / radius**2) ** 2) + 1j * focus * distance)


def scan(fractional=False, photons=40.0, **options):
    rng = np.random.default_rng(0)
    positions = np.mgrid[:30:3, :30:3].reshape(2, -1).T + rng.uniform(0, 2, (100, 2))
    positions = positions if fractional else positions.round()
    picture, probe = pp.datasets.camera(50), photons * beam(0.75, 7)
    x = (0.7 + 0.3 * picture) * np.exp(1j * picture)
    y = pp.simulate_counts(pp.Ptychography(probe, positions, x.shape, **options), x, 0.1, rng)
    return (
        pp.Ptychography(1e-3 * beam(0.65, 6), positions, x.shape, **options),
        y,
        x,
        probe,
        positions,
    )


def error_up_to_a_ramp(estimate, truth, weights):
    flat = pp.remove_phase_ramp(estimate * truth.conj(), weights)
    aligned = abs(estimate) * np.exp(1j * (np.angle(flat) + np.angle(truth))) * np.sqrt(weights)
    target = truth * np.sqrt(weights)
    return pp.nrmse(aligned * np.linalg.norm(target) / np.linalg.norm(aligned), target)


@pytest.mark.parametrize(
    "options", [{}, {"fractional": True, "fftshift": True}, {"dtype": "complex64"}]
)
def test_object_and_probe_are_recovered_from_a_wrong_probe(options):
    Op, y, x, probe, _ = scan(**options)
    result = pp.blind_pdmm(Op, y, niter=100, background=0.1)
    assert never_rises(result)
    assert result.x.dtype == result.probe.dtype == Op.dtype
    lit = 1.0 * (result.illumination > 0.3 * result.illumination.max())
    assert error_up_to_a_ramp(result.x, x, lit) < 0.03
    assert error_up_to_a_ramp(result.probe, probe, np.ones(probe.shape)) < 0.03
    assert error_up_to_a_ramp(beam(0.65, 6), probe, np.ones(probe.shape)) > 0.2
    assert abs(result.x).max() < 5


@pytest.mark.parametrize("reg", [None, pp.TV(3.0), pp.L1(1.0), pp.Wavelet(1.0), pp.TV("auto")])
def test_the_cost_is_that_of_the_pair_and_the_probe_keeps_its_power(reg, capsys):
    Op, y, _, _, positions = scan(photons=5.0)
    valid, seen = np.arange(16) != 5, []
    options = {"background": 0.1, "reg": reg, "callback": seen.append, "show": reg is None}
    result = pp.blind_pdmm(Op, np.where(valid, y, -1), niter=25, valid=valid, **options)
    refined = pp.Ptychography(result.probe, positions, Op.dims)
    weighted = reg and type(reg)(result.weight)
    again = pp.pdmm(refined, y, result.x, 0, background=0.1, valid=valid, reg=weighted)
    assert never_rises(result)
    assert result.cost[-1] == pytest.approx(again.cost[0])
    assert result.deviance < 1.1
    assert [v.shape for v in seen] == [(2500,)] * 25
    assert np.sum(abs(result.probe) ** 2) == pytest.approx((y - 0.1).sum() / len(y), rel=0.03)
    assert ("deviance" in capsys.readouterr().out) == (reg is None)


@pytest.mark.parametrize(
    "options", [{"constraint": "real"}, {"nstarts": 2}, {"gram": "lsqr"}, {"accelerate": False}]
)
def test_options_that_do_not_apply_are_refused(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        pp.blind_pdmm(*scan()[:2], **options)


def test_unlit_borders_stay_tame_however_long_it_runs():
    Op, y, _, b = pp.datasets.ptychography(64, 24)
    assert abs(pp.blind_pdmm(Op, y, niter=300, background=b).x).max() < 8


def test_only_a_scan_has_a_probe():
    with pytest.raises(TypeError, match="Ptychography"):
        pp.blind_pdmm(*coded_problem()[:2])


@pytest.mark.slow
@pytest.mark.skipif(not MEASURED.exists(), reason="the measured scan is not distributed")
def test_the_measured_siemens_star():
    file = np.load(io.BytesIO(bz2.decompress(MEASURED.read_bytes())))
    y, positions = file["data"][0], file["scan"][0].round()
    Op = pp.Ptychography(file["probe"].squeeze(), positions, dtype="complex64")
    result = pp.blind_pdmm(Op, y, niter=40, background=0.1)
    assert never_rises(result)
    assert 2 * cost(pp.Ptychography(result.probe, positions), result.x, y, 0.1) / y.size < 1.45
