"""Positions that were too far off to be found.

Descent brings a frame home from about two pixels away. From further off it is caught where the
object happens to look alike, and the object bends to suit. The misfit that is left has no single
cause, and any further unknown would take a little of it. Its sign is that neighbouring frames have
made large and unlike moves: a drift or a wrong scale moves them alike.
"""

import numpy as np
import scipy.spatial

from ..._engine.data.likelihood import BatchedLikelihood
from .fourier.elements import LedScan
from .models import scans_of
from .parameters import Positions

#: A frame's move is measured against that of so many neighbours.
_NEIGHBOURS = 4
#: Frames are lost if their RMS move in pixels, times the share of the cost that noise does not
#: explain, is above this. Errors of a pixel that were found left 0.3 at most, and those of three
#: 0.45 or more.
_LOST = 0.37


def may_be_lost(model: BatchedLikelihood) -> bool:
    """Whether it is a far-field scan. In the near field, a frame is found from further off."""
    scan = scans_of(model)[0]
    return scan.fourier and not isinstance(scan, LedScan) and model.frames > _NEIGHBOURS


def are_lost(given: BatchedLikelihood, found: BatchedLikelihood, excess: float) -> bool:
    """Whether that is so at the positions that were ``found``, with this ``excess`` of the cost."""
    if not may_be_lost(given):
        return False
    before, after = (Positions().shown(model) for model in (given, found))
    nearest = scipy.spatial.KDTree(before).query(before, 1 + _NEIGHBOURS)[1][:, 1:]
    moves = after - before
    return bool(np.std(moves - moves[nearest].mean(axis=1)) * excess > _LOST)
