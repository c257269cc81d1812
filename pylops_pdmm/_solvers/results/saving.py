"""Results as files, in the format that ``docs/format.rst`` lays down.

That format is a promise. A later version may add members, which readers pass over. Any other change
needs a new number, and a module like ``version_1.py`` that brings the older trees up to date.
"""

import json
import os
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..._engine.data.detector import Detector
from ..._engine.data.response_intake import is_flat_field
from ..._engine.devices.array import to_host
from ..._engine.machine import checks
from ..._engine.operators.binning import Binning
from ..._engine.operators.blocks import BlockOperator, applies_as
from .archive import Labelled, has_content, write_tree
from .call import Call
from .pictures import CREATOR, Picture, nexus_picture

FORMAT_VERSION = 2
#: The fields that are not a plain value.
STRUCTURED = {"search", "refined", "Op", "detector", "_state", "_call"}
_UNITS = {
    "background": "photons",
    "illumination": "photons",
    "moves": "pixels",
    "pixel_size": "m",
    "positions": "pixels",
    "probe": "sqrt(photons)",
    "centres": "pixels",
    "aperture": "pixels",
    "phase": "rad",
}
#: The parts of the state and of the call that are texts in JSON.
STATE_AS_JSON, CALL_AS_JSON = ("free", "taken", "declined"), ("options", "checksums")
#: Names that promise another format.
_OTHER_SUFFIXES = (
    ".tif", ".tiff", ".png", ".jpg", ".jpeg", ".npy", ".npz", ".mat", ".pkl", ".pickle", ".txt",
    ".csv", ".json", ".mrc", ".fits", ".edf", ".zarr", ".pdf",
)  # fmt: skip


def checked_path(path: Any, name: str) -> Path:
    """``path``, with any ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {path!r}.")
    return Path(path).expanduser()


def _plain(value: Any) -> Any:
    """A number or an array. What is scattered over ranks cannot be stored."""
    if hasattr(value, "local_array"):
        return None
    return value if value is None or isinstance(value, str) else np.asarray(to_host(value))


def _with_units(values: dict[str, Any]) -> dict[str, Labelled]:
    return {
        name: Labelled(value, {"units": _UNITS.get(name, "")}) for name, value in values.items()
    }


def own_operator(Op: Any) -> BlockOperator | None:
    """``Op``, or the first of a rank's operators, if all are this package's."""
    parts: Any = Op.ops if hasattr(Op, "base_comm") else [Op]
    return parts[0] if all(applies_as(part, BlockOperator) for part in parts) else None


def _stored_operator(Op: Any, call: Call | None) -> dict[str, Any] | None:
    if (own := own_operator(Op)) is None:
        return None
    settings = own._blocks.settings if own is Op or call is None else call.settings
    return own._stored({name: settings[name] for name in own._blocks.settings}, own is Op)


def _stored_detector(detector: Detector | None) -> dict[str, Any] | None:
    if detector is None:
        return None
    response = detector.response
    bins = np.array([response.dims, response.factors]) if applies_as(response, Binning) else None
    array = np.asarray(response) if is_flat_field(response) else None
    if response is not None and bins is None and array is None:
        return None
    fields = {name: _plain(getattr(detector, name)) for name in ("gain", "offset", "read_noise")}
    if any(value is None for value in fields.values()):
        return None
    return {**fields, "saturation": detector.saturation, "binning": bins, "response": array}


def names_another_format(path: Path) -> bool:
    """Whether ``path`` ends as the files of some other format do."""
    return path.suffix.lower() in _OTHER_SUFFIXES


def warn_of_the_suffix(path: Path) -> None:
    """Warn if the name of a result promises another format."""
    if names_another_format(path):
        checks.warn(f"{path} is written as HDF5, whatever its name says. Name it {path.stem}.h5.")


def is_a_result(path: Path) -> bool:
    """Whether this package has written ``path``. No lock can refuse a plain stream."""
    import h5py

    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            return bool(np.all(file.attrs.get("creator") == CREATOR))
    except (OSError, KeyError, RuntimeError, ValueError, OverflowError):
        return False


def write(kind: str, fields: Mapping[str, Any], picture: Picture, path: Path) -> None:
    """Put a result's ``fields`` at ``path``, which must hold nothing, or an earlier result."""
    state, call, search = fields["_state"], fields["_call"], fields["search"]
    if call is not None and not call.writes:
        return
    if has_content(path) and not is_a_result(path):
        raise ValueError(
            f"{path} is not known to be a saved result, so it is left alone. Give another path, or "
            "delete it."
        )
    refined = {
        name: dict(zip(("patterns", "weights"), value, strict=True))
        if isinstance(value, tuple)
        else value
        for name, value in fields["refined"].items()
    }
    entry = {
        "kind": kind,
        "result": _with_units({k: _plain(v) for k, v in fields.items() if k not in STRUCTURED}),
        "refined": _with_units(refined),
        "search": search and search._asdict(),
        "operator": _stored_operator(fields["Op"], call),
        "detector": _stored_detector(fields["detector"]),
        "state": state
        and {
            "values": state.values,
            "stage": state.stage,
            "count": state.count,
            "stop": state.stop and state.stop.name.lower(),
            **{name: json.dumps(getattr(state, name)) for name in STATE_AS_JSON},
        },
        "call": call
        and {
            "x0": call.x0,
            "tol": call.tol,
            **{name: json.dumps(getattr(call, name)) for name in CALL_AS_JSON},
        },
        "picture": nexus_picture(picture),
    }
    about = {
        "format_version": FORMAT_VERSION,
        "creator": CREATOR,
        "creator_version": version(CREATOR),
    }
    tree = {"entry": Labelled(entry, {"NX_class": "NXentry", "default": "picture"})}
    write_tree(path, Labelled(tree, {**about, "NX_class": "NXroot", "default": "entry"}))
