"""Format version 1, brought up to version 2.

Version 1 stored None as a null dataspace. Its state was a text in JSON, with a schedule and a
clock, and the reason for stopping stood only in the message.
"""

import json
from typing import Any

import numpy as np

_SOLVERS = {
    "PDMM": "pdmm",
    "Blind": "blind_pdmm",
    "ADMM": "admm",
    "WirtingerFlow": "wirtinger_flow",
    "QuadraticMM": "quadratic_mm",
    "GerchbergSaxton": "gerchberg_saxton",
}
#: What was in its list of unknowns without being a parameter.
_NO_PARAMETERS = {
    "modes",
    "likeness",
    "anchors",
    "opening",
    "auto",
    "outliers",
    "aperture",
    "oversampling",
    "background",
}
#: How its messages began.
_STOPS = {
    "converged: the step": "tol",
    "converged: the cost": "precision",
    "converged: further": "noise",
    "stalled": "stalled",
    "stopped: the denoiser": "unsettled",
}


def _without_none(tree: Any) -> Any:
    if not isinstance(tree, dict):
        return tree
    return {name: _without_none(value) for name, value in tree.items() if value is not None}


def as_version_2(entry: dict[str, Any]) -> dict[str, Any]:
    """The tree below ``/entry``."""
    entry = _without_none(entry)
    if (old := entry.pop("state", None)) is None:
        return entry
    run, result = json.loads(old["run"]), entry["result"]
    options, checksums = run["options"], dict(run["checksums"])
    state = {
        "values": _values(entry, old, run),
        "free": json.dumps([key for key in run["joined"] if key not in _NO_PARAMETERS]),
        # No stage has this name, so the run goes on at its first descent.
        "stage": "version 1",
        "count": 0,
        "stop": next((s for text, s in _STOPS.items() if result["message"].startswith(text)), None),
        "taken": json.dumps(list(dict.fromkeys(name for name, _, _ in run["taken"]))),
        "declined": "{}",
    }
    automatic, *penalties = options["reg"]
    options |= {
        "solver": _SOLVERS[options["solver"]],
        "phase": options["phase"] and [False, None, None],
        "shrink-wrap": options["shrink-wrap"] and options["shrink-wrap"][:1],
        "reg": [
            "auto" if number == automatic else None if kind == "ProxPenalty" else weight
            for number, (kind, weight, *_) in enumerate(penalties)
        ],
    }
    call = {
        "x0": checksums.pop("x0", None),
        "options": json.dumps(options),
        "checksums": json.dumps(checksums),
    }
    return _without_none(entry | {"state": state, "call": call})


def _values(entry: dict[str, Any], old: dict[str, Any], run: dict[str, Any]) -> dict[str, Any]:
    result, options = entry["result"], run["options"]
    values = {name: old["settings"][name] for name in run["found"]}
    if "likeness" in values:
        values["slice_weight"] = values.pop("likeness")
    if "positions" not in values:  # They had yet to join, so no window had an anchor.
        values.pop("anchors", None)
    if np.ndim(values.get("probe", 0)) == 3:  # Modes that had yet to join are empty, and come last.
        count = np.count_nonzero(values["probe"].any(axis=(1, 2)))
        values |= {k: values[k][..., :count, :, :] for k in ("probe", "patterns") if k in values}
    if options["reg"][0] is not None or options["prior"]:
        values["weight"] = result.get("weight")
    if run["background"]:
        values["background"] = result["background"]
    if options["shrink-wrap"]:
        values["image_support"] = entry["refined"]["support"].ravel()
        values["is_disputed"] = result["message"].startswith("failed")
    return values | {"outliers": old.get("outliers")}
