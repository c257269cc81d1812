"""The stages of a blind run. `plan` lists them in the order in which they run.

From a featureless object, the gradient in the positions is zero, and further modes would only share
the first one's errors. So a run opens with the given modes at the given positions. The others join
once the object has taken shape. The opening is also the cheapest part of the run.
"""

import functools
from collections import defaultdict

from ..._core.arrays import Array
from ..._core.stepper import Rule
from ..._problem.model.parameters import Parameter, Refinable
from ..._problem.model.problem import Problem
from ..._solvers.calibration.background import (
    BACKGROUNDS,
    correct_background,
    fit_background,
    guess_background,
)
from ..._solvers.calibration.outliers import Outliers, judge_frames
from ..._solvers.run.plan import freeing, pilot, prior_stages, returning_to
from ..._solvers.run.run import Descent, Plan, Run, Stage
from . import auto, rehearsal
from .algorithm import Blind
from .anchors import PERIODIC_STAGES
from .centres import Centres
from .deflections import guess_descan, start_from_the_centres
from .distances import Distances, Gaps
from .fourier.aberrations import fit_a_smooth_pupil
from .fourier.board import Aperture, Board, find_aperture, find_board, trim_the_aperture
from .fourier.elements import LedScan
from .geometry import check_the_geometry
from .models import absorbs_the_background, scans_of
from .parameters import Positions, Probe, ScanBrightness
from .probe_modes import add_modes
from .slices import loosen_the_slices, move_the_probe_to_the_entrance, tie_the_slices
from .start import set_up_the_probe
from .variation import Variation

#: The iterations of the opening.
_OPENING = 5
#: The iteration at which a parameter joins, if that is not the first. Gaps show only once each
#: slice has a structure of its own.
_JOINS = {"positions": _OPENING, "distances": _OPENING, "variation": 10, "gaps": 20}
#: Under LEDs, the board moves as a whole before each LED does. A dark-field frame's brightness
#: means nothing until its part of the spectrum is there.
_JOINS_UNDER_LEDS = _JOINS | {"brightness": _OPENING, "positions": 40}
#: The iterations, and their ``tol``, that refine the probe before a weight or background is set.
_PILOT = Rule(niter=30, tol=1e-4)


def refinable(problem: Problem) -> list[Refinable]:
    """All that can be found of this kind of scan."""
    scan = scans_of(problem.likelihood)[0]
    board = [Board()] if isinstance(scan, LedScan) else []
    if scan.is_linear:
        distances = [Distances()]
    else:  # In the near field, "distances" remains the detector's.
        distances = [Gaps("distances")] if scan.fourier else [Distances(), Gaps("gaps")]
    return [
        Probe(held=True), Probe(held=False), ScanBrightness(), Centres(), Aperture(), *board,
        Positions(), *distances, Variation(), Outliers(), auto.Automatic(), *BACKGROUNDS,
    ]  # fmt: skip


