"""Frames that no object explains.

A frame is an outlier if its deviance, as a multiple of what noise would leave, is far above that of
most frames. A bad frame drags the object with it, so that its neighbours fit badly too. Only the
worst are therefore left out at a time, and all are judged again once the object has recovered.

Good frames stand out too while the object under them has yet to take shape. So whatever stands
out is first put to a trial with all frames in, and is left out only if that fails to mend it. The
same trial lets frames come back.

A frame that is left out still costs the misfit at which it would be let in. So the cost falls
both when a frame leaves and when it returns.
"""

import numpy as np

from ..._core.arrays import Array
from ..._engine.data.likelihood import BatchedLikelihood
from ..._problem.model.deviance import Deviance, frame_deviance, largest_usual_deviance, the_worst
from ..._problem.model.parameters import Refinable
from ..._problem.model.problem import Problem
from ..._problem.model.settings import left_out
from ..run.run import Run
from ..run.state import State

#: The steps of the trial with all frames in. A frame is being mended if they take its deviance down
#: to this share.
_STEPS, _MENDED = 10, 0.7
#: With fewer frames there is no majority to tell the bad ones from.
_LEAST_FRAMES = 4


class Outliers(Refinable):
    """The frames that are left out."""

    name = "outliers"

    def why_unavailable(self, problem: Problem) -> str:
        shape = problem.likelihood.counts.values.shape
        if len(shape) < 2 or problem.domain.columns > 1:
            return "the data must have frames, along the first axis of y, and no columns of x"
        if len(left_out(problem.likelihood)) < _LEAST_FRAMES:
            return f"it takes {_LEAST_FRAMES} frames or more to tell a bad one from the rest"
        return ""

    def shown(self, likelihood: BatchedLikelihood) -> Array:
        return left_out(likelihood)


def _deviance(run: Run, state: State) -> Deviance:
    return frame_deviance(run.problem(state).likelihood, state.x, thorough=False)


def judge_frames(run: Run, state: State, found: Deviance | None = None) -> State:
    """The periodic stage that leaves frames out, and lets them back. ``found`` saves a pass."""
    were_out = left_out(run.problem(state).likelihood)
    all_in = state.without("outliers", "outlier_costs") if were_out.any() else state
    if found is None or were_out.any():
        found = _deviance(run, all_in)
    limits = largest_usual_deviance(found)
    suspects = found.observed > limits
    leaving = the_worst(found, suspects & ~were_out)
    if leaving.any():
        later = _deviance(run, run.trial(all_in, _STEPS))
        leaving &= later.observed > _MENDED * found.observed
    are_out = (suspects & were_out) | leaving
    if np.array_equal(are_out, were_out):
        return state
    if not are_out.any():
        return all_in
    before = np.where(were_out, state.values.get("outlier_costs", 0.0), np.inf)
    costs = np.where(are_out, np.minimum(limits / 2, before), 0.0)
    return state.with_values({"outliers": are_out, "outlier_costs": costs})
