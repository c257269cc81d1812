"""Reconstruct a measured X-ray ptychography scan of a Siemens star, probe and all.

The scan is tests/data/siemens-star-small.npz.bz2 in Argonne National Laboratory's tike project,
https://github.com/AdvancedPhotonSource/tike (Copyright 2018 UChicago Argonne, LLC).
"""

import argparse
import bz2
import io
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from large import bare_ffts
from report import table

import pylops_pdmm as pp


def draw(result, path):
    figure = plt.figure(figsize=(14, 6.2), layout="constrained")
    light, probe = result.illumination, result.probe
    flat = pp.remove_phase_ramp(result.x, light)
    low, high = np.percentile(np.angle(flat)[light > 0.3 * light.max()], [0.2, 99.8])
    grid = figure.add_gridspec(2, 4)
    star = figure.add_subplot(grid[:, :2])
    rest = [figure.add_subplot(grid[i, j]) for i in (0, 1) for j in (2, 3)]
    pp.plotting.phase(flat, star, illumination=light, cmap="gray", vmin=low, vmax=high)
    star.set_title("Object phase (data: Argonne National Laboratory, tike)")
    pp.plotting.magnitude(result, rest[0]).set_title("Object magnitude")
    pp.plotting.convergence(result, rest[1]).set(title="Convergence", box_aspect=1)
    pp.plotting.magnitude(probe, rest[2], cmap="magma").set_title("Probe magnitude")
    pp.plotting.phase(probe, rest[3]).set_title("Probe phase")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="siemens-star-small.npz.bz2")
    parser.add_argument("--output", type=Path, default=Path("siemens_star.png"))
    arguments = parser.parse_args()
    if not arguments.path.is_file():
        parser.error(f"there is no file {arguments.path}")
    file = np.load(io.BytesIO(bz2.decompress(arguments.path.read_bytes())))
    y, probe, scan = file["data"][0], file["probe"].squeeze(), file["scan"][0]
    stack, rows = y.astype(np.complex64), []
    for name, positions in (("rounded", scan.round()), ("fractional", scan)):
        bare, paused = [], []

        def sample_the_machine(_, bare=bare, paused=paused):
            began = time.perf_counter()
            if len(paused) % 5 == 0:
                bare.append(bare_ffts(stack))
            paused.append(time.perf_counter() - began)

        Op = pp.Ptychography(probe, positions, dtype="complex64")
        pp.blind_pdmm(Op, y, niter=3, background=0.1)  # Loads the compiled code.
        began = time.perf_counter()
        result = pp.blind_pdmm(
            Op, y, niter=100, background=0.1, progress=True, callback=sample_the_machine
        )
        own, ffts = time.perf_counter() - began - sum(paused), result.iiter * np.mean(bare, axis=0)
        deviance = 2 * result.cost / y.size
        rows.append([name, f"{deviance[-1]:.3f}", np.argmax(deviance <= 1.45), own, *(own / ffts)])
    header = [
        "positions",
        "deviance",
        "iterations to 1.45",
        "seconds",
        "over bare FFTs",
        "in place",
    ]
    table("siemens_star", "100 iterations on the measured scan.", header, rows)
    draw(result, arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
