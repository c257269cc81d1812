"""Whether an axis of the positions is flipped, or the two are swapped.

Each orientation gets a few blind iterations on a patch, from a transparent object. Under a wrong
one, frames that are said to overlap do not, and no object fits them.

In the far field, half a turn of the positions is the same as the conjugate of object and probe,
turned likewise. So if the probe is not known, only four of the eight orientations can be told
apart, and each needs its own search for the defocus.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._engine.data.likelihood import BatchedLikelihood
from ..._problem.model.settings import setting_of
from ..._solvers.run.state import State
from .models import scans_of
from .patch import at_positions, has_patches, patch_of
from .probe_guess import Beam, ProbeSearch, light_of_the_probe, propagated_back
from .start import set_up_the_probe
from .trials import trials_on

#: Matrices on a position's row and column. The first leaves them as they are.
ORIENTATIONS = [
    np.diag(signs)[list(order)]
    for order, signs in itertools.product([(0, 1), (1, 0)], itertools.product([1, -1], repeat=2))
]
#: One of each pair that differs by half a turn.
_WITHOUT_HALF_TURNS = [matrix for matrix in ORIENTATIONS if matrix[0].sum() > 0]
#: The frames in the patch, the steps of a trial, and those of a first look.
PATCH, _STEPS, _FIRST_STEPS = 36, 12, 5
#: An orientation is far better than another if it leaves less than this share of its cost.
_FAR_BETTER = 0.6
#: Among many, one stands out if it leads the next by this share of the cost, and by the second
#: share of the spread among the others.
_LEAD, _LEAD_OVER_THE_SPREAD = 0.05, 0.5


def _costs_under_the_probe(given: BatchedLikelihood, pixel: Any, steps: int) -> list[float]:
    patch = patch_of(given, np.ones(given.domain.size, given.domain.dtype), PATCH)[0]
    places = setting_of(patch, "positions") * pixel

    def cost(matrix: Array) -> float:
        run = trials_on(at_positions(patch, places @ matrix.T / pixel))
        return run.trial(set_up_the_probe(run, State()), steps).cost

    return list(map(cost, ORIENTATIONS))


def better_orientation(given: BatchedLikelihood) -> Array | None:
    """Another one that stands out under the ``given`` probe, if there is one."""
    if not has_patches(given):
        return None
    scan = scans_of(given)[0]
    pixel = scan.settings.get("pixel_size", 1.0)

    def is_another(matrix: Array) -> bool:
        """In the far field, half a turn may only make up for the wrong sign of a defocus."""
        return np.trace(matrix) not in ((2, -2) if scan.fourier else (2,))

    if not is_another(ORIENTATIONS[np.argmin(_costs_under_the_probe(given, pixel, _FIRST_STEPS))]):
        return None  # The usual case.
    best = _outstanding(ORIENTATIONS, _costs_under_the_probe(given, pixel, _STEPS))
    return best if best is not None and is_another(best) else None


def best_orientation(scan: BatchedLikelihood, pixel: Any, propagator: Any) -> Array | None:
    """The one that stands out, for a ``scan`` with centred frames whose probe is not known."""
    intensity = light_of_the_probe(scan)
    if propagator is not None:
        probe = propagated_back(intensity, propagator).astype(scan.domain.dtype)
        with scan.working():
            costs = _costs_under_the_probe(scan.at({"probe": probe}), pixel, _STEPS)
        return _outstanding(ORIENTATIONS, costs)
    search = ProbeSearch(scan, np.fft.ifftshift(intensity), PATCH)
    given, *others = searches = [
        search.moved(lambda positions, m=matrix: (positions * pixel) @ m.T / pixel)  # type: ignore[misc]
        for matrix in _WITHOUT_HALF_TURNS
    ]
    beam = given.defocus()
    rival = min(other.cost(Beam(sign * beam.radius)) for other in others for sign in (1, -1))
    if given.cost(beam) < _FAR_BETTER * rival:  # The usual case needs no further search.
        return ORIENTATIONS[0]
    return _outstanding(_WITHOUT_HALF_TURNS, [own.cost(own.defocus()) for own in searches])


def _outstanding(matrices: Sequence[Array], costs: Sequence[float]) -> Array | None:
    best, second, *_, worst = sorted(costs)
    is_plain = second - best > max(_LEAD * second, _LEAD_OVER_THE_SPREAD * (worst - second))
    return matrices[costs.index(best)] if is_plain else None
