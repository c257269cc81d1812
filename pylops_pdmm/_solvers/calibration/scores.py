"""What freeing a parameter would gain, asked of the gradient: Rao's score test.

At the present estimate, let g be half the gradient in a parameter and F its curvature. To second
order, freeing it lowers the cost by ``g' F^-1 g``. If nothing is wrong, that is about half a
measurement's deviance for each of its numbers, since each fits a little noise. One sweep gives the
gradients of all candidates. x has absorbed a part of any fault, so a score is a lower bound.

``refine="auto"`` takes what this test finds, and a result's message names it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, total
from ..._engine.data.batches import Batch
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.kernels.likelihood import expected_counts
from ..._engine.kernels.vectors import inner
from ..._engine.machine.totals import Totals
from ..._problem.model.background import Level, Pattern, summed_over_frames
from ..._problem.model.parameters import Layout, Parameter
from ..._problem.model.problem import Problem

#: A fault is significant if freeing it gains this many times what chance would, and this share of
#: the cost: a smaller gain is not worth slower steps.
_ABOVE_CHANCE, _WORTHWHILE = 3, 0.002
#: Stray light is sought at about this share of the mean count. Far below it, the likelihood is
#: not near a parabola.
_STRAY_SHARE = 0.01


class Score(NamedTuple):
    """The fall in cost that freeing a parameter promises, and that over what chance would give."""

    parameter: Parameter
    gain: float
    ratio: float


def significant_scores(problem: Problem, x: Array, candidates: Sequence[Parameter]) -> list[Score]:
    """Those of the ``candidates`` that would explain part of the misfit, the likeliest first.

    A rich parameter can mimic a plain one, as a changing probe mimics flicker. So they are ranked
    by their gain for each number.
    """
    scores, loss = all_scores(problem, x, candidates)
    passed = [s for s in scores if s.ratio > _ABOVE_CHANCE and is_worthwhile(s, loss)]
    return sorted(passed, key=lambda score: -score.ratio)


def is_worthwhile(score: Score, loss: float) -> bool:
    """Whether its gain is worth having where the cost is ``loss``."""
    return score.gain > _WORTHWHILE * loss


def all_scores(
    problem: Problem, x: Array, candidates: Sequence[Parameter]
) -> tuple[list[Score], float]:
    """Those of the ``candidates`` that gain at all, and the cost without the penalty."""
    model, settings = problem.likelihood, [p for p in candidates if not p.in_the_mean]
    for parameter in settings:
        model = parameter.installed(model)
    layout = Layout(replace(problem.unpenalised(), likelihood=model), settings)
    vector = layout.pack(x)
    loss, gradient = layout.evaluate(vector)
    found = []
    for (parameter, part), curvature in zip(layout.parts, layout.curvatures(vector), strict=True):
        own = gradient[part]
        found.append((parameter, inner(own, own / curvature), int(np.count_nonzero(own))))
    if backgrounds := [p for p in candidates if isinstance(p, Level)]:
        found += _stray_light(problem.likelihood, x, backgrounds)
    by_chance = loss / model.summary.used
    scores = [
        Score(p, gain, gain / (by_chance * numbers)) for p, gain, numbers in found if gain > 0
    ]
    return scores, loss


def _stray_light(
    model: BatchedLikelihood, x: Array, backgrounds: list[Level]
) -> list[tuple[Parameter, float, int]]:
    """The gain of more background, and its numbers. Its coordinates have no gradient at zero."""
    offset = _STRAY_SHARE * model.summary.mean
    by_pixel = any(isinstance(background, Pattern) for background in backgrounds)

    def kernel(field: Array, batch: Batch) -> Totals:
        data = batch.read()
        mean = expected_counts(field, data, model.floor)
        weights = data.clear(1 / (mean + offset))
        excess = (data.counts - mean) * weights
        if not by_pixel:
            return Totals(excess=total(excess), information=total(weights))
        information = summed_over_frames(weights, batch, "information")
        return summed_over_frames(excess, batch, "excess") + information

    totals, frame = model.total(x, kernel), model.counts.values.shape[1:]
    excess, information = (
        totals.assembled(name, frame) if by_pixel else np.array([totals[name]])
        for name in ("excess", "information")
    )
    level = max(total(excess), 0.0) ** 2 / (2 * total(information))
    pattern = total(np.maximum(excess, 0) ** 2 / (2 * information + (information == 0)))
    return [
        (background, pattern, excess.size)
        if isinstance(background, Pattern)
        else (background, level, 1)
        for background in backgrounds
    ]
