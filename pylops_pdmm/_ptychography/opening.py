"""The first iteration of a large far-field scan, which is a short run on a part of its frames.

While the object is only taking shape, a third of the frames at whole positions show it as well as
all of them would, in an eighth of the time. Like any offer, the outcome is judged by the true cost
of all frames, and is kept only if that has fallen. In the near field it gained nothing. Where the
counts must be unpacked for each pass it loses, since a third of them costs as much to read as all.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._data.measurements import Measurements, Part
from .._data.stored import is_packed
from .._model.settings import setting_of, with_settings
from .._model.unknowns import Point, Settle, Unknown
from .beam import Flicker
from .instruments import lit_pixels, scans_of
from .unknowns import Probe
from .windows import SlidingWindow, Window

#: With fewer measurements, the time would go to setting it up.
_LEAST_MEASUREMENTS = 2**22
#: The measurements for each lit pixel from which a part of the frames still overlaps well.
_REDUNDANT = 50
#: The share of the frames, and the iterations on them.
_SHARE, _STEPS = 1 / 3, 36
#: Multiples of this spread evenly over the unit interval, and fall in with no raster's period.
_GOLDEN = (5**0.5 - 1) / 2


def _some_frames(measurements: Measurements) -> Measurements | None:
    parts, scans = [], scans_of(measurements)
    for scan, (_, counts, _), span in zip(
        scans, measurements.parts, measurements.spans, strict=True
    ):
        chosen = np.flatnonzero(np.arange(span.start, span.stop) * _GOLDEN % 1 < _SHARE)
        own = {name: scan.settings[name][chosen] for name in scan.per_frame if name != "amplitudes"}
        kinds = tuple(
            Window if k is SlidingWindow else k for k in scan.elements if k is not Flicker
        )
        settings = {name: value for name, value in scan.settings.items() if name != "amplitudes"}
        settings |= own | {"positions": scan.corners[chosen].astype(float)}
        if len(chosen) > 1:
            parts.append(
                Part(
                    replace(scan, elements=kinds, settings=settings, rooms={}),
                    counts.of_frames(chosen),
                )
            )
    if not all(measurements.ranks.gather(len(parts) == len(scans), "frames")):
        return None
    spans, frames = measurements.ranks.spans([len(part.counts.values) for part in parts])
    return replace(measurements, parts=parts, spans=spans, frames=frames).summarised()


class Opening(Unknown):
    """It stands in for the iterations up to ``until``."""

    name = "opening"

    def __init__(self, until: int) -> None:
        self._until = until

    def is_worthwhile(self, measurements: Measurements) -> bool:
        """Whether the scan is of the kind and the size that gains."""
        scan, used = scans_of(measurements)[0], measurements.summary.used
        is_plain = scan.fourier and scan.is_linear and not measurements.has_response
        is_large = used >= _LEAST_MEASUREMENTS
        packed = any(is_packed(part.counts.values) for part in measurements.parts)
        return (
            is_plain
            and is_large
            and not any(measurements.ranks.gather(packed, "storage"))
            and used >= _REDUNDANT * lit_pixels(measurements)[0]
        )

    def offers(self, point: Point, settle: Settle) -> Iterator[Point]:
        problem, x = point
        if (some := _some_frames(problem.measurements)) is None:
            return
        probe = tuple(unknown for unknown in problem.unknowns if isinstance(unknown, Probe))
        found, _ = settle(Point(replace(problem, measurements=some, unknowns=probe), x), _STEPS)
        model = with_settings(
            problem.measurements, probe=setting_of(found.problem.measurements, "probe")
        )
        yield Point(replace(problem, measurements=model, clock=self._until - 1), found.x)
