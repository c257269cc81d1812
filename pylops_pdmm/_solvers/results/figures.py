"""The figures of ``pylops_pdmm.plotting``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..run.search import WeightSearch
from .drawing import View, axes_or_new, draw_magnitude, draw_phase
from .result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _view(x: Result | ArrayLike, illumination: ArrayLike | None) -> View:
    view = x._view() if isinstance(x, Result) else View(x)
    return view if illumination is None else view._replace(illumination=illumination)


def magnitude(
    x: Result | ArrayLike,
    ax: Axes | None = None,
    *,
    illumination: ArrayLike | None = None,
    **style: Any,
) -> Axes:
    """Draw ``abs(x)``, as an image or a curve.

    Parameters
    ----------
    x : Result or array_like
        With one or two axes. Of a result with slices, their projection is drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    illumination : array_like, optional
        Crop to the well-lit pixels and fade the others. A :class:`.BlindResult` brings its own.
    **style
        Passed to ``imshow``.
    """
    return draw_magnitude(_view(x, illumination), ax, **style)


def phase(
    x: Result | ArrayLike,
    ax: Axes | None = None,
    *,
    illumination: ArrayLike | None = None,
    unwrap: bool = False,
    **style: Any,
) -> Axes:
    """Draw the phase of x: wrapped, in a cyclic colour map, or unwrapped, in grey.

    Parameters
    ----------
    x, ax, illumination, **style
        As in :func:`magnitude`.
    unwrap : bool, optional
        Take out the jumps by a whole turn, and fit the scale to the phase.
    """
    return draw_phase(_view(x, illumination), ax, unwrap, **style)


def convergence(results: Result | Mapping[str, Result], ax: Axes | None = None) -> Axes:
    """Draw the cost, above the lowest that any of the runs reached, against the iteration.

    Parameters
    ----------
    results : Result or dict of Result
        One run, or several on the same problem by name.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    ax, named = axes_or_new(ax), results if isinstance(results, Mapping) else {"": results}
    lowest = min(result.cost.min() for result in named.values())
    for name, result in named.items():
        excess = result.cost - lowest
        ax.plot(np.where(excess > 0, excess, np.nan), label=name)
    if any(result.cost.max() > lowest for result in named.values()):
        ax.set_yscale("log")
    ax.set(xlabel="iteration", ylabel="cost above the lowest")
    ax.locator_params(axis="x", integer=True)
    if isinstance(results, Mapping):
        ax.legend()
    return ax


def weight_curve(search: WeightSearch | Result, ax: Axes | None = None) -> Axes:
    """Draw the held-out cost against the weight, and mark the choice.

    Parameters
    ----------
    search : WeightSearch or Result
        From :func:`.select_weight`, or from a run whose weight was ``"auto"``.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    curve = search.search if isinstance(search, Result) else search
    if curve is None:
        raise ValueError('This result has no curve to draw: its weight was not "auto".')
    ax = axes_or_new(ax)
    ax.semilogx(curve.weights, curve.scores - curve.scores.min(), "o-")
    ax.axvline(curve.weight, color="C1", linestyle="--", label=f"chosen: {curve.weight:.3g}")
    ax.set(xlabel="weight", ylabel="held-out cost above the lowest")
    ax.set_xticks(curve.weights, [f"{weight:.3g}" for weight in curve.weights])
    ax.minorticks_off()
    ax.legend()
    return ax
