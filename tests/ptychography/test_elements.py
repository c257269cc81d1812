"""Every element and every unknown, against the dot test and finite differences."""

from dataclasses import replace

import numpy as np
import pylops
import pytest
from reference import led_array, noise

import pylops_pdmm as pp
from pylops_pdmm._engine.machine.ranks import Ranks
from pylops_pdmm._instruments.holography import parameters as holograms
from pylops_pdmm._instruments.ptychography import instrument
from pylops_pdmm._instruments.ptychography.beam import Ramps
from pylops_pdmm._instruments.ptychography.centres import Centres
from pylops_pdmm._instruments.ptychography.distances import Distances, Gaps
from pylops_pdmm._instruments.ptychography.fourier.aberrations import Aberrations
from pylops_pdmm._instruments.ptychography.fourier.board import Board
from pylops_pdmm._instruments.ptychography.models import scans_of
from pylops_pdmm._instruments.ptychography.parameters import Positions, Probe, ScanBrightness
from pylops_pdmm._instruments.ptychography.slices import Differences, _with_stack, checked_stack
from pylops_pdmm._instruments.ptychography.sweep import Element
from pylops_pdmm._instruments.ptychography.variation import Variation
from pylops_pdmm._problem.model.arguments import checked_problem
from pylops_pdmm._problem.model.background import HeldPattern, Level, Pattern
from pylops_pdmm._problem.model.brightness import Brightness
from pylops_pdmm._problem.model.parameters import Layout, Parameter
from pylops_pdmm._problem.model.settings import Setting, setting_of
from pylops_pdmm._solvers.calibration.parametrised import OwnValue

RNG = np.random.default_rng(0)
PROBE, POSITIONS = 9 * noise(RNG, 2, 12, 16), RNG.uniform(0, 7, (20, 2))
PUPIL, SHIFTS, _ = led_array(fractional=True)
PUPIL = np.pad(PUPIL, 2)
NEAR = pp.Fresnel((12, 16), 3, 1, (1, 1.2))
OPERATORS = {
    "far": pp.Ptychography(PROBE, POSITIONS, (19, 23)),
    "centred": pp.Ptychography(PROBE[0, :11], POSITIONS, (19, 23), fftshift=True),
    "near": pp.Ptychography(PROBE, POSITIONS, (19, 23), propagator=NEAR),
    "leds": pp.FourierPtychography([PUPIL, 0.3j * PUPIL * RNG.random((20, 20))], SHIFTS, (48, 48)),
}
GAPS = checked_stack(pp.Fresnel((12, 16), [2, 3], 1, 1))
THICK = {
    f"thick {name}": Op._on(_with_stack(Op._blocks, GAPS).with_settings({"pupil": np.array(0.3)}))
    for name, Op in OPERATORS.items()
    if name in ("far", "near")
}
#: Each case is an operator, and the unknowns that join it.
CASES = [
    *((name, [Probe(True), ScanBrightness(), Pattern()]) for name in OPERATORS),
    *((name, [Probe(False), Positions(), ScanBrightness(), Level()]) for name in OPERATORS),
    *((name, [Probe(True), Variation()]) for name in OPERATORS),
    ("far", [HeldPattern()]),
    ("far", [Centres(), Positions(), Variation()]),
    ("far", [Probe(True), Positions(), ScanBrightness()]),
    ("centred", [Variation(), Positions()]),
    ("centred", [Centres(), Probe(True)]),
    ("near", [Distances(), Positions()]),
    ("leds", [Board()]),
    ("leds", [Aberrations(5)]),
]
KNOWN = {
    "holograms": pp.Fresnel((12, 16), [1, 2, 4], 1, 1, frame=10) * 9,
    "cone": 9 * pp.Fresnel((12, 16), [1, 2], 1, 1, frame=10, magnifications=[1.1, 0.9]),
    "stack": 9 * pp.Fresnel((3, 12, 16), [1, 2], 1, 1, frame=10),
    "built": pp.Parametrised(lambda z: 9 * pp.Fresnel((12, 16), z, 1, 1), z=[1.0, 3.0]),
}
ALL_CASES = [
    *CASES,
    *((name, [Probe(True), Gaps("gaps")]) for name in THICK),
    ("thick far", [Positions(), ScanBrightness(), Centres(), Variation()]),
    ("holograms", [holograms.Distances(), holograms.Drifts(), Brightness()]),
    ("cone", [holograms.Magnifications(), holograms.Distances(), Brightness()]),
    ("stack", [holograms.Distances(), holograms.Drifts(), Brightness()]),
    ("stack", [holograms.Magnifications(), holograms.Drifts()]),
    ("built", [OwnValue("z"), Brightness()]),
]


