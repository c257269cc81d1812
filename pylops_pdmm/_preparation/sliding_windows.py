"""A detour that frees far-field positions which the pixel grid has pinned.

In the far field a window lies at the nearest pixel, so the cost jumps where a position passes a
half. A patch of the scan that has drifted by a pixel, while the probe was still wrong, cannot come
back: its frames would have to climb those jumps together. If the window slides under a fixed probe,
as in the near field, the model differs only at the rim of the frame, and has no jumps.

So the run goes on in that model until the positions rest, and then returns to the operator's own.
The detour is kept only if it soon fits better there than the run did before.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._core.arrays import Array
from .._data.measurements import Measurements
from .._descent.stepper import Stepper
from .._problem.scan_unknowns import of_all_frames, scans_of

#: The positions are looked at after each round of this many steps, for at most this many rounds.
_ROUND, _MOST_ROUNDS = 10, 10
#: They rest once the median frame moves by less than this in a round, in pixels.
_RESTING = 0.02
#: The steps in which the probe's rim can adapt to the operator's own model again.
_RETURN = 30


def after_sliding(run: Stepper, steps: Callable[[Measurements, Array], Stepper]) -> Stepper:
    """The run to go on with. ``steps`` makes one from a model and an object."""
    sliding = steps(_with_windows(run, sliding=True), run.x)
    for _ in range(_MOST_ROUNDS):
        before = _positions(sliding)
        sliding.descend(_ROUND, 0.0)
        if np.median(np.linalg.norm(_positions(sliding) - before, axis=1)) < _RESTING:
            break
    model, x = _with_windows(sliding, sliding=False), sliding.x
    del sliding  # Its history is as large as the next run's.
    returned = steps(model, x)
    returned.descend(_RETURN, 0.0, enough=lambda: returned.cost < run.cost)
    return returned if returned.cost < run.cost else run


def _positions(run: Stepper) -> Array:
    assert run.model is not None
    return of_all_frames(run.model, lambda scan: scan.positions)


def _with_windows(run: Stepper, sliding: bool) -> Measurements:
    assert run.model is not None
    return run.model.with_blocks(
        [
            scan.changed(geometry=replace(scan.geometry, sliding=sliding))
            for scan in scans_of(run.model)
        ]
    )
