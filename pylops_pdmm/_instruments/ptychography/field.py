"""Whether a scan's frames are in the near or the far field, which its file does not say.

Each reading of the geometry gives the object another pixel. A reading is possible if the scan then
moves by some pixels, and its frames overlap. A cone beam is possible with any geometry, since its
magnification is unknown. But it lights the detector evenly, and a far field does not.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.spatial

from ..._core.arrays import Array
from ..readers.recording import Recording, photons_in_some_frames
from ..readers.units import readable

#: A scan must span this many pixels of the object, and its step be less than this share of a frame:
#: a far-field probe fills about half of one.
_LEAST_SPAN, _LONGEST_STEP = 3, 0.35
#: Frames are lit evenly if their light covers this share of them.
_EVEN = 0.4


class Recorded(Protocol):
    """What a `Scan` says of its geometry."""

    @property
    def counts(self) -> Any: ...
    @property
    def positions(self) -> Array: ...
    @property
    def distance(self) -> float: ...
    @property
    def pixel_size(self) -> Any: ...
    @property
    def _far_pixel(self) -> Array: ...
    @property
    def _recording(self) -> Recording: ...


class Field(NamedTuple):
    """A reading of the geometry, and the reason for it."""

    #: ``"near"`` or ``"far"``.
    name: str
    reason: str
    #: The height and the width of a pixel of the object.
    pixel: Array


class UndecidedError(ValueError):
    """The file cannot tell. The message names the flag that would."""


def typical_step(positions: Array) -> float:
    """The distance from a position to the nearest other one."""
    points = np.unique(positions, axis=0)
    nearest = scipy.spatial.KDTree(points).query(points, 2)[0][:, 1]
    return float(np.median(nearest)) if len(points) > 1 else 0.0


def why_unavailable(scan: Recorded, pixel: Array) -> str:
    """Why the object cannot have this ``pixel``, or else nothing."""
    span, width = (np.ptp(scan.positions, axis=0) / pixel).max(), pixel * scan.counts.shape[1:]
    if span < _LEAST_SPAN:
        return f"the whole scan would span {span:.2g} pixels"
    if typical_step(scan.positions) > _LONGEST_STEP * width.max():
        return f"frames of {readable(width.max())} would hardly overlap"
    return ""


def chosen_field(scan: Recorded, asked: str | None, focus_distance: float | None) -> Field:
    """The field that the flags name, or else the only one that is possible."""
    far, parallel = scan._far_pixel, np.broadcast_to(scan.pixel_size, 2)
    if focus_distance is not None:
        if asked == "far":
            raise ValueError("--focus-distance is for the near field, and --field says far.")
        magnification = 1 + scan.distance / focus_distance
        reason = f"--focus-distance gives a cone beam, which magnifies {magnification:.4g} times"
        return Field("near", reason, parallel / magnification)
    if asked is not None:
        return Field(asked, "--field says so", far if asked == "far" else parallel)
    mean = np.maximum(photons_in_some_frames(scan._recording)[0].mean(axis=0), 0)
    if not mean.any():
        raise ValueError("The frames hold no photons.")
    covered = mean.mean() ** 2 / np.mean(mean**2)
    light = f"the light covers {covered:.0%} of the detector"
    not_far, not_parallel = why_unavailable(scan, far), why_unavailable(scan, parallel)
    if not not_parallel and (far > parallel).any():
        not_parallel = "fringes would be wider than the detector"
    if not_parallel and not not_far and covered < _EVEN:
        return Field("far", f"{light}, and in a parallel near field {not_parallel}", far)
    if not_far and not not_parallel:
        return Field("near", f"a parallel beam fits, and in the far field {not_far}", parallel)
    if not_parallel:
        raise UndecidedError(
            f"This may be the near field of a cone beam, since "
            f"{f'in the far field {not_far}' if not_far else light}. Give --focus-distance, "
            "which the file does not hold, or else --field far."
        )
    raise UndecidedError(
        "The geometry fits both the near and the far field. Give --field near, or --field far."
    )


def likeliest_field(scan: Recorded, focus_distance: float | None) -> str:
    """The name of the only field that is possible or else, if it is possible at all, of the far."""
    try:
        return chosen_field(scan, None, focus_distance).name
    except UndecidedError:
        return "near" if why_unavailable(scan, scan._far_pixel) else "far"
