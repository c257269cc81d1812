"""The instrument of any run whose ``phase`` is a projector, whoever built the propagator."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._engine.data.likelihood import BatchedLikelihood
from ..._problem.model.brightness import Brightness
from ..._problem.model.parameters import Refinable
from ..._problem.model.problem import Problem
from ..._solvers.calibration.holding_out import Split
from ..._solvers.calibration.outliers import Outliers
from ..._solvers.diagnostics.causes import accepts
from ..._solvers.instrument import Cause, Instrument, ValueInfo
from ..._solvers.results.result import SIDE_OF_C, Result
from ..._solvers.run.plain import PlainInstrument
from ..._solvers.run.plan import known_operator_plan
from ..._solvers.run.run import Plan, Run, Stage
from ..._solvers.run.state import State
from ..._solvers.start.one_descent import EMPTY
from .axis import mirrored_axis
from .faults import Flux, faults_found, mistaken_input
from .geometry import geometry_of
from .parameters import Alignment, Axis, Exposures, OfTheViews
from .recording import Recording, frame_axes_of
from .stages import AUTO, calibrate, open_the_views
from .strays import BAD_VIEW, GROSSLY_BAD_VIEW, Strays, strays_in
from .views import ALIGNMENT, AXIS, Views

#: With fewer views, none can be spared to test the others.
_LEAST_VIEWS = 6
#: A run that has not ended by itself is tested only after so many iterations.
_SETTLED = 10
#: A deviance of this much for each measurement is no matter of noise or of the grid.
_GROSS = 2.0
#: Opposite views give the axis to within so many pixels, even if the stage wobbles.
_DOUBT_OF_THE_MIRROR = 2.0
#: The stray counts or views whose places are given.
_LISTED = 3


class _Auto(Refinable):
    name = AUTO


def recognised(base: Instrument, likelihood: BatchedLikelihood) -> Instrument:
    """A `Tomogram` if the map from c is a projector and the counts have its views."""
    sample = likelihood.transmission
    assert sample is not None and sample.operator is not None
    count = sample.operator.dimsd[0]
    layout = frame_axes_of(likelihood, count) if count >= _LEAST_VIEWS else None
    if layout is None or not isinstance(base, PlainInstrument):
        return base
    geometry = geometry_of(sample.operator)
    if geometry is None:
        return base
    return Tomogram(base, Recording(*layout, geometry), sample.operator.dimsd[1])


class Tomogram(PlainInstrument):
    """Views of one sample, seen through the ``base`` instrument."""

    def __init__(self, base: PlainInstrument, recording: Recording, rows: int) -> None:
        self._base, self._recording, views = base, recording, recording.views
        self._own: list[OfTheViews] = [
            Axis(recording, ()),
            Alignment(recording, (views, 2) if rows > 1 else (views,)),
            Exposures(recording, (views,)),
        ]
        self.values = {**base.values, **{p.name: ValueInfo(shape=p.shape) for p in self._own}}

    def adapt(self, likelihood: BatchedLikelihood, earlier: Any) -> BatchedLikelihood:
        sample = likelihood.transmission
        assert sample is not None
        fields = {f.name: getattr(sample, f.name) for f in dataclasses.fields(sample)}
        return replace(likelihood, transmission=Views(**fields))

    def parameters(self, problem: Problem) -> list[Refinable]:
        general = self._base.parameters(problem)
        others = [entry for entry in general if not isinstance(entry, Brightness | Outliers)]
        return [*self._own, Flux(), Strays(), _Auto(), *others]

    def starts(self, problem: Problem) -> Mapping[str, Array]:
        # A wave that is found by itself and unwrapped never did better, up to delays of 20 radians.
        return {EMPTY: problem.flat_x}

    def plan(self, run: Run, x0: Array | None) -> Plan:
        if {AUTO, Strays.name, *Views.settable}.isdisjoint(run.refine):
            return self._base.plan(run, x0)
        if not run.given.likelihood.summary.photons:
            raise ValueError("y holds no photons, so there is nothing to refine from.")
        return known_operator_plan(
            run,
            x0,
            self._base.searches(run),
            opening=Stage("open the views", functools.partial(open_the_views, self._recording)),
            own_pilot=Stage("pilot run", functools.partial(calibrate, self._recording)),
        )

    def split(self, likelihood: BatchedLikelihood, rng: np.random.Generator) -> Split:
        return self._recording.split(likelihood)

    def causes(self, problem: Problem, is_gross: bool) -> list[Cause]:
        if not is_gross:
            return [Cause("the grid of c is too coarse for so many photons")]
        return [
            Cause("the grid of c is too coarse, or does not hold the whole sample"),
            Cause("the angles or the pixel size of phase are wrong"),
        ]

    def fault(self, run: Run, state: State) -> str:
        problem = run.problem(state)
        model = problem.likelihood
        misfits = 2 * model.cost(state.x) > _GROSS * model.summary.used
        if mistake := mistaken_input(self._recording, problem, misfits):
            return mistake
        if not (state.stop and state.stop.is_final) and state.iterations < _SETTLED:
            return ""
        causes = [str(cause) for cause in self._causes_found(run, state)]
        return f"The residual suggests that {', or that '.join(causes)}" if causes else ""

    def _causes_found(self, run: Run, state: State) -> list[Cause]:
        if strays := self._strays(run, state, GROSSLY_BAD_VIEW):
            return strays
        found = faults_found(self._recording, run, state)
        can_refine = accepts(run.features, "refine")
        if state.values.keys().isdisjoint((AXIS, ALIGNMENT)):
            mirrored = mirrored_axis(self._recording, run.problem(state).likelihood)
            found = [self._own[0]] if abs(mirrored or 0) > _DOUBT_OF_THE_MIRROR else found
        causes = [Cause(p.complaint, f'refine="{p.name}"' * can_refine) for p in found]
        return causes or self._strays(run, state, BAD_VIEW)

    def _strays(self, run: Run, state: State, bad_view: float) -> list[Cause]:
        mask = strays_in(self._recording, run.problem(state).likelihood, state.x, bad_view)
        if not mask.any():
            return []
        first = ", ".join(str(tuple(place)) for place in np.argwhere(mask)[:_LISTED].tolist())
        kind = "counts" if mask.ndim == len(self._recording.shape) else "views"
        is_new = accepts(run.features, "refine") and {AUTO, Strays.name}.isdisjoint(run.refine)
        fault = f"some {kind} are bad, {mask.sum()} in all, as at {first}"
        return [Cause(fault, 'refine="outliers", or ' * is_new + "valid=")]

    def result(self, run: Run, state: State, fields: Callable[..., dict[str, Any]]) -> Result:
        result, voxel = super().result(run, state, fields), self._recording.geometry.voxel
        if math.isnan(voxel) or result._state is None:
            return result
        return replace(result, _state=result._state.with_values({SIDE_OF_C: voxel}))
