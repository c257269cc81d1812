"""Results as files, in the format that ``docs/format.rst`` lays down.

That format is a promise. A later version may add members, which readers pass over. Any other change
needs a new number, and a step in `_result_from` that brings the older trees up to date.
"""

import dataclasses
import json
import os
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from .._data.detector import Detector
from .._initialization.weight import WeightSearch
from .._operators.binning import Binning
from .._operators.blocks import BlockOperator, applies_as
from .archive import Labelled, read_tree, write_tree
from .result import BlindResult, Result
from .state import State

FORMAT_VERSION, _CREATOR = 1, "pylops-pdmm"
_KINDS = {"Result": Result, "BlindResult": BlindResult}
#: The fields that are not a plain value.
_STRUCTURED = {"search", "refined", "Op", "detector", "_state"}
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
#: The parts of the state that are kept as one text in JSON.
_AS_JSON = ("found", "background", "joined", "schedule", "clock", "taken", "options", "checksums")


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
        parts[0]._blocks.settings if is_whole or result._state is None else result._state.settings
    )
    return parts[0]._stored({name: settings[name] for name in parts[0]._blocks.settings}, is_whole)


def _stored_detector(detector: Detector | None) -> dict[str, Any] | None:
    if detector is None or not (
        detector.response is None or applies_as(detector.response, Binning)
    ):
        return None
    fields = {name: _plain(getattr(detector, name)) for name in ("gain", "offset", "read_noise")}
    if any(value is None for value in fields.values()):
        return None
    response = detector.response
    bins = None if response is None else np.array([response.dims, response.factors])
    return {**fields, "saturation": detector.saturation, "binning": bins}


def _picture(result: Result) -> Labelled:
    """The NeXus group that viewers show."""
    x = np.asarray(result.x)
    data: dict[str, Any] = {"magnitude": np.abs(x).astype(np.float32)}
    if x.dtype.kind == "c":
        data["phase"] = Labelled(np.angle(x).astype(np.float32), {"units": "rad"})
    signal = "phase" if isinstance(result, BlindResult) else "magnitude"
    attributes: dict[str, Any] = {"NX_class": "NXdata", "signal": signal}
    if len(data) > 1:
        attributes["auxiliary_signals"] = [name for name in data if name != signal]
    if x.ndim > 1:
        attributes["interpretation"] = "image"
    if x.ndim > 1 and result.pixel_size is not None:
        for name, count, size in zip(
            "yx", x.shape[-2:], np.broadcast_to(result.pixel_size, 2), strict=True
        ):
            data[name] = Labelled(size * np.arange(count), {"units": "m"})
        attributes["axes"] = ["."] * (x.ndim - 2) + ["y", "x"]
    return Labelled(data, attributes)


def save(result: Result, path: Any) -> None:
    """See `Result.save`."""
    path, state = checked_path(path, "path"), result._state
    if state is not None and not state.writes:
        return
    if _is_foreign_hdf5(path):
        raise ValueError(f"{path} is an HDF5 file that holds no saved result. It is left alone.")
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
            "settings": state.settings,
            "outliers": state.outliers,
            "run": json.dumps({name: getattr(state, name) for name in _AS_JSON}),
        },
        "picture": _picture(result),
    }
    about = {
        "format_version": FORMAT_VERSION,
        "creator": _CREATOR,
        "creator_version": version(_CREATOR),
    }
    tree = {"entry": Labelled(entry, {"NX_class": "NXentry", "default": "picture"})}
    write_tree(path, Labelled(tree, {**about, "NX_class": "NXroot", "default": "entry"}))


def _is_foreign_hdf5(path: Path) -> bool:
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            return bool(file.attrs.get("creator") != _CREATOR)
    except OSError as error:
        # A file that this process has open already cannot be opened in another way.
        return "locking" in str(error)


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result that :meth:`Result.save` or ``checkpoint=`` has written. No code is run.

    Parameters
    ----------
    path : str or path-like
        The file. :doc:`/format` describes it.

    Returns
    -------
    Result or BlindResult
        With every field. ``Op`` is None unless it was one of this package's operators, and
        ``detector`` is None if it had any response but a :class:`Binning`.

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
                    file.attrs.get("creator") == _CREATOR,
                    file.attrs.get("format_version"),
                )
                if is_ours and number == FORMAT_VERSION:
                    return _result_from(read_tree(file["entry"]))
        except (OSError, KeyError, RuntimeError, TypeError, ValueError, OverflowError) as error:
            if h5py.is_hdf5(path):
                raise ValueError(f"{path} is damaged: {error}.") from None
            is_ours = False
    if not is_ours:
        raise ValueError(f"{path} is not a result that {_CREATOR} has saved.")
    raise ValueError(
        f"{path} has format_version {number}, and this release reads version {FORMAT_VERSION}. "
        f"Install a newer {_CREATOR}."
    )


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _result_from(entry: dict[str, Any]) -> Result:
    kind, detector, state = _KINDS[entry["kind"]], entry["detector"], entry["state"]
    names = [field.name for field in dataclasses.fields(kind) if field.name not in _STRUCTURED]
    if detector is not None:
        bins = detector["binning"]
        numbers = (detector[name] for name in ("gain", "offset", "read_noise", "saturation"))
        detector = Detector(*numbers, response=None if bins is None else Binning(*bins.tolist()))  # type: ignore[misc]
    if state is not None:
        run = json.loads(state["run"])
        settings = {name: np.asarray(value) for name, value in state["settings"].items()}
        state = State(
            settings, outliers=state["outliers"], **{n: _tuples(run[n]) for n in _AS_JSON}
        )
    return kind(
        **{name: entry["result"][name] for name in names},
        search=entry["search"]
        and WeightSearch(*(entry["search"][n] for n in WeightSearch._fields)),
        refined={
            name: (value["patterns"], value["weights"]) if isinstance(value, dict) else value
            for name, value in entry["refined"].items()
        },
        Op=entry["operator"]
        and BlockOperator.kinds[entry["operator"]["kind"]]._restored(entry["operator"]),
        detector=detector,
        _state=state,
    )
