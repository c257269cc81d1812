"""The strength of a prior, chosen by fitting part of the photons and scoring the rest.

The pilot of a `NonLocal` has fitted some noise. So its weight is chosen with a pilot that has not
seen the photons which score it, and the groups are then made afresh from all of them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._core.arrays import Array
from ..._core.stepper import Rule, Values, minimize
from ..._problem.model.precision import in_own_precision, single_precision
from ..._problem.model.problem import Problem
from ..._problem.priors.learnt import Denoiser, NonLocal
from ..._problem.priors.quadratic import Quadratic
from ..._problem.steppers.accelerated import Accelerated, descent
from ..._problem.steppers.plug_and_play import PlugAndPlay, noise_of
from ..run.run import PILOT, Run, natural_weight
from ..run.search import WeightSearch, walk_downhill
from ..run.state import State
from .holding_out import Split

#: Each fit is warm-started, and ends at this many iterations or at this step.
_STEPS, _TOL = 60, 1e-5
#: It also ends once an iteration gains less than this share of the cost, or of the part of it that
#: the unknowns can explain, since scores differ by far more.
_GAIN, _GAIN_OF_EXPLAINED = 1e-3, 0.1
#: Scores are flatter in the weight of a quadratic, and a loose fit would favour the later trials.
_IF_QUADRATIC = 0.03
#: The search for a `NonLocal` begins just below Wiener's weight, since the first step is up.
_USUAL_NON_LOCAL = 0.6
#: The iterations of each trial of a denoiser's strength.
_DENOISER_STEPS = 4


def _fit_rule(problem: Problem) -> Rule:
    """When a fit is good enough to be scored."""
    gain = min(_GAIN, _GAIN_OF_EXPLAINED * problem.domain.count / problem.likelihood.summary.used)
    gain *= _IF_QUADRATIC if problem.quadratics else 1
    patience = 1 if problem.converges_steadily and not problem.quadratics else 2
    return Rule(_STEPS, _TOL, gain, patience)


def quick_fit(problem: Problem, x: Array) -> Array:
    """A fit from ``x`` that is good enough to be scored."""
    return minimize(descent(problem, x), _fit_rule(problem)).x


def _best_predicting(
    run: Run,
    fit: Callable[[float, Array], Array],
    split: Split,
    first: float,
    x: Array,
    ratio: float = 2.0,
) -> tuple[WeightSearch, Array]:
    """Go from the ``first`` weight by a ``ratio`` until the score rises. With the best fit."""
    lowest, latest = np.inf, x

    def score(step: int) -> float:
        nonlocal x, lowest, latest
        latest = fit(first * ratio**step, x)
        cost = split.held_out.cost(latest)
        run.report(f"Weight {first * ratio**step:.4g}: held-out cost {cost:.8g}")
        if cost < lowest:  # Zero is a saddle, from which the next fit could not start.
            lowest, x = cost, latest if latest.any() else x
        return cost

    best, scores = walk_downhill(score, is_flat=lambda: not latest.any())
    weights = first * ratio ** np.array(list(scores))
    return WeightSearch(first * ratio**best, weights, np.array(list(scores.values()))), x


def search_weight(run: Run, state: State) -> State:
    """The stage for a penalty whose weight is ``"auto"``, and for a `NonLocal`."""
    problem, learnt = run.problem(state), run.learnt
    single, first = single_precision(problem), natural_weight(problem)
    steps, split = run.take_over(state), None
    x = state.x.astype(single.domain.dtype) if steps is None else steps.x
    search = WeightSearch(
        first, np.array([first]), np.array([single.likelihood.summary.background])
    )
    if problem.likelihood.summary.photons:
        split = run.instrument.split(single.likelihood, run.generator("weight"))
        training, factor = replace(single, likelihood=split.training), split.factor

        # A quadratic's weight goes with the variance of the noise, and not with its root.
        power = 2 if isinstance(problem.terms[problem.automatic or 0], Quadratic) else 1

        def fit(weight: float, x: Array) -> Array:
            nonlocal steps
            weighted = training.weighted(factor**power * weight)
            if steps is None:
                steps = Accelerated(weighted, x, opens=False)
            else:
                steps.restart(weighted, x)
            return minimize(steps, _fit_rule(weighted)).x

        search, x = _best_predicting(run, fit, split, first, x, ratio=2.0**power)
    if not isinstance(learnt, NonLocal):
        found = state.with_values({"weight": search.weight})
        if steps is not None:
            steps.restart(single.weighted(search.weight), x)
        return run.hand_over(replace(found, x=in_own_precision(x, problem), search=search), steps)
    steps = None

    pilot = in_own_precision(quick_fit(single.weighted(search.weight), x), problem)
    weight, own_search = _USUAL_NON_LOCAL if learnt.weight == "auto" else learnt.weight, None
    if learnt.weight == "auto" and split is not None:
        unseen = pilot_values(training, x)

        def fit_with_groups(weight: float, x: Array) -> Array:
            values = {**unseen, "weight": np.array(weight * factor**2)}
            return quick_fit(run.with_patch_groups(training, values), x)

        own_search, x = _best_predicting(run, fit_with_groups, split, weight, x)
        weight = own_search.weight
    found = state.with_values({"weight": weight, **pilot_values(problem, pilot)})
    return replace(found, x=in_own_precision(x, problem), search=own_search)


def pilot_values(problem: Problem, pilot: Array) -> Values:
    """What groups of patches are made from: the ``pilot``, and the noise that it has left out."""
    curvature, dispersion = noise_of(problem, pilot)
    with_noise = pilot - problem.evaluate(pilot)[1] / curvature
    return dict(zip(PILOT, (pilot, with_noise, curvature, np.array(dispersion)), strict=True))


def search_strength(run: Run, state: State) -> State:
    """The stage for a `Denoiser` whose strength is ``"auto"``. One is the noise that there is."""
    problem, denoiser = single_precision(run.problem(state)), run.learnt
    assert isinstance(denoiser, Denoiser)
    if not problem.likelihood.summary.photons:
        return state.with_values({"weight": 1.0})
    split = run.instrument.split(problem.likelihood, run.generator("weight"))
    training = replace(problem, likelihood=split.training)
    start = quick_fit(training, state.x.astype(problem.domain.dtype))

    def fit(strength: float, _: Array) -> Array:
        noisier = strength * max(split.factor, 1 / split.factor)
        return minimize(PlugAndPlay(training, start, denoiser, noisier), Rule(_DENOISER_STEPS)).x

    # A denoiser's effect goes with the square of its strength.
    search = _best_predicting(run, fit, split, 1.0, start, ratio=2**0.5)[0]
    return replace(state.with_values({"weight": search.weight}), search=search)