def plan(run: Run, x0: Array | None) -> Plan:
    """The stages of `blind_pdmm`."""
    problem = run.given
    scan, named = scans_of(problem.likelihood)[0], {entry.name for entry in run.named()}

    stages: Plan = [Stage("check the geometry", check_the_geometry)]
    if run.background:
        stages.append(Stage("guess the background", guess_background))
    stages.append(Stage("set up the probe", set_up_the_probe))
    if not scan.is_linear:
        stages.append(Stage("tie the slices", tie_the_slices))
        if x0 is None:
            stages.append(Stage("move the probe to the entrance", move_the_probe_to_the_entrance))
    if x0 is None and scan.fourier:
        stages.append(Stage("integrate the centres of mass", start_from_the_centres))

    # Some faults lead a run into a wrong minimum from its first step. The counts themselves show
    # them.
    if isinstance(scan, LedScan):
        guesses = {
            Aperture.name: Stage("find the aperture", find_aperture),
            Board.name: Stage("find the LED board", find_board),
        }
    else:
        guesses = {
            Centres.name: Stage("guess the descan", functools.partial(guess_descan, x0 is None))
        }
    for name, stage in guesses.items():
        if name in named:
            stages.append(stage)
        elif auto.NAME in run.refine and x0 is None:
            stages.append(Stage(stage.name, functools.partial(auto.take_if_gross, name, stage)))
    if isinstance(scan, LedScan) and (
        Aperture.name in named or (auto.NAME in named and x0 is None)
    ):
        stages.append(Stage("trim the aperture", trim_the_aperture))
    if x0 is None and isinstance(scan, LedScan):
        stages.append(Stage("fit a smooth pupil", fit_a_smooth_pupil))
    elif x0 is None and rehearsal.pays(run):
        rehearse = functools.partial(rehearsal.rehearse, _modes(run))
        stages.append(Stage("find the probe on a patch", rehearse))

    # A weight or a background that is chosen under a rough probe is wrong.
    has_shape = x0 is not None and not isinstance(scan, LedScan) and bool((x0 != x0[0]).any())
    is_biased = bool(run.background) and absorbs_the_background(problem.likelihood)
    priors = prior_stages(run)
    if priors or is_biased or _shrinks_under_a_free_probe(problem):
        stages.append(pilot(_descents(run, has_shape, is_pilot=True), _PILOT, penalised=False))
        if is_biased:
            stages.append(Stage("fit the background", fit_background))
            stages.append(Stage("correct the background", correct_background))
        if _shrinks_under_a_free_probe(problem):
            stages.append(freeing([Probe(held=True)], instead_of=(Probe(held=False).key,)))
        stages += priors
        if x0 is not None and run.learnt is None:  # Groups of patches hold the pilot's phase.
            stages.append(returning_to(x0))
    return stages + _descents(run, has_shape, is_pilot=False)


def _modes(run: Run) -> int:
    assert isinstance(run.algorithm, Blind)
    return run.algorithm.modes or scans_of(run.given.likelihood)[0].modes


def _descents(run: Run, has_shape: bool, is_pilot: bool) -> Plan:
    """Descent, and between its stretches the stages at which the parameters join."""
    scan = scans_of(run.given.likelihood)[0]
    joins = _JOINS_UNDER_LEDS if isinstance(scan, LedScan) else _JOINS
    joining: dict[int, Plan] = defaultdict(list)
    for entry in run.named():
        if isinstance(entry, Parameter):
            before = (Board.key,) if entry.key == Positions.name else ()
            joining[joins.get(entry.key, 0)].append(freeing([entry], instead_of=before))
    if (modes := _modes(run)) > 1:
        joining[_OPENING].append(Stage("add modes", functools.partial(add_modes, modes)))

    stages: Plan = []
    periodic_stages, done = _periodic_stages(run, is_pilot), _OPENING * has_shape
    for iteration in sorted(joining):
        if iteration > done:
            stages.append(
                Descent(f"descend to iteration {iteration}", iteration - done, periodic_stages)
            )
            done = iteration
        stages += joining[iteration]
    return [*stages, Descent("descend", periodic_stages=periodic_stages)]


def _periodic_stages(run: Run, is_pilot: bool) -> tuple[Stage, ...]:
    scan, refine = scans_of(run.given.likelihood)[0], run.refine
    periodic_stages = []
    if Outliers.name in refine:
        periodic_stages.append(Stage("judge the frames", judge_frames))
    if not scan.is_linear:
        periodic_stages.append(Stage("loosen the slices", loosen_the_slices))
    if scan.fourier:
        periodic_stages += PERIODIC_STAGES
    if auto.NAME in refine and not is_pilot:
        periodic_stages.append(Stage("test the candidates", auto.take_what_the_counts_support))
    return tuple(periodic_stages)


def _shrinks_under_a_free_probe(problem: Problem) -> bool:
    """Whether x has only an upper bound, so that a penalty could be evaded by a brighter probe."""
    magnitude = problem.domain.magnitude
    return magnitude is not None and magnitude.is_convex and bool(problem.terms)