def problem_of(name, unknowns):
    Op, rng = (OPERATORS | THICK | KNOWN)[name], np.random.default_rng(1)
    x = 1 + 0.3 * noise(rng, *Op.dims)
    y = pp.simulate_counts(Op, x, 2.0, rng)
    level = 2.0 if any(type(u) is Level for u in unknowns) else rng.uniform(1, 3, y.shape[1:])
    problem = checked_problem(Op, y, Ranks(), background=level)
    model = problem.likelihood
    if name == "leds":
        model = model.at({"support": np.ones(PUPIL.shape, bool)})
    for unknown in unknowns:
        model = unknown.installed(model)
    if "anchors" in model.operator.settings:  # Not the nearest, so fractions pass a half.
        model = model.at({"anchors": POSITIONS.astype(int)})
    ties = (Differences(3, 5.0),) * (name in THICK)
    problem = replace(problem, likelihood=model, terms=ties)
    return problem, x.ravel()


def descendants(kind):
    for child in kind.__subclasses__():
        yield from [child] * child.__module__.startswith("pylops_pdmm")
        yield from descendants(child)


def test_no_element_and_no_unknown_is_left_out():
    problems = [problem_of(*case)[0] for case in ALL_CASES if case[0] not in KNOWN]
    elements = {kind for p in problems for kind in scans_of(p.likelihood)[0].elements}
    assert elements | {Ramps} == set(descendants(Element))
    tried = {kind for _, own in ALL_CASES for unknown in own for kind in type(unknown).__mro__}
    assert tried >= {kind for kind in descendants(Parameter) if "tomography" not in kind.__module__}


@pytest.mark.parametrize(("name", "unknowns"), ALL_CASES)
def test_every_gradient_against_finite_differences(name, unknowns):
    (problem, x), rng = problem_of(name, unknowns), np.random.default_rng(2)
    with problem.likelihood.working():
        layout = Layout(problem, unknowns)
        point = layout.pack(x)
        point += 0.02 * noise(rng, point.size)
        gradient = layout.evaluate(point)[1]
        for part in (layout.x, *(part for _, part in layout.parts)):
            step = np.zeros_like(point)
            step[part] = 1e-6 * noise(rng, point[part].size)
            change = (layout.evaluate(point + step)[0] - layout.evaluate(point - step)[0]) / 2
            assert change == pytest.approx(2 * np.vdot(gradient, step).real, rel=1e-4)


@pytest.mark.parametrize(("name", "unknowns"), CASES)
def test_every_list_passes_the_dot_test(name, unknowns):
    problem, x = problem_of(name, unknowns)
    layout = Layout(problem, unknowns)
    point = layout.pack(x)
    model = layout.model(point + 0.1 * noise(np.random.default_rng(2), point.size))
    Op = OPERATORS[name]._on(scans_of(model)[0])
    assert pylops.utils.dottest(Op, complexflag=3, rtol=1e-9)


def test_the_cost_is_smooth_where_a_position_passes_a_half():
    for name in OPERATORS:
        problem, x = problem_of(name, [Positions()])
        layout, costs = Layout(problem, [Positions()]), []
        start = setting_of(problem.likelihood, "positions")[3, 0]
        for offset in (-3e-6, -1e-6, 1e-6, 3e-6):
            point = layout.pack(x)
            point[x.size + 6] = (np.floor(start) + 0.5 + offset - start) / (
                1 - 1 / problem.likelihood.frames
            )
            costs.append(layout.evaluate(point)[0])
        before, across, after = np.diff(costs)
        assert across == pytest.approx((before + after) / 2, rel=1e-2), name


class Absorber(Element):
    """An element from outside the package: a grey filter over the upper half of the beam."""

    unknowns = ("passed",)

    def forward(self, waves, frames):
        out = self.buffer(len(waves))
        out[...] = waves
        out[:, :, :6] *= self.settings["passed"]
        return out

    def backward(self, gradient, waves, frames, sums):
        sums.of("passed", (1,))[...] += np.vdot(waves[:, :, :6], gradient[:, :, :6]).real
        gradient[:, :, :6] *= self.settings["passed"]
        return gradient


class Passed(Setting):
    name, requires_grad = "absorber", ("passed",)

    def installed(self, likelihood):
        scans = scans_of(likelihood)
        return likelihood.with_blocks(
            [s.with_element(Absorber, len(s.elements), passed=np.ones(1)) for s in scans]
        )

    def curvature(self, model, x, coordinates):
        return model.summary.photons / 2


def test_a_new_element_and_its_unknown_need_no_change_to_the_package(monkeypatch):
    own = instrument.refinable
    monkeypatch.setattr(instrument, "refinable", lambda problem: [*own(problem), Passed()])
    rng = np.random.default_rng(0)
    Op = pp.Ptychography(40 * noise(rng, 12, 12), rng.integers(0, 13, (80, 2)), (24, 24))
    mean = abs(Op @ np.exp(0.5j * pp.datasets.camera(24))) ** 2
    mean[:, :6] *= 0.7**2
    result = pp.blind_pdmm(Op, rng.poisson(mean), refine="absorber")
    assert result.refined["absorber"] == pytest.approx(0.7, abs=0.01)
