"""What may have left a misfit, with the likeliest cause first.

Each cause comes with the argument that mends it, in brackets. It is named only if the same call
would accept that argument. The causes that the score test or the counts point to come first.
"""

from collections.abc import Collection, Iterable

from ..._core.arrays import Array
from ..._problem.model import options
from ..._problem.model.background import Level
from ..._problem.model.parameters import Parameter
from ..._problem.model.problem import Problem
from ..calibration.scores import significant_scores
from ..instrument import Cause, Instrument
from .patterns import BLUR, GAPS, has_gaps_of_zeros, looks_blurred

#: More causes than this would hide the first.
_MOST_CAUSES = 4
#: A score that explains this share of the cost outranks what the counts betray.
_EXPLAINS_MOST = 0.5


def _cause_of(parameter: Parameter) -> Cause:
    if isinstance(parameter, Level):
        return Cause(parameter.fault, options.LEVEL, options.LEVEL)
    return Cause(parameter.fault, f'refine="{parameter.name}"', "refine")


def accepts(features: Collection[str], feature: str) -> bool:
    """Whether a call with these ``features`` could take one more."""
    return not options.refusal({*features, feature})


def _suggested(problem: Problem, x: Array, candidates: list[Parameter]) -> list[Parameter]:
    """The suspects that the residual or the counts point to."""
    if not candidates:
        return []
    scores = significant_scores(problem, x, candidates)
    betrayed = [candidate for candidate in candidates if candidate.shows_in_the_counts(problem)]
    if betrayed and scores and scores[0].gain > _EXPLAINS_MOST * problem.likelihood.cost(x):
        betrayed = []
    names = dict.fromkeys(p.key for p in (*betrayed, *(score.parameter for score in scores)))
    return [next(candidate for candidate in candidates if candidate.key == name) for name in names]


def _of_the_call(
    problem: Problem, instrument: Instrument, features: Collection[str], is_gross: bool
) -> Iterable[Cause]:
    """What no test can point to, with what the user has chosen first."""
    domain, blocks = problem.wave_domain, problem.likelihood.operator
    if domain.constraint in ("real", "nonnegative"):
        yield Cause("the counts come from an x that is complex, against the constraint")
    elif not domain.is_complex:
        yield Cause("the counts come from an x that is complex", options.COMPLEX, options.COMPLEX)
    if problem.terms and problem.automatic is None:
        yield Cause("the penalty is too strong")
    elif problem.terms and not is_gross:
        yield Cause("the penalty smooths away some detail, as the best weight may")
    if "magnitude" in features:
        yield Cause("the magnitude is not as given")
    yield from instrument.causes(problem, is_gross)
    detector = Cause(
        "the values are not photons, but have a gain or read noise", "detector=", "detector"
    )
    minimum = Cause("the run is in a local minimum", "nstarts=4", "nstarts")
    yield from (
        (detector, minimum) if problem.likelihood.summary.fractional else (minimum, detector)
    )
    if blocks.fourier and is_gross:
        yield Cause("the frames are centred otherwise", "fftshift=")


def causes_of_misfit(
    problem: Problem,
    x: Array,
    instrument: Instrument,
    features: Collection[str],
    candidates: Iterable[Parameter] = (),
    is_gross: bool = True,
) -> str:
    """What may have left a misfit. ``candidates`` are the parameters that were not free.

    A mistake in the geometry is named only if the misfit ``is_gross``, as it then would be.
    """
    allowed = [
        candidate for candidate in candidates if accepts(features, _cause_of(candidate).feature)
    ]
    suggested = [_cause_of(candidate) for candidate in _suggested(problem, x, allowed)]
    # Zeros mislead every score. A blur is mimicked by more than it mimics.
    if is_gross and has_gaps_of_zeros(problem.likelihood):
        suggested.insert(0, GAPS)
    elif is_gross and accepts(features, BLUR.feature) and looks_blurred(problem.likelihood, x):
        suggested.insert(1, BLUR)
    general = [
        c
        for c in _of_the_call(problem, instrument, features, is_gross)
        if accepts(features, c.feature)
    ]
    if not suggested:
        return f"Suspect that {_either(general[:_MOST_CAUSES])}."
    others = [*suggested[1:2], *general][: _MOST_CAUSES - 1]
    return f"The residual suggests that {suggested[0]}. Else suspect that {_either(others)}."


def causes_of_overfit(
    problem: Problem, features: Collection[str], candidates: Iterable[Parameter]
) -> str:
    """What may have let x fit the noise."""
    settings = [s for s in candidates if not s.in_the_mean and accepts(features, "refine")]
    # The flux comes last, unless the counts betray it: they would if it were off.
    settings.sort(key=lambda s: (not s.shows_in_the_counts(problem), s.name == "brightness"))
    causes = [_cause_of(setting) for setting in settings]
    if problem.terms and problem.automatic is None:
        causes.insert(0, Cause("the weight is too small"))
    causes[_MOST_CAUSES - 1 :] = [
        Cause(
            "the values are not photons, or were smoothed",
            "detector=" * accepts(features, "detector"),
        )
    ]
    return f"Suspect that {_either(causes)}."


def _either(causes: Iterable[Cause]) -> str:
    return ", or that ".join(map(str, causes))
