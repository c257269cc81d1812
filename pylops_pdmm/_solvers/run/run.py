"""What every stage is given beside the state: the call, and the problem at any state.

A state holds values by name. `Run.problem` is the one place where those become a problem, so a run
that goes on from a file, a trial and the next iteration all see the same.
"""

import math
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._core.arrays import Array, total
from ..._core.priors import Norm
from ..._core.stepper import (
    SETTLED,
    SETTLED_IF_STEADY,
    SLOW_IF_ROUGH,
    Rule,
    Stepper,
    Values,
    minimize,
)
from ..._engine.data.likelihood import BatchedLikelihood
from ..._problem.model import options
from ..._problem.model.options import DOUBLE_LOOP
from ..._problem.model.parameters import Parameter, Refinable
from ..._problem.model.problem import Problem
from ..._problem.model.settings import leaving_out
from ..._problem.priors.learnt import Denoiser, NonLocal
from ..._problem.priors.patch_groups import PatchGroups
from ..._problem.priors.regularisers import Weighted
from ..._problem.priors.shrink_wrap import ShrinkWrap
from ..._problem.steppers.accelerated import Accelerated
from ..._problem.steppers.algorithm import Algorithm
from ..._problem.steppers.plug_and_play import PlugAndPlay
from ..instrument import Instrument, ValueInfo
from .search import Report
from .state import State

#: What the groups of a `NonLocal` are made from.
PILOT = "pilot", "pilot_with_noise", "pilot_curvature", "pilot_dispersion"
#: The first weight of an `L2` takes T x to be this share of what noise the size of x would give.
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


