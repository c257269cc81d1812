"""A coarse search for a setting whose well in the cost is too narrow for descent to find.

The setting is held at each of a row of multiples of its given value, while the rest takes a few
steps. The row is then made finer about the best, until it is finer than the well.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._model.unknowns import Point, Settle

#: The steps of a trial.
_STEPS = 12
#: The first row reaches this factor to either side, with so many multiples on each.
_REACH, _EACH_SIDE = 1.4, 8
#: Each further row is this many times as fine.
_FINER = 3


def along_a_line(at: Callable[[float], Point], settle: Settle, name: str, well: float) -> Point:
    """The best point ``at`` a multiple of the unknown ``name``, to within the share ``well``."""
    unknowns = at(1.0).problem.unknowns
    others = tuple(unknown for unknown in unknowns if unknown.name != name)
    best, lowest, centre = at(1.0), np.inf, 0.0
    step, offsets = np.log(_REACH) / _EACH_SIDE, list(range(-_EACH_SIDE, _EACH_SIDE + 1))
    while True:
        for logarithm in centre + step * np.array(sorted(offsets, key=abs)):
            problem, x = at(float(np.exp(logarithm)))
            point, cost = settle(Point(replace(problem, unknowns=others), x), _STEPS)
            if cost < lowest:
                best, lowest, centre = point, cost, logarithm
        if step <= well:
            return Point(replace(best.problem, unknowns=unknowns), best.x)
        step, offsets = step / _FINER, [k for k in range(1 - _FINER, _FINER) if k]
