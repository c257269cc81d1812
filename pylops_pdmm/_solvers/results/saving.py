"""Results as files, in the format that ``docs/format.rst`` lays down.

That format is a promise. A later version may add members, which readers pass over. Any other change
needs a new number, and a module like ``version_1.py`` that brings the older trees up to date.
"""

import dataclasses
import json
import math
import os
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.stepper import Stop
from ..._engine.data.detector import Detector
from ..._engine.data.response_intake import is_flat_field
from ..._engine.machine import checks
from ..._engine.operators.binning import Binning
from ..._engine.operators.blocks import BlockOperator, applies_as
from ..run.search import WeightSearch
from ..run.state import State
from .archive import Labelled, has_content, read_tree, write_tree
from .call import Call
from .pictures import CREATOR, nexus_picture
from .result import BlindResult, Result
from .version_1 import as_version_2

FORMAT_VERSION = 2
_KINDS = {"Result": Result, "BlindResult": BlindResult}
#: The fields that are not a plain value.
_STRUCTURED = {"search", "refined", "Op", "detector", "_state", "_call"}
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
_STATE_AS_JSON, _CALL_AS_JSON = ("free", "taken", "declined"), ("options", "checksums")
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
    return value if value is None or isinstance(value, str) else np.asarray(value)


def _with_units(values: dict[str, Any]) -> dict[str, Labelled]:
    return {
        name: Labelled(value, {"units": _UNITS.get(name, "")}) for name, value in values.items()
    }


def _stored_operator(result: Result) -> dict[str, Any] | None:
    parts: Any = result.Op.ops if hasattr(result.Op, "base_comm") else [result.Op]
    if not all(applies_as(part, BlockOperator) for part in parts):
        return None
    is_whole = parts[0] is result.Op
    settings = (
        parts[0]._blocks.settings if is_whole or result._call is None else result._call.settings
    )
    return parts[0]._stored({name: settings[name] for name in parts[0]._blocks.settings}, is_whole)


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


def save(result: Result, path: Any) -> None:
    """See `Result.save`."""
    path = checked_path(path, "path")
    write(result, path)
    if result._call is None or result._call.writes:
        warn_of_the_suffix(path)


def write(result: Result, path: Path) -> None:
    """Put ``result`` at ``path``, which must hold nothing, or an earlier result."""
    state, call = result._state, result._call
    if call is not None and not call.writes:
        return
    if has_content(path) and not is_a_result(path):
        raise ValueError(
            f"{path} is not known to be a saved result, so it is left alone. Give another path, or "
            "delete it."
        )
    names = [field.name for field in dataclasses.fields(result) if field.name not in _STRUCTURED]
    refined = {
        name: dict(zip(("patterns", "weights"), value, strict=True))
        if isinstance(value, tuple)
        else value
        for name, value in result.refined.items()
    }
    entry = {
        "kind": "BlindResult" if isinstance(result, BlindResult) else "Result",
        "result": _with_units({name: _plain(getattr(result, name)) for name in names}),
        "refined": _with_units(refined),
        "search": result.search and result.search._asdict(),
        "operator": _stored_operator(result),
        "detector": _stored_detector(result.detector),
        "state": state
        and {
            "values": state.values,
            "stage": state.stage,
            "count": state.count,
            "stop": state.stop and state.stop.name.lower(),
            **{name: json.dumps(getattr(state, name)) for name in _STATE_AS_JSON},
        },
        "call": call
        and {
            "x0": call.x0,
            "tol": call.tol,
            **{name: json.dumps(getattr(call, name)) for name in _CALL_AS_JSON},
        },
        "picture": nexus_picture(result),
    }
    about = {
        "format_version": FORMAT_VERSION,
        "creator": CREATOR,
        "creator_version": version(CREATOR),
    }
    tree = {"entry": Labelled(entry, {"NX_class": "NXentry", "default": "picture"})}
    write_tree(path, Labelled(tree, {**about, "NX_class": "NXroot", "default": "entry"}))


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result that :meth:`Result.save` or ``checkpoint=`` has written. No code is run.

    Parameters
    ----------
    path : str or path-like
        The file. ``docs/format.rst`` describes it.

    Returns
    -------
    Result or BlindResult
        With every field. ``Op`` is None unless it was one of this package's operators, and
        ``detector`` is None if it had any response but an array or a :class:`Binning`.

    Raises
    ------
    ValueError
        If the file is of a newer version, is damaged, or is not a saved result.
    """
    import h5py

    path = checked_path(path, "path")
    with path.open("rb") as stream:
        try:
            with h5py.File(stream, "r") as file:
                is_ours, number = (
                    file.attrs.get("creator") == CREATOR,
                    file.attrs.get("format_version"),
                )
                if is_ours and number in (1, FORMAT_VERSION):
                    entry = read_tree(file["entry"])
                    return _result_from(as_version_2(entry) if number == 1 else entry)
        except (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError) as error:
            if h5py.is_hdf5(path):
                raise ValueError(f"{path} is damaged: {str(error).rstrip('.')}.") from None
            is_ours = False
    if not is_ours:
        raise ValueError(f"{path} is not a result that {CREATOR} has saved.")
    raise ValueError(
        f"{path} has format_version {number}, and this release reads up to {FORMAT_VERSION}. "
        f"Install a newer {CREATOR}."
    )


def _result_from(entry: dict[str, Any]) -> Result:
    kind, fields, refined = _KINDS[entry["kind"]], entry["result"], entry["refined"]
    names = [field.name for field in dataclasses.fields(kind) if field.name not in _STRUCTURED]
    search = entry.get("search") and WeightSearch(
        *(entry["search"][n] for n in WeightSearch._fields)
    )
    state, call = entry.get("state"), entry.get("call")
    if state is not None:
        free, taken, declined = (json.loads(state[name]) for name in _STATE_AS_JSON)
        state = State(
            x=np.ravel(refined["phase"] if _has_phase(call) else fields["x"]),
            values={name: np.asarray(value) for name, value in state["values"].items()},
            free=tuple(free),
            stage=state["stage"],
            count=state["count"],
            costs=tuple(fields["cost"].tolist()),
            stop=Stop[state["stop"].upper()] if "stop" in state else None,
            search=search,
            taken=tuple(taken),
            declined=declined,
        )
    if call is not None:
        options, checksums = (json.loads(call[name]) for name in _CALL_AS_JSON)
        call = Call(options, checksums, call.get("x0"), call.get("tol"))
    return kind(
        **{name: fields.get(name) for name in names},
        search=search,
        refined={
            name: (value["patterns"], value["weights"]) if isinstance(value, dict) else value
            for name, value in refined.items()
        },
        Op=_restored_operator(entry.get("operator"), fields["x"]),
        detector=_restored_detector(entry.get("detector")),
        _state=state,
        _call=call,
    )


def _has_phase(call: dict[str, Any] | None) -> bool:
    return call is not None and json.loads(call["options"])["phase"] is not None


def _restored_operator(stored: dict[str, Any] | None, x: Any) -> Any:
    if stored is None:
        return None
    if "dims" in stored and math.prod(stored["dims"].tolist()) != x.size:
        raise ValueError(f"its operator declares the shape {stored['dims']}, but x has {x.shape}")
    return BlockOperator.kinds[stored["kind"]]._restored(stored)


def _restored_detector(stored: dict[str, Any] | None) -> Detector | None:
    if stored is None:
        return None
    bins = Binning(*stored["binning"].tolist()) if "binning" in stored else stored.get("response")
    numbers = {name: stored[name] for name in ("gain", "offset", "read_noise")}
    return Detector(**numbers, saturation=stored.get("saturation"), response=bins)
