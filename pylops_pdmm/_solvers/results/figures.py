"""The figures of ``pylops_pdmm.plotting``."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.ndimage
from numpy.typing import ArrayLike

from ..._core.arrays import Array
from ..._engine.machine import checks
from ..diagnostics.errors import remove_phase_ramp
from ..run.search import WeightSearch
from .result import BlindResult, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Pixels are cropped, or fade out, below this share of the typical illumination.
_LIT = 0.2
#: A scale bar is at most this share of the width.
_BAR = 0.3
_SLICES_IN_A_ROW = 6


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _picture(x: Result | ArrayLike, illumination: ArrayLike | None) -> tuple[Array, Array]:
    """The values to draw, and how opaque each is."""
    if isinstance(x, Result):
        illumination = getattr(x, "illumination", None) if illumination is None else illumination
        x = x.x.reshape(-1, *x.illumination.shape).prod(0) if isinstance(x, BlindResult) else x.x
    values = checks.finite(x, "x")
    if illumination is not None:
        light = checks.finite(illumination, "illumination", real=True).astype(float)
        if not checks.same_order(light.shape, values.shape) or light.max() <= 0:
            raise ValueError(f"illumination must be positive somewhere, and shaped {values.shape}.")
        values = values.reshape(light.shape)
    if values.ndim not in (1, 2):
        raise ValueError(f"x must have one or two axes, got shape {values.shape}. Pass a slice.")
    if illumination is None:
        return values, np.ones(values.shape)
    typical = (light**2).sum() / light.sum()
    return values, np.clip(light / (_LIT * typical), 0, 1)


def _scale_bar(ax: Axes, pixel_size: Any) -> None:
    """A round length of about a fifth of the picture's width."""
    from matplotlib.ticker import EngFormatter
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    height, width = np.broadcast_to(pixel_size, 2)
    most = _BAR * abs(np.diff(ax.get_xlim())[0]) * width
    decade = 10 ** np.floor(np.log10(most))
    length = max(factor * decade for factor in (1, 2, 5) if factor * decade <= most)
    label = f"{length * 1e10:g} \u00c5" if 1e-11 < length < 0.9e-9 else EngFormatter("m")(length)
    thickness = 0.01 * abs(np.diff(ax.get_ylim())[0])
    bar = AnchoredSizeBar(
        ax.transData, length / width, label, "lower right", 0.3, 0.4, 3, size_vertical=thickness
    )
    bar.patch.set(alpha=0.8, linewidth=0)
    ax.add_artist(bar)
    ax.set_aspect(height / width)


def _draw(
    ax: Axes | None, values: Array, alpha: Array, label: str, pixel_size: Any, **style: Any
) -> Axes:
    ax = _axes(ax)
    if values.ndim == 1:
        ax.plot(np.where(alpha == 1, values, np.nan))
        ax.set(xlabel="element", ylabel=label)
        return ax
    picture = ax.imshow(values, alpha=None if alpha.min() == 1 else alpha, **style)
    rows, columns = np.nonzero(alpha == 1)
    ax.set(xlabel="column", xlim=(columns.min() - 0.5, columns.max() + 0.5))
    ax.set(ylabel="row", ylim=(rows.max() + 0.5, rows.min() - 0.5))
    ax.figure.colorbar(picture, cax=ax.inset_axes((1.03, 0, 0.05, 1)), label=label)
    if pixel_size is not None:
        _scale_bar(ax, pixel_size)
    return ax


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
    values, alpha = _picture(x, illumination)
    size = np.abs(values)
    low, high = np.percentile(size[alpha == 1], [0.1, 99.9])
    limits = {} if "norm" in style else {"vmin": low, "vmax": high}
    return _draw(
        ax,
        size,
        alpha,
        "magnitude",
        getattr(x, "pixel_size", None),
        **{"cmap": "gray", **limits, **style},
    )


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
    values, alpha = _picture(x, illumination)
    angles, limits = np.angle(values), (-np.pi, np.pi)
    if unwrap:
        # Each slice wraps far less than their product, whose steps may be too steep to follow.
        slices = x.x.reshape(-1, *values.shape) if isinstance(x, BlindResult) else values[None]
        angles = np.sum([_unwrapped(np.angle(image), alpha == 1) for image in slices], axis=0)
        limits = tuple(np.percentile(angles[alpha == 1], [0.1, 99.9]))
    scale = {} if "norm" in style else {"vmin": limits[0], "vmax": limits[1]}
    style = {
        "cmap": "gray" if unwrap else "twilight",
        "interpolation_stage": "rgba",
        **scale,
        **style,
    }
    return _draw(ax, angles, alpha, "phase (rad)", getattr(x, "pixel_size", None), **style)


def _unwrapped(angles: Array, lit: Array) -> Array:
    """By Herraez and others' method, with as many pixels as can be left as they were."""
    if not any(
        (abs(np.diff(np.where(lit, angles, np.nan), axis=a)) > np.pi).any() for a in range(lit.ndim)
    ):
        return angles
    from skimage.restoration import unwrap_phase

    if angles.ndim == 1 or min(angles.shape) == 1:
        whole = np.unwrap(angles.ravel()).reshape(angles.shape)
    else:
        whole = np.ma.getdata(unwrap_phase(np.ma.array(angles, mask=~lit), rng=0))
    turns = np.round((whole - angles) / (2 * np.pi))
    nearest = scipy.ndimage.distance_transform_edt(
        ~lit, return_distances=False, return_indices=True
    )
    return angles + 2 * np.pi * (turns - np.round(np.median(turns[lit])))[*nearest]


