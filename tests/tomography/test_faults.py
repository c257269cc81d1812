"""Tomograms whose axis, stage or beam is not as the projector has it."""

import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import never_rises
from simulators import Tomogram

import pylops_pdmm as pp


@pytest.fixture(scope="module")
def clean():
    tomogram = Tomogram()
    return tomogram.error(tomogram.solve(tomogram.counts()))


@pytest.mark.parametrize(
    ("axis", "options"),
    [(4.6, {}), (-7.2, {"turn": 2 * np.pi}), (5.4, {"turn": 2.6}), (1.5, {"distances": (9, 20)})],
    ids=["half a turn", "a whole turn", "no opposite views", "two distances"],
)
def test_the_axis_is_found(axis, options):
    tomogram = Tomogram(**options)
    result = tomogram.solve(tomogram.counts(axis), refine="axis")
    assert result.refined["axis"] == pytest.approx(axis, abs=0.1)
    assert tomogram.error(result) < 1.3 * tomogram.error(tomogram.solve(tomogram.counts()))
    assert result.converged and never_rises(result)


def test_auto_takes_nothing_from_a_good_tomogram(clean):
    tomogram = Tomogram(1)
    result = tomogram.solve(tomogram.counts(), refine="auto")
    assert list(result.refined) == ["phase"] and tomogram.error(result) < 1.2 * clean


def test_auto_finds_a_wobble_and_flicker_beside_the_axis(clean):
    tomogram = Tomogram(2)
    wobble = tomogram.without_translation(1.5 * tomogram.rng.normal(size=24))
    exposures = 1 + 0.05 * tomogram.rng.normal(size=24)
    result = tomogram.solve(tomogram.counts(wobble - 3, exposures), refine="auto")
    assert set(result.refined) == {"phase", "axis", "alignment", "exposures"}
    assert_allclose(result.refined["alignment"], wobble, atol=0.15)
    assert_allclose(result.refined["exposures"], exposures, atol=0.015)
    assert result.refined["axis"] == pytest.approx(-3, abs=0.2)
    assert tomogram.error(result) < 1.6 * clean


def test_a_volume_is_aligned_in_rows_too():
    tomogram = Tomogram(rows=28, views=16, photons=300)
    lifts, shifts = 0.6 * tomogram.rng.normal(size=(2, 16))
    lifts, shifts = lifts - lifts.mean(), tomogram.without_translation(shifts)
    y = tomogram.counts(shifts, lifts=lifts)
    result = tomogram.solve(y, reg=pp.TV(80.0), refine="alignment", niter=10)
    assert_allclose(result.refined["alignment"], np.column_stack([lifts, shifts]), atol=0.12)


def with_zingers(tomogram):
    y = tomogram.counts()
    y[0, [3, 11, 17], 0, [9, 30, 22]] += 9000
    return y


def with_a_blank_view(tomogram):
    return tomogram.counts(0, np.arange(24) != 5)


FAULTS = {
    "axis": lambda t: t.counts(0.8),
    "alignment": lambda t: t.counts(t.without_translation(0.5 * t.rng.normal(size=24))),
    "exposures": lambda t: t.counts(0, np.linspace(1.05, 0.95, 24)),
    "brightness": lambda t: t.counts(0, 1.04),
    "outliers": with_zingers,
}


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_named_first_and_auto_takes_it_alone(name, clean):
    tomogram = Tomogram()
    y = FAULTS[name](tomogram)
    assert tomogram.solve(y).message.partition('refine="')[2].startswith(name)
    result = tomogram.solve(y, refine="auto")
    assert set(result.refined) == {"phase", name} and tomogram.error(result) < 1.4 * clean


@pytest.mark.parametrize("fault", [with_zingers, with_a_blank_view])
def test_the_outliers_pick_what_was_left_out_from_y(fault):
    tomogram = Tomogram()
    y = fault(tomogram)
    mask = tomogram.solve(y, refine="outliers").refined["outliers"]
    assert_array_equal(y[mask].ravel(), y[(y > 9000) | (y == 0)])


@pytest.mark.parametrize("shaped", [True, False])
def test_the_propagator_may_be_the_users_own(shaped):
    tomogram = Tomogram()
    fft = pylops.signalprocessing.FFT(tomogram.shape, dtype="complex128")
    chirp = np.exp(-14j * np.pi * np.fft.fftfreq(48) ** 2) * tomogram.photons**0.5
    Op = fft.H @ pylops.Diagonal(chirp, tomogram.shape, dtype="complex128") @ fft
    if not shaped:
        Op = pylops.FunctionOperator(Op.matvec, Op.rmatvec, *Op.shape, dtype="complex128")
    y = tomogram.counts(2.5)
    ours, own = tomogram.solve(y, refine="axis"), tomogram.solve(y[0], Op, refine="axis")
    assert_allclose(own.refined["phase"], ours.refined["phase"], atol=0.01)
    assert own.refined["axis"] == pytest.approx(2.5, abs=0.1)


def test_the_weight_suits_a_sample_that_the_grid_cannot_follow():
    tomogram = Tomogram(photons=20000)
    y = tomogram.counts()
    best = min(tomogram.error(tomogram.solve(y, reg=pp.TV(w))) for w in (300.0, 1000.0, 3000.0))
    assert tomogram.error(tomogram.solve(y)) < 1.2 * best


def test_a_run_is_saved_and_goes_on_and_x_explains_the_counts(tmp_path):
    tomogram, path = Tomogram(photons=100), tmp_path / "run.h5"
    y = tomogram.counts(3, np.linspace(1.2, 0.8, 24))
    first = tomogram.solve(y, refine="auto", niter=2, checkpoint=path)
    result = tomogram.solve(y, refine="auto", checkpoint=path)
    assert_array_equal(result.cost[:3], first.cost)
    assert result.converged and pp.load(path).refined["axis"] == result.refined["axis"]
    assert np.mean((abs(result.Op @ result.x) ** 2 - y) ** 2 / y) < 1.3
    again = tomogram.solve(tomogram.counts(3, np.linspace(1.2, 0.8, 24)), x0=pp.load(path))
    assert tomogram.error(again) < 1.3 * tomogram.error(result)


def test_an_axis_is_not_carried_to_a_projector_that_has_been_corrected(clean):
    tomogram = Tomogram()
    y = tomogram.counts(3)
    found = tomogram.solve(y, refine="axis")
    moved = pylops.Roll(tomogram.shape, shift=3) @ tomogram.rays
    assert (
        tomogram.error(tomogram.solve(y, x0=found, phase=tomogram.material * moved)) < 1.3 * clean
    )


def test_views_that_were_divided_by_their_flats(clean):
    tomogram = Tomogram()
    y = tomogram.counts(2.3, np.linspace(1.03, 0.97, 24)) / tomogram.photons
    result = tomogram.solve(y, pp.Fresnel(tomogram.shape, 14, 1, 1), refine="auto", niter=20)
    assert set(result.refined) == {"phase", "axis", "exposures"}
    assert tomogram.error(result) < 1.5 * clean


def test_all_names_go_together_and_with_views_that_are_not_valid():
    tomogram, names = (
        Tomogram(views=32),
        ("axis", "alignment", "exposures", "brightness", "outliers"),
    )
    valid = (np.arange(32) % 2 == 0)[:, None, None]
    result = tomogram.solve(tomogram.counts(2, 1.1), refine=names, valid=valid)
    factors = result.refined["brightness"] * result.refined["exposures"][::2]
    assert_allclose(factors, 1.1, atol=0.02)
    assert set(result.refined) == {"phase", *names} and not result.refined["outliers"].any()
