"""Whether an axis of the positions is flipped, or the two are swapped.

Each of the eight orientations gets a few blind iterations on a patch, from a transparent object.
Under a wrong one, frames that are said to overlap do not, and no object fits them.
"""

import itertools

import numpy as np

from .._backend.arrays import Array
from .._data.measurements import Measurements
from .._model.settings import setting_of
from .._stages.state import State
from .instruments import scans_of
from .patch import at_positions, has_patches, patch_of
from .run import trials_on
from .start import set_up_the_probe

#: Matrices that multiply the positions from the right. The first leaves them as they are.
ORIENTATIONS = [
    np.diag(signs)[list(order)]
    for order, signs in itertools.product([(0, 1), (1, 0)], itertools.product([1, -1], repeat=2))
]
#: The frames in the patch, and the steps of a trial.
_PATCH, _STEPS = 36, 8
#: Another orientation is believed if it leaves less than this share of the given one's cost.
_FAR_BETTER = 0.6


def better_orientation(given: Measurements) -> Array | None:
    """The matrix on the positions under which a patch fits far better, if there is one."""
    if not has_patches(given):
        return None
    patch = patch_of(given, np.ones(given.domain.size, given.domain.dtype), _PATCH)[0]
    pixel = scans_of(patch)[0].settings.get("pixel_size", 1.0)
    places = setting_of(patch, "positions") * pixel

    def cost(matrix: Array) -> float:
        run = trials_on(at_positions(patch, places @ matrix / pixel))
        return run.trial(set_up_the_probe(run, State()), _STEPS).cost

    costs = list(map(cost, ORIENTATIONS))
    return ORIENTATIONS[int(np.argmin(costs))] if min(costs) < _FAR_BETTER * costs[0] else None
