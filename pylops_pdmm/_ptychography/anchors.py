"""Which pixels a far-field frame sees while its position is refined.

A fraction of a pixel can be given to the object, whose window then slides, or to the probe, which
then moves in a window of whole pixels. The two differ where the probe reaches the edge of its
frame, or the exit wave the edge of the detector. A run begins with sliding windows, which follow a
position however far it moves. Once the positions are roughly right, it is offered windows that are
*anchored* at the nearest whole pixels. Both have the same unknowns, so a short trial decides.
Anchors change only by such an offer, so either cost is smooth in the positions.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._backend.arrays import Array
from .._data.measurements import Measurements
from .._diagnostics.deviance import frame_deviance
from .._model.settings import setting_of, with_settings
from .._model.unknowns import Point, Settle, Stage, Unknown
from .instruments import scans_of
from .unknowns import Positions

#: The iterations at which anchors are tried, the steps of a trial, and when they are put right.
_TRIALS, _STEPS, _CORRECTIONS = (40, 60, 100), 4, (50, 80, 150)
#: Sliding windows are given up only for this share of the cost, since several modes share one.
_WORTHWHILE = 0.1


class Anchors(Unknown):
    """The corner of each frame's window."""

    name, sets = "anchors", ("anchors",)

    @property
    def stages(self) -> list[Stage]:
        """Its entries in a schedule."""
        return [Stage(at, self) for at in (0, *_TRIALS, *_CORRECTIONS)]

    def offers(self, point: Point, settle: Settle) -> Iterator[Point]:
        model, names = point.problem.measurements, {u.name for u in point.problem.unknowns}
        if not point.problem.clock or Positions.name not in names:
            return
        start = point if scans_of(model)[0].is_anchored else _anchored_if_better(point, settle)
        if start is not None:
            best = _with_the_best_anchors(start.problem.measurements, start.x)
            if best is not model:
                yield Point(replace(start.problem, measurements=best), start.x)


def _anchored_if_better(point: Point, settle: Settle) -> Point | None:
    """Where a few steps with anchored windows lead, if that is well below where sliding leads."""
    problem, x = point
    if problem.clock not in _TRIALS:
        return None
    found = frame_deviance(model := problem.measurements, x, thorough=False)
    gain = _WORTHWHILE * found.observed.sum() / 2
    if found.excess.sum() / 2 < gain:
        return None
    nearest = scans_of(model)[0].nearest_corners(setting_of(model, "positions"))
    anchored = replace(problem, measurements=with_settings(model, anchors=nearest))
    trial, cost = settle(Point(anchored, x), _STEPS)
    is_better = all(cost < settle(point, steps)[1] - gain for steps in (0, _STEPS))
    return trial if is_better else None


def _with_the_best_anchors(model: Measurements, x: Array) -> Measurements:
    """Along each axis, a frame takes the pixel beyond its position if that fits it better."""
    positions, scan = setting_of(model, "positions"), scans_of(model)[0]
    costs = frame_deviance(model, x, thorough=False).observed
    for axis in np.eye(2):
        anchors = setting_of(model, "anchors")
        beyond = np.where(positions > anchors, np.ceil(positions), np.floor(positions))
        others = scan.nearest_corners(np.where(axis, beyond, anchors))
        trial = frame_deviance(with_settings(model, anchors=others), x, thorough=False).observed
        if (gains := trial < costs).any():
            # A detector may add several frames up, and those then move together.
            moves = np.repeat(gains, len(anchors) // len(gains))[:, None]
            model = with_settings(model, anchors=np.where(moves, others, anchors))
            costs = np.minimum(costs, trial)
    return model
