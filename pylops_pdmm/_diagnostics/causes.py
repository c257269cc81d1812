"""What may have left a misfit, with the likeliest cause first.

Each unknown that the run has not refined is asked how much of the misfit it could explain. To
second order that is its squared gradient over its curvature, as in Rao's score test, and one sweep
gives it for them all. x has absorbed a part of any fault, so the score is a lower bound. Some
faults it absorbs nearly whole, but those show in the counts themselves.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .._backend.arrays import Array
from .._kernels.vectors import inner
from .._model.problem import Problem
from .._model.unknowns import Layout, Unknown

#: A cause is likely if it explains this many times what chance would, and this share of the cost.
_ABOVE_CHANCE, _LEAST_SHARE = 5, 0.002


def _with_remedy(unknown: Unknown) -> str:
    return f'{unknown.fault} (refine="{unknown.name}")'


def unrefined(problem: Problem, suspects: Iterable[Unknown]) -> list[Unknown]:
    """Those of ``suspects`` that this call could have refined, and has not."""
    names = {unknown.name for unknown in problem.unknowns}
    return [u for u in suspects if u.fault and u.name not in names and not u.objection(problem)]


def likeliest(problem: Problem, x: Array, suspects: list[Unknown]) -> Unknown | None:
    """The suspect that explains the most of the misfit, if any explains much."""
    if betrayed := [unknown for unknown in suspects if unknown.shows_in_the_counts(problem)]:
        return betrayed[0]
    trial = replace(problem, unknowns=())
    for unknown in suspects:
        # One that is made of several settings is rich enough to mimic any of the others.
        trial = trial.joined(unknown) if len(unknown.learns) == 1 else trial
    if not trial.unknowns:
        return None
    layout = Layout(trial)
    vector = layout.pack(x)
    loss, gradient = layout.evaluate(vector)
    scores = {}
    for unknown, part in layout.parts:
        curvature = np.ravel(unknown.curvature(trial.measurements, x, vector[part]))
        chance = loss * gradient[part].size / problem.measurements.summary.used
        score = inner(gradient[part], gradient[part] / curvature)
        scores[unknown.name] = score * (score > max(_ABOVE_CHANCE * chance, _LEAST_SHARE * loss))
    best = max(scores, key=scores.__getitem__)
    return next(u for u in suspects if u.name == best) if scores[best] else None


def causes_of_misfit(problem: Problem, x: Array, suspects: Iterable[Unknown] = ()) -> str:
    """What may have left a misfit far above the noise, with remedies that this call can take."""
    suspects = unrefined(problem, suspects)
    first = likeliest(problem, x, suspects)
    opening = "" if first is None else f"The residual suggests that {_with_remedy(first)}. "
    if others := [f'"{unknown.name}"' for unknown in suspects if unknown is not first]:
        opening += f"refine= can {'also ' * bool(first)}find {', '.join(others)}. "
    domain, blocks, causes = problem.domain, problem.measurements.parts[0].blocks, []
    if domain.constraint in ("real", "nonnegative"):
        causes.append("an x that is complex, against the constraint")
    elif not domain.is_complex:
        causes.append('an x that is complex, although Op is real (constraint="complex")')
    if problem.penalties:
        causes.append("a penalty that is too strong")
    causes += blocks.suspects
    if blocks.fourier:
        causes.append("the FFT convention (fftshift=)")
    if domain.magnitude is not None:
        causes.append("the magnitude")
    if problem.background is None:
        causes.append('the background (background="auto")')
    return (
        f"{opening}{'Else suspect' if opening else 'Suspect'} {', '.join(causes)}, or the "
        "detector's gain and read noise (detector=)."
    )


def causes_of_overfit(problem: Problem, suspects: Iterable[Unknown]) -> str:
    """What may have let x fit the noise."""
    # The flux comes last, unless the counts betray it: they would if it were off.
    suspects = sorted(
        unrefined(problem, suspects),
        key=lambda u: (not u.shows_in_the_counts(problem), u.name == "brightness"),
    )
    causes = [_with_remedy(unknown) for unknown in suspects]
    causes += ["the weight is too small"] * bool(problem.penalties and problem.automatic is None)
    causes.append("the values are not photons, or were smoothed (detector=)")
    return f"Suspect that {', or that '.join(causes)}."
