"""Saved results, read back. The kinds of result and of operator are found by their public names."""

import dataclasses
import importlib
import json
import math
import os
from typing import Any

import numpy as np

from ..._core.stepper import Stop
from ..._engine.data.detector import Detector
from ..._engine.operators.binning import Binning
from ..._engine.operators.blocks import BlockOperator
from ..run.search import WeightSearch
from ..run.state import State
from .archive import read_tree
from .call import Call
from .pictures import CREATOR
from .result import Result
from .saving import CALL_AS_JSON, FORMAT_VERSION, STATE_AS_JSON, STRUCTURED, checked_path
from .version_1 import as_version_2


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
    kind, fields, refined = _public(entry["kind"], Result), entry["result"], entry["refined"]
    names = [field.name for field in dataclasses.fields(kind) if field.name not in STRUCTURED]
    search = entry.get("search") and WeightSearch(
        *(entry["search"][n] for n in WeightSearch._fields)
    )
    state, call = entry.get("state"), entry.get("call")
    if state is not None:
        free, taken, declined = (json.loads(state[name]) for name in STATE_AS_JSON)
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
        options, checksums = (json.loads(call[name]) for name in CALL_AS_JSON)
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
    return _public(stored["kind"], BlockOperator)._restored(stored)


def _restored_detector(stored: dict[str, Any] | None) -> Detector | None:
    if stored is None:
        return None
    bins = Binning(*stored["binning"].tolist()) if "binning" in stored else stored.get("response")
    numbers = {name: stored[name] for name in ("gain", "offset", "read_noise")}
    return Detector(**numbers, saturation=stored.get("saturation"), response=bins)


def _public(name: str, base: type) -> Any:
    """The class that a file names. It must be one of this package's, derived from ``base``."""
    package = importlib.import_module(__name__.partition(".")[0])
    kind = getattr(package, name) if name in package.__all__ else None
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise ValueError(f"it names the unknown kind {name!r}")
    return kind
