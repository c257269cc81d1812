"""When each unknown of a scan joins a run, and which ``refine="auto"`` may take.

From a featureless object, the gradient in the positions is zero, and further modes would only share
the first one's errors. So a run opens with the given modes at the given positions. The others join
once the object has taken shape. The opening is also the cheapest part of the run.
"""

from dataclasses import dataclass, replace

from .._calibration.known_operator import OUTLIER_STAGES, checked_unknowns
from .._calibration.outliers import Outliers
from .._calibration.review import Review
from .._calibration.stray_light import StrayLight
from .._model.problem import Problem
from .._model.unknowns import Stage, Unknown
from .anchors import Anchors
from .background import with_unbiased_stray_light
from .centres import Centres
from .distances import Distances, Gaps
from .fourier.board import Aperture, Board
from .fourier.elements import LedScan
from .instruments import FarFieldScan, scans_of
from .opening import Opening
from .oversampling import Oversampling
from .probe_modes import Modes
from .slices import Likeness
from .unknowns import Positions, ScanBrightness
from .variation import Variation

#: The iterations of the opening, and those in which an LED board moves only as a whole.
OPENING, _EACH_LED = 5, 40
#: What ``refine`` may name in a scan, and when each joins.
REFINABLE = [
    Stage(0, ScanBrightness()),
    Stage(0, Centres()),
    Stage(0, Aperture()),
    Stage(OPENING, Positions()),
    Stage(OPENING, Distances()),
    Stage(2 * OPENING, Variation()),
    *OUTLIER_STAGES,
]
#: What differs under LEDs. The board comes before its LEDs, and a dark-field frame's brightness
#: means nothing until its part of the spectrum is there.
_UNDER_LEDS = [Stage(OPENING, ScanBrightness()), Stage(0, Board()), Stage(_EACH_LED, Positions())]
#: What differs with slices, whose gaps show only once each has a structure of its own. In the near
#: field, "distances" remains the detector's.
_THICK = {True: [Stage(4 * OPENING, Gaps("distances"))], False: [Stage(4 * OPENING, Gaps("gaps"))]}
#: ``refine="auto"`` takes modes in pairs, one for each axis of a jitter, and at most this many.
_MOST_MODES = 5


def _table(problem: Problem) -> list[Stage]:
    scan = scans_of(problem.measurements)[0]
    own = (
        _UNDER_LEDS if isinstance(scan, LedScan) else [] if scan.is_linear else _THICK[scan.fourier]
    )
    return [s for s in REFINABLE if all(s.unknown.name != o.unknown.name for o in own)] + own


def refinable(problem: Problem) -> dict[str, Unknown]:
    """What ``refine`` may name for this kind of scan."""
    return {unknown.name: unknown for _, unknown in _table(problem)}


@dataclass(frozen=True)
class Plan:
    """What the user has asked for, and what has been left open."""

    refine: tuple[str, ...]
    #: The modes to reach.
    modes: int
    finds_modes: bool
    finds_oversampling: bool
    finds_background: bool

    def unknowns(self, problem: Problem) -> list[Unknown]:
        """All that can join a run, beside the probe and the background."""
        review = Review(self._candidates, with_unbiased_stray_light)
        return [
            *(stage.unknown for stage in _table(problem)),
            Modes(self.modes),
            Oversampling(),
            Likeness(),
            Anchors(),
            Opening(OPENING),
            review,
        ]

    def scheduled(self, problem: Problem) -> Problem:
        """``problem`` with the schedule of all but the probe."""
        measurements = problem.measurements
        stages = [Stage(OPENING, Modes(self.modes))] * (
            scans_of(measurements)[0].modes < self.modes
        )
        stages += [] if scans_of(measurements)[0].is_linear else Likeness().stages
        names = [name for name in self.refine if name != Review.name]
        for unknown in checked_unknowns(names, refinable(problem), problem):
            stages += [stage for stage in _table(problem) if stage.unknown.name == unknown.name]
        may_move = {Positions.name, Review.name} & {*self.refine}
        if may_move and isinstance(scans_of(measurements)[0], FarFieldScan):
            stages += Anchors().stages
        if Review.name in self.refine:
            stages += Review(self._candidates, with_unbiased_stray_light).stages
        return with_smooth_cost(replace(problem, schedule=tuple(stages)))

    def _candidates(self, problem: Problem) -> list[Unknown]:
        """What ``refine="auto"`` may still take."""
        scan = scans_of(problem.measurements)[0]
        has = {unknown.key for unknown in problem.unknowns if not isinstance(unknown, Outliers)}
        known = dict.fromkeys(unknown for _, unknown in _table(problem))
        found = [u for u in known if u.name not in self.refine and u.key not in has]
        if problem.clock == 0:
            found = [u for u in found if isinstance(u, Centres | Board | Aperture)]
        else:
            found = [u for u in found if not isinstance(u, Board | Aperture)]
            found += [Modes(scan.modes + 2)] * (self.finds_modes and scan.modes + 2 <= _MOST_MODES)
            found += [Oversampling()] * (self.finds_oversampling and scan.oversampling == 1)
            kinds = {None: ("auto", "pattern"), "auto": ("pattern",)}.get(problem.background, ())
            found += [StrayLight(kind) for kind in kinds] * self.finds_background
        return [unknown for unknown in found if not unknown.objection(problem)]


def with_smooth_cost(problem: Problem) -> Problem:
    """``problem`` with a cost that will not jump when positions join, if they are to."""
    for _, unknown in problem.schedule:
        if isinstance(unknown, Positions):
            problem = replace(problem, measurements=unknown.installed(problem.measurements))
    return problem
