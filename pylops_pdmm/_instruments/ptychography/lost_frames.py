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

#: Frames may be lost if they have moved by this many pixels, RMS, against so many neighbours.
_FAR, _NEIGHBOURS = 0.4, 4


def may_be_lost(model: BatchedLikelihood) -> bool:
    """Whether it is a far-field scan. In the near field, a frame is found from further off."""
    scan = scans_of(model)[0]
    return scan.fourier and not isinstance(scan, LedScan) and model.frames > _NEIGHBOURS


def have_moved_far(given: BatchedLikelihood, found: BatchedLikelihood) -> bool:
    """Whether the positions that were ``found`` are that far from those that were ``given``."""
    if not may_be_lost(given):
        return False
    before, after = (Positions().shown(model) for model in (given, found))
    nearest = scipy.spatial.KDTree(before).query(before, 1 + _NEIGHBOURS)[1][:, 1:]
    moves = after - before
    return bool(np.std(moves - moves[nearest].mean(axis=1)) > _FAR)
