"""What the operators of scans share: a saved result holds their elements and their settings."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ..._core.arrays import Array
from ..._engine.operators.blocks import BlockOperator
from .beam import AnchoredShift, Flicker, Shift, Source
from .centres import Tilt
from .fourier.elements import LedScan, PupilShift, SpectrumWindow, TubeLens
from .known import KnownScan
from .models import FarFieldScan, NearFieldScan
from .optics import FarField, Propagation
from .slices import Gap
from .variation import Varying
from .windows import SlidingWindow, Window

#: These names are part of the file format, as are those of the settings.
_INSTRUMENTS: dict[str, Any] = {
    "far field": FarFieldScan,
    "near field": NearFieldScan,
    "leds": LedScan,
}
_ELEMENTS: dict[str, Any] = {
    "source": Source,
    "variation": Varying,
    "shift": Shift,
    "anchored shift": AnchoredShift,
    "pupil shift": PupilShift,
    "flicker": Flicker,
    "window": Window,
    "sliding window": SlidingWindow,
    "spectrum window": SpectrumWindow,
    "gap": Gap,
    "tilt": Tilt,
    "far field": FarField,
    "propagation": Propagation,
    "tube lens": TubeLens,
}


class ScanOperator(BlockOperator):
    _instrument = KnownScan

    def _corner(self, settings: Mapping[str, Array], positions: Array | None) -> Array:
        """A frame's position is where the middle of its probe lies."""
        corner = settings["origin"]
        if positions is not None and "centred" in settings:  # The window may have grown.
            corner = np.mean(positions - settings["positions"], axis=0)
        return corner - np.array(settings["probe"].shape[-2:]) // 2

    def _stored(self, settings: Mapping[str, Array], is_whole: bool) -> dict[str, Any] | None:
        scan: Any = self._blocks
        names = {kind: name for name, kind in (*_INSTRUMENTS.items(), *_ELEMENTS.items())}
        if not names.keys() >= {type(scan), *scan.elements}:
            return None
        return {
            "kind": "FourierPtychography" if isinstance(scan, LedScan) else "Ptychography",
            "instrument": names[type(scan)],
            "elements": ", ".join(names[kind] for kind in scan.elements),
            "dims": scan.dims,
            "settings": settings,
        }

    @classmethod
    def _restored(cls, stored: Mapping[str, Any]) -> Self:
        elements = tuple(_ELEMENTS[name] for name in stored["elements"].split(", "))
        settings = {name: np.asarray(value) for name, value in stored["settings"].items()}
        scan = _INSTRUMENTS[stored["instrument"]](
            tuple(stored["dims"].tolist()), elements, settings
        )
        return cls._of(scan, "L" if isinstance(scan, LedScan) else "P")
