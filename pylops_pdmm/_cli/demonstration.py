"""The paper's Cameraman from photon counts, as a picture."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import pylops_pdmm as pp


def demonstrate(output: Path) -> None:
    """Solve, and save the picture."""
    if not output.parent.is_dir():
        raise ValueError(f"--output: there is no folder {output.parent}")
    Op, y, truth, background = pp.datasets.masked_dft()
    print(f"Cameraman, 128 x 128, from {len(y)} masks at one photon a measurement", flush=True)
    images = {}
    for name, reg in (("The paper's penalty", pp.TV(8.0)), ("Similar patches", pp.NonLocal())):
        began = time.perf_counter()
        result = pp.pdmm(Op, y, background=background, reg=reg, progress=True)
        seconds, error = time.perf_counter() - began, pp.nrmse(result.x, truth)
        print(f"{name}: NRMSE {100 * error:.2f} % in {seconds:.2f} s; {result.message}")
        images[f"{name}\nerror {error:.1%}"] = abs(result.x)
    _picture(y, images | {"The truth, which\nthe solver never sees": truth}).savefig(
        output, dpi=100
    )
    print(f"Wrote {output}")


def _picture(y: NDArray[Any], images: dict[str, NDArray[Any]]) -> Figure:
    """What the camera counted, and the ``images`` under their titles."""
    figure = Figure(figsize=(10.5, 3.7))
    figure.subplots_adjust(left=0.01, right=0.99, bottom=0.17, top=0.86, wspace=0.04)
    counts, *others = figure.subplots(1, 1 + len(images), subplot_kw={"xticks": [], "yticks": []})
    frame = counts.imshow(np.fft.fftshift(y[1]), vmin=0, vmax=6, cmap="magma")
    counts.set_title(f"What the camera counts\n1 of {len(y)} masked far fields", size=12)
    bar = counts.inset_axes((0, -0.06, 1, 0.04))
    figure.colorbar(frame, bar, orientation="horizontal", extend="max", label="photons in a pixel")
    for ax, (title, image) in zip(others, images.items(), strict=True):
        ax.imshow(image, vmin=0, vmax=1, cmap="gray")
        ax.set_title(title, size=12)
    return figure