@dataclass(eq=False)
class Run:
    """One call of a solver."""

    #: The problem before anything has been found. It knows nothing of the fields below.
    given: Problem
    algorithm: Algorithm
    instrument: Instrument
    rng: np.random.Generator
    #: The likelihood on the operator's own grids.
    original: BatchedLikelihood
    report: Report = id
    #: Those of the call, in the words of `options`.
    features: frozenset[str] = frozenset()
    #: ``"auto"`` or ``"pattern"``, if the background is to be found.
    background: str | None = None
    #: A prior that takes its form from the image.
    learnt: NonLocal | Denoiser | None = None
    shrink_wrap: ShrinkWrap | None = None
    nstarts: int = 1
    #: The user's ``niter`` and ``tol``, for the whole runs that further starts get.
    limits: Rule = field(default_factory=lambda: Rule(niter=0))

    def __post_init__(self) -> None:
        self.refine = self.algorithm.refine
        self._first_state = repr(self.rng.bit_generator.state).encode()
        #: All that could be found of the instrument.
        self.refinable = self.instrument.parameters(self.given)
        self.parameters = {p.key: p for p in self.refinable if isinstance(p, Parameter)}
        #: The descent that a stage has left under way, and the state that it has reached.
        self._under_way: tuple[State, Accelerated] | None = None
        self._remembered: dict[str, tuple[tuple[Any, ...], Any]] = {}

    def value_info(self, name: str) -> ValueInfo:
        """What kind of value this is."""
        return self.instrument.values.get(name, ValueInfo())

    def generator(self, purpose: str) -> np.random.Generator:
        """Random numbers that are the same for a run which goes on from a file."""
        return np.random.default_rng([zlib.crc32(self._first_state), *purpose.encode()])

    def settings_in(self, values: Values) -> dict[str, Array]:
        """Those of the ``values`` that describe the operator, and not the counts."""
        return {k: v for k, v in values.items() if not self.value_info(k).is_of_the_counts}

    def free(self, state: State) -> list[Parameter]:
        """The parameters that descent moves beside x."""
        return [self.parameters[key] for key in state.free]

    def with_the_noise(self, rule: Rule) -> Rule:
        """``rule``, which ends at the noise in place of ``tol`` if counts and algorithm allow."""
        is_monotone = self.algorithm.is_monotone and not isinstance(self.learnt, Denoiser)
        # Values in unknown units have an unknown noise.
        if not is_monotone or self.given.likelihood.summary.fractional:
            return rule
        settled: float = SETTLED_IF_STEADY if self.given.converges_steadily else SETTLED
        if DOUBLE_LOOP in self.features:  # Its gains come in bursts, whenever w catches up.
            settled = math.inf
        # A dim rim goes on fitting noise long after the picture has settled.
        if self.given.is_rough or self.algorithm.finds_the_light:
            rule = rule._replace(slow=SLOW_IF_ROUGH)
        return rule._replace(tol=0.0, unknowns=self.given.domain.real_unknowns, settled=settled)

    def named(self) -> list[Refinable]:
        """What ``refine`` names. Raises if any of it cannot be found."""
        known = [r for r in self.refinable if r.can_be_named]
        for name in self.refine:
            if name not in {r.name for r in known}:
                names = ", ".join(map(repr, dict.fromkeys(r.name for r in known)))
                raise ValueError(
                    f"refine={name!r} is not known here. This operator has {names}. "
                    f"{options.UNKNOWN_PARAMETER}"
                )
        named = [entry for entry in known if entry.name in self.refine]
        for entry in named:
            if reason := entry.why_unavailable(self.given):
                raise ValueError(f"refine={entry.name!r} is refused: {reason}.")
        return named

    def unpenalised(self) -> "Run":
        """The same call without its penalties."""
        return replace(self, given=self.given.unpenalised(), learnt=None)

    def problem(self, state: State) -> Problem:
        """The problem at the values of ``state``, with a place for its free parameters."""
        free = self.free(state)
        return self._once("problem", (state.values, *free), lambda: self._at(state.values, free))

    def _at(self, values: Values, free: list[Parameter]) -> Problem:
        settings = self.settings_in(values)
        support = values.get("image_support")

        def with_the_operator() -> Problem:
            problem = self.given
            model = self.likelihood_at(settings, free)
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
        problem = self.with_penalties(replace(problem, likelihood=model), values)
        own = self.instrument.penalties(problem, values)
        return replace(problem, terms=(*problem.terms, *own)) if own else problem

    def likelihood_at(self, settings: Values, free: list[Parameter]) -> BatchedLikelihood:
        """The given likelihood with these ``settings``, and a place for each ``free`` parameter."""
        model = self.instrument.at(self.given.likelihood, settings)
        for parameter in self.parameters.values():
            if not settings.keys().isdisjoint(parameter.sets):
                model = parameter.installed(model)
        model = model.at(settings)
        for parameter in free:
            model = parameter.installed(model)
        return model

    def with_penalties(self, problem: Problem, values: Values) -> Problem:
        """``problem`` with the weight that has been found, and with any groups of patches."""
        if isinstance(self.learnt, NonLocal) and "pilot" in values:
            return self.with_patch_groups(problem, values)
        if problem.automatic is None:
            return problem
        return problem.weighted(float(values.get("weight") or natural_weight(problem)))

    def with_patch_groups(self, problem: Problem, values: Values) -> Problem:
        """``problem`` with the groups of a pilot, in place of the penalty that fitted it."""
        learnt = self.learnt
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

    def hand_over(self, state: State, steps: Accelerated | None) -> State:
        """Leave the ``steps`` that have reached ``state`` for the next stage, and return that."""
        self._under_way = None if steps is None else (state, steps)
        return state

    def take_over(self, state: State) -> Accelerated | None:
        """The descent that was left under way, if nothing has changed since."""
        left, self._under_way = self._under_way, None
        return left[1] if left is not None and left[0].is_at(state) else None

    def stepper(self, state: State) -> Stepper:
        """The algorithm, about to take a step from ``state``."""
        problem, learnt = self.problem(state), self.learnt
        steps = self.take_over(state)
        if isinstance(learnt, Denoiser):
            strength = state.values.get("weight", learnt.strength)
            return PlugAndPlay(problem, state.x, learnt, float(strength))
        if steps is not None and not state.free:
            return self.algorithm.continuing(problem, state.x, steps)
        del steps  # Its history is as large as the new one.
        return self.algorithm.stepper(problem, state.x, self.free(state))

    def trial(self, state: State, steps: int, gain: float = 0.0) -> State:
        """Where so many steps lead from ``state``. They are no iterations of the run."""
        return reached(state, minimize(self.stepper(state), Rule(steps, gain=gain)))

    def best_of(self, states: Iterable[State], steps: int) -> State:
        """The one of ``states`` from which so many steps lead lowest."""
        return min(states, key=lambda state: self.trial(state, steps).cost)


def reached(state: State, stepper: Stepper, earlier: tuple[float, ...] = ()) -> State:
    """Where a ``stepper`` is that began at ``state``, after these ``earlier`` costs."""
    left_out = state.values.get("outlier_costs")  # Frames that are left out have their cost.
    cost = stepper.cost if left_out is None else stepper.cost + total(left_out)
    return replace(state.with_values(stepper.values), x=stepper.x, costs=(*earlier, cost))
