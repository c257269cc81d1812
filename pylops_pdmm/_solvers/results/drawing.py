"""Pictures of arrays, for the figures of results."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.ndimage

from ..._core.arrays import Array
from ..._engine.machine import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Pixels are cropped, or fade out, below this share of the typical illumination.
_LIT = 0.2

#: A scale bar is at most this share of the width.
_BAR = 0.3


class View(NamedTuple):
    """What is to be drawn."""

    x: Any
    illumination: Any = None
    pixel_size: Any = None
    #: The slices whose product is x, if it has any.
    layers: Array | None = None


def values_and_opacity(view: View) -> tuple[Array, Array]:
    """The values to draw, and how opaque each is."""
    values = checks.finite(view.x, "x")
    if view.illumination is not None:
        light = checks.finite(view.illumination, "illumination", real=True).astype(float)
        if not checks.same_order(light.shape, values.shape) or light.max() <= 0:
            raise ValueError(f"illumination must be positive somewhere, and shaped {values.shape}.")
        values = values.reshape(light.shape)
    if values.ndim not in (1, 2):
        raise ValueError(f"x must have one or two axes, got shape {values.shape}. Pass a slice.")
    if view.illumination is None:
        return values, np.ones(values.shape)
    typical = (light**2).sum() / light.sum()
    return values, np.clip(light / (_LIT * typical), 0, 1)


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def scale_bar(ax: Axes, pixel_size: Any) -> None:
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
    ax = axes_or_new(ax)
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
        scale_bar(ax, pixel_size)
    return ax


def unwrapped(angles: Array, lit: Array) -> Array:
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


def draw_magnitude(view: View, ax: Axes | None, **style: Any) -> Axes:
    """See `plotting.magnitude`."""
    values, alpha = values_and_opacity(view)
    size = np.abs(values)
    low, high = np.percentile(size[alpha == 1], [0.1, 99.9])
    limits = {} if "norm" in style else {"vmin": low, "vmax": high}
    return _draw(
        ax,
        size,
        alpha,
        "magnitude",
        view.pixel_size,
        **{"cmap": "gray", **limits, **style},
    )


def draw_phase(view: View, ax: Axes | None, unwrap: bool = False, **style: Any) -> Axes:
    """See `plotting.phase`."""
    values, alpha = values_and_opacity(view)
    angles, limits = np.angle(values), (-np.pi, np.pi)
    if unwrap:
        # Each slice wraps far less than their product, whose steps may be too steep to follow.
        slices = values[None] if view.layers is None else view.layers
        angles = np.sum([unwrapped(np.angle(image), alpha == 1) for image in slices], axis=0)
        limits = tuple(np.percentile(angles[alpha == 1], [0.1, 99.9]))
    scale = {} if "norm" in style else {"vmin": limits[0], "vmax": limits[1]}
    style = {
        "cmap": "gray" if unwrap else "twilight",
        "interpolation_stage": "rgba",
        **scale,
        **style,
    }
    return _draw(ax, angles, alpha, "phase (rad)", view.pixel_size, **style)
