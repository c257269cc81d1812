"""From a `NonLocal` or a `Denoiser` to a problem that is ready to run.

The pilot of a `NonLocal` has fitted some noise. So its weight is chosen with a pilot that has not
seen the photons which score it, and the penalty is then made afresh from all of them.
"""

from dataclasses import replace

from .._algorithms.plug_and_play import PlugAndPlay, noise_of
from .._backend.arrays import Array
from .._model.problem import Problem
from .._priors.learnt import Denoiser, NonLocal
from .._priors.patch_groups import PatchGroups
from .start import Report
from .weight import Trial, WeightSearch, quick_fit, walk

#: Where the searches begin: just below Wiener's weight, since the first step is up, and at the
#: noise that there is.
_USUAL_WEIGHT, _USUAL_STRENGTH = 0.6, 1.0
#: A denoiser's effect goes with the square of its strength, so that is searched more finely.
_STRENGTH_RATIO = 1.4
#: The iterations of each trial of a strength.
_DENOISER_STEPS = 4


def _groups(problem: Problem, pilot: Array) -> PatchGroups:
    assert isinstance(problem.learnt, NonLocal) and problem.learnt.dims is not None
    stiffness, dispersion = noise_of(problem, pilot)
    noisy = pilot - problem.evaluate(pilot)[1] / stiffness
    return PatchGroups(tuple(problem.learnt.dims), pilot, noisy, stiffness, dispersion)


def _with_groups(problem: Problem, groups: PatchGroups, weight: float) -> Problem:
    """``problem`` with the groups in place of the pilot's penalty."""
    assert isinstance(problem.learnt, NonLocal)
    return replace(
        problem,
        penalties=tuple(p for i, p in enumerate(problem.penalties) if i != problem.automatic),
        automatic=None,
        quadratics=(*problem.quadratics, groups.weighted(weight)),
        learnt=replace(problem.learnt, weight=weight),
    )


def non_local_weight(
    trial: Trial | None, pilot: Array, report: Report
) -> tuple[WeightSearch | None, Array]:
    """The search, if the weight is open, and its best fit. ``pilot`` is that of the ``trial``."""
    if trial is None or getattr(trial.training.learnt, "weight", None) != "auto":
        return None, pilot
    groups = _groups(trial.training, pilot)

    def fit(weight: float, x: Array) -> Array:
        # A quadratic's weight goes with the variance of the noise, and not with its root.
        training = _with_groups(trial.training, groups, weight * trial.factor**2)
        return quick_fit(training, x)

    return walk(fit, trial.judge, _USUAL_WEIGHT, pilot, report)


def with_non_local(problem: Problem, pilot: Array, search: WeightSearch | None) -> Problem:
    """``problem``, which has the pilot's penalty, with its own."""
    assert isinstance(problem.learnt, NonLocal)
    given = _USUAL_WEIGHT if problem.learnt.weight == "auto" else problem.learnt.weight
    return _with_groups(
        problem, _groups(problem, pilot), given if search is None else search.weight
    )


def with_strength(
    problem: Problem, x: Array, trial: Trial | None, report: Report
) -> tuple[Problem, WeightSearch | None]:
    """``problem`` with the strength of its denoiser settled."""
    prior = problem.learnt
    assert isinstance(prior, Denoiser)
    if trial is None:
        return replace(problem, learnt=replace(prior, strength=_USUAL_STRENGTH)), None
    start = quick_fit(trial.training, x)

    def fit(strength: float, _: Array) -> Array:
        noisier = replace(prior, strength=strength * max(trial.factor, 1 / trial.factor))
        training = replace(trial.training, learnt=noisier)
        return PlugAndPlay(training, start).descend(_DENOISER_STEPS, 0.0)

    search = walk(fit, trial.judge, _USUAL_STRENGTH, x, report, _STRENGTH_RATIO)[0]
    return replace(problem, learnt=replace(prior, strength=search.weight)), search
