"""Which pixels a far-field frame sees while its position is refined.

A frame's window stays *anchored* at whole pixels, and the probe moves within it. So the cost is
smooth in the positions. Anchors change only in a periodic stage. A frame then takes the next pixel
towards its position, or the nearest to it, if that fits the frame better.

A probe that reaches the edge of its frame wraps around as it moves. A real one does not: there the
probe stays, and the window *slides* over the object, which is slower. So for such a probe the two
forms are compared by a trial. Negative anchors stand for windows that slide.
"""

import numpy as np

from ..._problem.model.deviance import frame_deviance
from ..._problem.model.settings import setting_of
from ..._solvers.run.run import Run, Stage
from ..._solvers.run.state import State
from .models import scans_of
from .parameters import Positions
from .start import share_on_the_edge

#: Until this iteration the positions are too rough to choose between two neighbouring anchors. So
#: anchors then move only if a position has left its own by more than a pixel.
_SETTLED = 40
#: A change begins the quasi-Newton steps afresh, so it must take this share off the cost.
_WORTHWHILE = 0.005
#: The two forms are compared from this iteration on, in so many steps, if this share of the light
#: lies on the edge.
_COMPARED, _STEPS, _ON_THE_EDGE = 20, 8, 0.005


def slide_or_anchor(run: Run, state: State) -> State:
    """The periodic stage that takes the other form of window, if that fits better."""
    if Positions.name not in state.free or state.iterations < _COMPARED:
        return state
    model = run.problem(state).likelihood
    scan = scans_of(model)[0]
    if (
        not state.is_worth_trying("windows")
        or share_on_the_edge(scan.settings["probe"]) < _ON_THE_EDGE
    ):
        return state
    nearest, state = (
        scan.nearest_corners(setting_of(model, "positions")),
        state.declining("windows"),
    )
    other = state.with_values(
        {"anchors": np.full_like(nearest, -1) if scan.is_anchored else nearest}
    )
    return run.best_of([state, other], _STEPS)


def move_the_anchors(run: Run, state: State) -> State:
    """The periodic stage that gives each frame its best anchor."""
    model = run.problem(state).likelihood
    if Positions.name not in state.free or not (scan := scans_of(model)[0]).is_anchored:
        return state
    positions, anchors = setting_of(model, "positions"), setting_of(model, "anchors")
    if state.iterations < _SETTLED and abs(scan.nearest_corners(positions) - anchors).max() <= 1:
        return state
    costs = before = frame_deviance(model, state.x, thorough=False).observed
    for axis in np.eye(2):
        offsets = positions - anchors
        towards = np.where(abs(offsets) > 1, positions, anchors + np.sign(offsets))
        others = scan.nearest_corners(np.where(axis, towards, anchors))
        trial = frame_deviance(model.at({"anchors": others}), state.x, thorough=False).observed
        # A detector may add several frames up, and those then move together.
        moves = np.repeat(trial < costs, len(anchors) // len(costs))[:, None]
        anchors, costs = np.where(moves, others, anchors), np.minimum(costs, trial)
    if costs.sum() > (1 - _WORTHWHILE) * before.sum():
        return state
    return state.with_values({"anchors": anchors})


PERIODIC_STAGES = (
    Stage("move the anchors", move_the_anchors),
    Stage("compare the forms of window", slide_or_anchor),
)
