"""From the state of a run to the fields of its result."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.stepper import Stop, Values
from ..._engine.data.distributed import local_operators, stacked_like
from ..._engine.data.likelihood import BatchedLikelihood
from ..._problem.model.settings import setting_of
from ..._problem.priors.learnt import strength_of
from ..._problem.priors.regularisers import Weighted
from ..diagnostics.verdict import examine
from ..results.call import Call
from .run import Run, Stage
from .stages import StagedDescent
from .state import State


def weight_of(run: Run, state: State) -> float | None:
    """The weight that was chosen, or else the only one there is."""
    learnt, penalties = run.learnt, run.given.terms
    if "weight" in state.values:
        return float(state.values["weight"])
    if learnt is not None:
        return None if strength_of(learnt) == "auto" else strength_of(learnt)
    weights = [penalty.weight for penalty in penalties if isinstance(penalty, Weighted)]
    return weights[0] if len(weights) == 1 else None if penalties else 0.0


def _refined(run: Run, state: State, model: BatchedLikelihood) -> dict[str, Any]:
    """What was found for each name in ``refine``, and for what ``"auto"`` has taken."""
    names = {*run.refine, *state.taken}
    found = {entry.name: entry.shown(model) for entry in run.refinable if entry.name in names}
    if model.transmission is not None:
        found["phase"] = state.x.reshape(model.domain.dims).copy()
    if "image_support" in state.values:
        found["support"] = state.values["image_support"].reshape(model.domain.dims).copy()
    return {name: found[name] for name in sorted(found) if found[name] is not None}


def _operator(Op: Any, model: BatchedLikelihood, settings: Values) -> Any:
    """``Op``, with what was refined."""
    if not settings:
        return Op
    pairs = zip(model.operators, local_operators(Op, model.ranks), strict=True)
    return stacked_like(Op, [blocks.as_operator(given) for blocks, given in pairs], model.ranks)


def result_fields(
    stages: StagedDescent, stop: Stop, model: BatchedLikelihood, Op: Any, call: Call
) -> dict[str, Any]:
    """Those that do not depend on the solver. ``model`` has the settings as the user sees them."""
    run, state = stages.run, stages.state
    problem = run.problem(state)
    state = replace(state, costs=state.costs or (problem.cost(state.x),), stop=stop)
    stop = Stop.DISPUTED if state.values.get("is_disputed") else stop
    undone = [stage.name for stage in stages.remaining(state) if isinstance(stage, Stage)]
    verdict = examine(run, state, stop, undone)
    settings = {name: np.copy(setting_of(model, name)) for name in model.operator.settings}
    pixel = settings.get("pixel_size")
    fields = {
        "iiter": state.iterations,
        "cost": np.array(state.costs),
        "converged": stop.converged,
        "message": verdict.message,
        "weight": weight_of(run, state),
        "gram": problem.gram.name,
        "search": state.search,
        "deviance": verdict.deviance,
        "expected": verdict.expected,
        "engine": model.engine,
        "refined": _refined(run, state, model),
        "Op": _operator(Op, model, run.settings_in(state.values)),
        "pixel_size": pixel if pixel is None or pixel[0] != pixel[1] else float(pixel[0]),
        "passes": model.passes,
        "_state": state,
        "_call": replace(call, settings=settings),
    }
    if (level := state.values.get("background")) is not None:
        fields["background"] = level.copy() if level.ndim else float(level)
    return fields
