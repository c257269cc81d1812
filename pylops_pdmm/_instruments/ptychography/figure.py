"""The figure of a scan: its object, its probe and its positions."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.arrays import Array
from ..._solvers.diagnostics.errors import remove_phase_ramp
from ..._solvers.results.drawing import (
    View,
    draw_magnitude,
    draw_phase,
    scale_bar,
    unwrapped,
    values_and_opacity,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SLICES_IN_A_ROW = 6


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


def draw_scan(
    view: View, probe: Array, positions: Array, moves: Array, figure: Figure | None
) -> dict[str, Axes]:
    """See `plotting.scan`."""
    slices, light = view.layers, view.illumination
    assert slices is not None
    rows = math.ceil(len(slices) / _SLICES_IN_A_ROW) * (len(slices) > 1)
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(12, 8.2 + 2.4 * rows), layout="constrained")
    modes = probe.reshape(-1, *probe.shape[-2:])
    heights = (5, 2.4 * rows, 3) if rows else (5, 3)
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[-1])
    names = [f"mode {number + 1}" for number in range(len(modes))]
    axes = dict(zip(("phase", "magnitude"), above.subplots(1, 2), strict=True))
    axes |= dict(zip([*names, "positions"], below.subplots(1, len(modes) + 1), strict=True))
    lit = values_and_opacity(view)[1] == 1
    layers = np.array([remove_phase_ramp(image, light * lit) for image in slices])
    flat = view._replace(x=layers.prod(axis=0), layers=layers)
    draw_phase(flat, axes["phase"], unwrap=True).set_title("Phase")
    draw_magnitude(view, axes["magnitude"]).set_title("Magnitude")
    if rows:
        axes["phase"].set_title("Projected phase")
        axes |= _draw_slices(flat, lit, figure.add_subfigure(grid[1]), rows)
    for name, mode in zip(names, modes, strict=True):
        share = np.linalg.norm(mode) ** 2 / np.linalg.norm(modes) ** 2
        draw_magnitude(View(mode), axes[name], cmap="magma").set_title(
            f"{name.capitalize()}: {share:.1%}"
        )
        if view.pixel_size is not None:
            scale_bar(axes[name], view.pixel_size)
    _draw_moves(positions - moves, moves, axes["positions"])
    return axes


def _draw_slices(view: View, lit: Array, figure: Any, rows: int) -> dict[str, Axes]:
    """Their phases, on one scale."""
    flat, axes = np.asarray(view.layers), {}
    low, high = np.percentile([unwrapped(np.angle(image), lit)[lit] for image in flat], [0.1, 99.9])
    for number, image in enumerate(flat, 1):
        ax = figure.add_subplot(rows, math.ceil(len(flat) / rows), number)
        draw_phase(view._replace(x=image, layers=None), ax, unwrap=True, vmin=low, vmax=high)
        ax.set(title=f"Slice {number}", xticks=[], yticks=[], xlabel="", ylabel="")
        if number < len(flat):
            ax.images[0].colorbar.remove()
        axes[f"slice {number}"] = ax
    return axes
