"""The searches that stages make: over one number, over a few, and over several starts.

Each evaluation is a short solve, so the searches are frugal, and none needs a derivative.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.optimize

from ..._core.arrays import Array

#: Takes a line for the log.
Report: TypeAlias = Callable[[str], Any]

#: A walk gives up this many steps from where it began.
_LONGEST_WALK = 14
#: Costs that differ by less than this share are equal.
_TIE = 1e-9
#: Short solves that end at one minimum agree in their cost to this share of it.
_SAME_MINIMUM = 2e-3
#: A start is far above another at this multiple of its cost.
_FAR_ABOVE = 4


class WeightSearch(NamedTuple):
    """The weight that :func:`select_weight` chose, and the curve that it searched.

    Attributes
    ----------
    weight : float
        The choice: the lowest point of a parabola through the best three scores.
    weights : numpy.ndarray
        The weights that were tried, in rising order.
    scores : numpy.ndarray
        The cost of the held-out counts at each. Lower is better.
    """

    weight: float
    weights: Array
    scores: Array


def walk_downhill(
    cost: Callable[[int], float], is_flat: Callable[[], bool] = bool
) -> tuple[float, dict[int, float]]:
    """Go from zero in whole steps until the ``cost`` rises, and fit a parabola about the lowest.

    A walk downwards goes on for as long as ``is_flat()`` says that the last cost tells nothing.
    Returns the parabola's lowest point, and the cost at each step that was tried.
    """
    costs, best = {0: cost(0)}, 0

    def goes_on(step: int) -> bool:
        nonlocal best
        costs[step] = cost(step)
        if costs[step] >= costs[best] * (1 - _TIE):
            return step < 0 and is_flat()
        best = step
        return True

    direction = 1 if goes_on(1) else -1
    step = best + direction
    while abs(step) <= _LONGEST_WALK and goes_on(step):
        step += direction
    below, above = (costs.get(best + side, -math.inf) - costs[best] for side in (-1, 1))
    offset = 0.5 * (below - above) / (below + above) if min(below, above) > 0 else 0.0
    return best + offset, dict(sorted(costs.items()))


def lowest_on_a_line(cost: Callable[[float], float], grid: Array, accuracy: float) -> float:
    """The lowest point of a rising ``grid``, improved between its neighbours by Brent's method."""
    cost = functools.cache(cost)
    index = int(np.argmin([cost(point) for point in grid.tolist()]))
    best, bounds = float(grid[index]), grid[np.clip([index - 1, index + 1], 0, len(grid) - 1)]
    if np.ptp(bounds) <= 2 * accuracy:
        return best
    options = {"xatol": accuracy}
    found = scipy.optimize.minimize_scalar(cost, bounds=bounds, method="bounded", options=options)
    return float(found.x) if found.fun < cost(best) else best


def lowest_nearby(
    cost: Callable[[Array], float], start: Array, step: float, accuracy: float
) -> Array:
    """A minimum over a few numbers of like scale, by Nelder and Mead's simplex."""
    simplex = start + step * np.eye(len(start) + 1, len(start), -1)
    options = {"initial_simplex": simplex, "xatol": accuracy, "fatol": np.inf}
    return scipy.optimize.minimize(cost, start, method="Nelder-Mead", options=options).x


class Start(NamedTuple):
    """A candidate, after a short descent. Those that are independent differ in name."""

    name: str
    x: Array
    cost: float
    #: Whether it explains the counts, so that no better one need be sought.
    fits: bool
    #: Whether a shallow local minimum would fit as well, so that another start must confirm it.
    is_in_doubt: bool = False
    #: Whether it comes from a global search, so that its failure speaks for the best so far.
    is_global: bool = False


def best_start(starts: Iterable[Start], confirmations: int, report: Report) -> Array | None:
    """The lowest of the ``starts``, which are made one by one.

    The search ends once one fits, or once the best minimum has so many ``confirmations``, as it
    gets on data whose noise is not Poisson. It also ends once as many global searches have stayed
    far above that minimum.
    """
    best, lowest, agreeing, far_above = None, math.inf, set[str](), 0
    for start in starts:
        report(f"Start from {start.name}: cost {start.cost:.8g}{', which fits' * start.fits}")
        if is_same_minimum(start.cost, lowest):
            agreeing.add(start.name)
        elif start.cost < lowest:
            agreeing, far_above = {start.name}, 0
        far_above += start.is_global and start.cost > _FAR_ABOVE * lowest
        if start.cost < lowest:
            best, lowest = start.x, start.cost
        if start.fits and start.is_in_doubt:
            confirmations = 2
        if (start.fits and not start.is_in_doubt) or max(len(agreeing), far_above) >= confirmations:
            break
    return best


def is_same_minimum(cost: Any, other: Any) -> Any:
    """Whether two costs are those of one minimum, or of its shifted or conjugate twins."""
    return abs(cost - other) <= _SAME_MINIMUM * np.minimum(cost, other)
