"""Reconstruct the paper's Cameraman from photon counts, and save a picture of it."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import pylops_pdmm as pp


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the demonstration."""
    parser = argparse.ArgumentParser(prog="python -m pylops_pdmm", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("cameraman.png"), help="the picture")
    output = parser.parse_args(arguments).output
    if not output.parent.is_dir():
        parser.error(f"--output: there is no folder {output.parent}")

    Op, y, truth, background = pp.datasets.masked_dft()
    print(f"Cameraman, 128 x 128, from {len(y)} masks at one photon a measurement", flush=True)
    solver, began = pp.PDMM(Op), time.perf_counter()
    start = solver.setup(y, background=background, reg=pp.TV(8.0))
    solver.run(start, progress=True)
    result, seconds = solver.finalize(), time.perf_counter() - began
    error = pp.nrmse(result.x, truth)
    print(f"NRMSE {100 * error:.2f} % in {seconds:.2f} s, {result.passes} passes; {result.message}")

    figure = Figure(figsize=(16, 3.2), layout="constrained")
    axes = figure.subplots(1, 5)
    for ax, image, title in (
        (axes[0], truth, "Truth"),
        (axes[2], start.reshape(truth.shape), f"Start: NRMSE {100 * pp.nrmse(start, truth):.1f} %"),
        (axes[3], result.x, f"PDMM with TV: NRMSE {100 * error:.1f} %"),
    ):
        pp.plotting.magnitude(image, ax, vmin=0, vmax=1).set_title(title)
    frame = axes[1].imshow(np.fft.fftshift(y[1]) + 1, norm=LogNorm(1, 30), cmap="magma")
    bar = axes[1].inset_axes((1.03, 0, 0.05, 1))
    figure.colorbar(frame, cax=bar, label="photons + 1", extend="max")
    axes[1].set(title=f"Counts: one frame of {len(y)}", xlabel="column", ylabel="row")
    pp.plotting.convergence(result, axes[4]).set(title="Cost", box_aspect=1)
    figure.savefig(output, dpi=100)
    print(f"Wrote {output}")


if __name__ == "__main__":
    main()
