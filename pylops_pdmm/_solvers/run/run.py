"""What every stage is given beside the state: the call, and the problem at any state.

A state holds values by name. `Run.problem` is the one place where those become a problem, so a run
that goes on from a file, a trial and the next iteration all see the same.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from ..._core.stepper import Stepper
from ..._engine.data.likelihood import BatchedLikelihood
from ..._problem.model.parameters import Parameter, Refinable, Values
from ..._problem.model.problem import Problem
from ..._problem.model.request import Request
from ..._problem.model.settings import leaving_out
from ..._problem.priors.learnt import Denoiser, NonLocal
from ..._problem.priors.norms import Norm
from ..._problem.priors.patch_groups import PatchGroups
from ..._problem.priors.regularisers import Weighted
from ..._problem.steppers.algorithm import Algorithm
from ..._problem.steppers.plug_and_play import PlugAndPlay
from .search import Report
from .state import State

#: The values that come from the counts, and mean nothing beside other counts.
OF_THE_COUNTS = (
    "background", "outliers", "outlier_costs", "weight", "slice_weight", "orientation",
    "image_support", "is_disputed", "pilot", "pilot_with_noise", "pilot_curvature",
    "pilot_dispersion",
)  # fmt: skip
#: What the groups of a `NonLocal` are made from.
PILOT = OF_THE_COUNTS[-4:]
#: That share, for the first weight of an `L2`.
_ROUGHNESS = 0.3


class Stage(NamedTuple):
    """A named piece of a run, which takes a state and returns one."""

    name: str
    act: Callable[["Run", State], State]


class Descent(NamedTuple):
    """Iterations on x and the free parameters. The last of a run has no number of ``steps``."""

    name: str
    steps: int | None = None
    #: Stages that look at the run from time to time, and once it has converged.
    periodic_stages: tuple[Stage, ...] = ()


Plan: TypeAlias = list[Stage | Descent]


def natural_weight(problem: Problem) -> float:
    """A first automatic weight. With it, a norm pulls on an element as hard as the noise does."""
    penalty = problem.terms[problem.automatic or 0]
    assert isinstance(penalty, Weighted)
    gain = penalty.gain() or 1.0
    if isinstance(penalty, Norm):
        return 2 * math.sqrt(problem.gram.mean) / gain
    # The inverse variance of T x, if that is a fair share of what noise the size of x would give.
    power = (problem.likelihood.summary.signal or 1.0) / (problem.gram.mean * problem.domain.size)
    return 1 / (_ROUGHNESS**2 * gain**2 * power)


class Run:
    """One call of a solver. ``refinable`` is all that it could find of this instrument."""

    #: What else ``refine`` may name, and the values that no parameter sets.
    further_names: ClassVar[tuple[str, ...]] = ()
    further_values: ClassVar[tuple[str, ...]] = ("anchors",)

    def __init__(
        self,
        request: Request,
        algorithm: Algorithm,
        refinable: Iterable[Refinable],
        rng: np.random.Generator,
        report: Report = id,
    ) -> None:
        self.request, self.algorithm, self.rng, self.report = request, algorithm, rng, report
        self.refinable = list(refinable)
        self.parameters = {p.key: p for p in self.refinable if isinstance(p, Parameter)}
        self._remembered: dict[str, tuple[tuple[Any, ...], Any]] = {}

    def named(self) -> list[Refinable]:
        """What ``refine`` names, beside ``"auto"``. Raises if any of it cannot be found."""
        known = [r for r in self.refinable if r.name not in ("background", "probe")]
        for name in self.request.refine:
            if name not in {*self.further_names, *(r.name for r in known)}:
                names = ", ".join(map(repr, dict.fromkeys(r.name for r in known)))
                raise ValueError(f"refine={name!r} is not known here. This operator has {names}.")
        named = [entry for entry in known if entry.name in self.request.refine]
        for entry in named:
            if reason := entry.why_unavailable(self.request.problem):
                raise ValueError(f"refine={entry.name!r} is refused: {reason}.")
        return named

    def unpenalised(self) -> "Run":
        """The same call without its penalties."""
        request = self.request._replace(problem=self.request.problem.unpenalised(), learnt=None)
        return type(self)(request, self.algorithm, self.refinable, self.rng, self.report)

    def problem(self, state: State) -> Problem:
        """The problem at the values of ``state``, with its free parameters."""
        free = [self.parameters[key] for key in state.free]
        return self._once("problem", (state.values, *free), lambda: self._at(state.values, free))

    def _at(self, values: Values, free: list[Parameter]) -> Problem:
        settings = {name: value for name, value in values.items() if name not in OF_THE_COUNTS}
        support = values.get("image_support")

        def with_the_operator() -> Problem:
            problem = self.request.problem
            model = self.instrument_at(settings, free)
            if support is None:
                return problem.with_model(model)
            return problem.with_model(model).within(replace(model.domain, support=support))

        changing = [parameter for parameter in free if not parameter.in_the_mean]
        problem = self._once(
            "operator", (support, *changing, *settings.values()), with_the_operator
        )
        model = problem.likelihood
        if "background" in values:
            model = model.at({"background": values["background"]})
        if "outliers" in values:
            model = leaving_out(model, values["outliers"])
        elif "background" in values:
            model = model.summarised()
        problem = replace(problem, likelihood=model, parameters=tuple(free))
        return self.with_penalties(problem, values)

    def instrument_at(self, settings: Values, free: list[Parameter]) -> BatchedLikelihood:
        """The given measurements with these ``settings``, and a place for each ``free`` one."""
        return self.with_settings(self.request.problem.likelihood, settings, free)

    def with_settings(
        self, model: BatchedLikelihood, settings: Values, free: list[Parameter]
    ) -> BatchedLikelihood:
        """``model`` with these ``settings``, and a place for each ``free`` parameter."""
        for parameter in self.parameters.values():
            if not settings.keys().isdisjoint(parameter.sets):
                model = parameter.installed(model)
        model = model.at(settings)
        for parameter in free:
            model = parameter.installed(model)
        return model

    def with_penalties(self, problem: Problem, values: Values) -> Problem:
        """``problem`` with the weight that has been found, and with any groups of patches."""
        if isinstance(self.request.learnt, NonLocal) and "pilot" in values:
            return self.with_patch_groups(problem, values)
        if problem.automatic is None:
            return problem
        return problem.weighted(float(values.get("weight") or natural_weight(problem)))

    def with_patch_groups(self, problem: Problem, values: Values) -> Problem:
        """``problem`` with the groups of a pilot, in place of the penalty that fitted it."""
        learnt = self.request.learnt
        assert isinstance(learnt, NonLocal) and learnt.dims is not None
        dims, (pilot, noisy, curvature, dispersion) = tuple(learnt.dims), (values[n] for n in PILOT)
        groups = self._once(
            "groups",
            (pilot,),
            lambda: PatchGroups(dims, pilot, noisy, curvature, float(dispersion)),
        )
        others = (term for i, term in enumerate(problem.terms) if i != problem.automatic)
        terms = *others, groups.weighted(float(values["weight"]))
        return replace(problem, terms=terms, automatic=None)

    def _once(self, name: str, objects: tuple[Any, ...], make: Callable[[], Any]) -> Any:
        """What ``make`` gives, which is kept for as long as it is asked of the same ``objects``."""
        before, made = self._remembered.get(name, ((), None))
        if made is None or list(map(id, before)) != list(map(id, objects)):
            made = make()
            self._remembered[name] = objects, made
        return made

    def candidates(self, state: State) -> list[Parameter]:
        """The parameters that could be free in ``state``, and are not. Each name comes once."""
        problem, held = self.problem(state), {}
        found = {self.parameters[key].name for key in state.free} | state.values.keys() & {
            "background"
        }
        for parameter in self.parameters.values():
            if (
                parameter.fault
                and parameter.name not in found
                and not parameter.why_unavailable(problem)
            ):
                held[parameter.name] = parameter
        return list(held.values())

    def stepper(self, state: State) -> Stepper:
        """The algorithm, about to take a step from ``state``."""
        problem, learnt = self.problem(state), self.request.learnt
        if isinstance(learnt, Denoiser):
            strength = state.values.get("weight", learnt.strength)
            return PlugAndPlay(problem, state.x, learnt, float(strength))
        return self.algorithm.stepper(problem, state.x)

    def trial(self, state: State, steps: int, tol: float = 0.0, gain: float = 0.0) -> State:
        """Where so many steps lead from ``state``. They are no iterations of the run."""
        stepper = self.stepper(state)
        stepper.descend(steps, tol, gain)
        return reached(state, stepper)

    def best_of(self, states: Iterable[State], steps: int) -> State:
        """The one of ``states`` from which so many steps lead lowest."""
        return min(states, key=lambda state: self.trial(state, steps).cost)


def reached(state: State, stepper: Stepper) -> State:
    """Where a ``stepper`` is that began at ``state``. Frames that are left out have their cost."""
    cost = stepper.cost + float(np.sum(state.values.get("outlier_costs", 0.0)))
    return replace(state.with_values(stepper.values), x=stepper.x, costs=(cost,))