def convergence(results: Result | Mapping[str, Result], ax: Axes | None = None) -> Axes:
    """Draw the cost, above the lowest that any of the runs reached, against the iteration.

    Parameters
    ----------
    results : Result or dict of Result
        One run, or several on the same problem by name.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    """
    ax, named = _axes(ax), results if isinstance(results, Mapping) else {"": results}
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


def scan(result: BlindResult, figure: Figure | None = None) -> dict[str, Axes]:
    """Draw a blind result: phase, magnitude, the probe's modes, and the moves of the positions.

    The object is cropped to where it was lit, and its arbitrary phase ramp is taken out. The phase
    is unwrapped. Slices are drawn in projection, and then each one's phase. If the
    result has a ``pixel_size``, each picture has a scale bar.

    Parameters
    ----------
    result : BlindResult
        From :func:`.blind_pdmm`.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw in.

    Returns
    -------
    dict of matplotlib.axes.Axes
        ``"phase"``, ``"magnitude"``, ``"positions"``, and ``"mode 1"``, ``"slice 1"`` and so on.
    """
    if not isinstance(result, BlindResult):
        raise TypeError(f"result must come from blind_pdmm, got {type(result).__name__}.")
    slices = result.x.reshape(-1, *result.illumination.shape)
    rows = math.ceil(len(slices) / _SLICES_IN_A_ROW) * (len(slices) > 1)
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(12, 8.2 + 2.4 * rows), layout="constrained")
    modes, light = result.probe.reshape(-1, *result.probe.shape[-2:]), result.illumination
    heights = (5, 2.4 * rows, 3) if rows else (5, 3)
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[-1])
    names = [f"mode {number + 1}" for number in range(len(modes))]
    axes = dict(zip(("phase", "magnitude"), above.subplots(1, 2), strict=True))
    axes |= dict(zip([*names, "positions"], below.subplots(1, len(modes) + 1), strict=True))
    lit = _picture(result, None)[1] == 1
    flat = replace(result, x=np.array([remove_phase_ramp(image, light * lit) for image in slices]))
    phase(flat, axes["phase"], unwrap=True).set_title("Phase")
    magnitude(result, axes["magnitude"]).set_title("Magnitude")
    if rows:
        axes["phase"].set_title("Projected phase")
        axes |= _draw_slices(flat, lit, figure.add_subfigure(grid[1]), rows)
    for name, mode in zip(names, modes, strict=True):
        share = np.linalg.norm(mode) ** 2 / np.linalg.norm(modes) ** 2
        magnitude(mode, axes[name], cmap="magma").set_title(f"{name.capitalize()}: {share:.1%}")
        if result.pixel_size is not None:
            _scale_bar(axes[name], result.pixel_size)
    _draw_moves(result.positions - result.moves, result.moves, axes["positions"])
    return axes


def _draw_slices(result: BlindResult, lit: Array, figure: Any, rows: int) -> dict[str, Axes]:
    """Their phases, on one scale."""
    flat, axes = result.x, {}
    low, high = np.percentile(
        [_unwrapped(np.angle(image), lit)[lit] for image in flat], [0.1, 99.9]
    )
    for number, image in enumerate(flat, 1):
        ax = figure.add_subplot(rows, math.ceil(len(flat) / rows), number)
        phase(replace(result, x=image), ax, unwrap=True, vmin=low, vmax=high)
        ax.set(title=f"Slice {number}", xticks=[], yticks=[], xlabel="", ylabel="")
        if number < len(flat):
            ax.images[0].colorbar.remove()
        axes[f"slice {number}"] = ax
    return axes


def _draw_moves(start: Array, moves: Array, ax: Axes) -> None:
    size = float(np.sqrt(np.mean(np.sum(moves**2, axis=1))))
    ax.plot(start[:, 1], start[:, 0], ".", markersize=2, color="0.5")
    title = "Positions, not refined"
    if size > 0:
        # A typical arrow is as long as the step of the scan.
        factor = max(round(np.ptp(start, axis=0).max() / np.sqrt(len(start)) / size), 1)
        ax.quiver(
            *start.T[::-1],
            *moves.T[::-1],
            angles="xy",
            scale_units="xy",
            scale=1 / factor,
            color="C3",
        )
        title = f"Moves: {size:.2g} pixels RMS" + (
            f"\nenlarged {factor} times" if factor > 1 else ""
        )
    ax.set(xlabel="column", ylabel="row", aspect="equal")
    ax.set_title(title, fontsize="medium")
    ax.invert_yaxis()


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
    ax = _axes(ax)
    ax.semilogx(curve.weights, curve.scores - curve.scores.min(), "o-")
    ax.axvline(curve.weight, color="C1", linestyle="--", label=f"chosen: {curve.weight:.3g}")
    ax.set(xlabel="weight", ylabel="held-out cost above the lowest")
    ax.set_xticks(curve.weights, [f"{weight:.3g}" for weight in curve.weights])
    ax.minorticks_off()
    ax.legend()
    return ax
