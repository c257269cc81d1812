"""The time of a blind iteration on a measured scan of a Siemens star, beside the bare FFTs.

The scan is tests/data/siemens-star-small.npz.bz2 in Argonne National Laboratory's tike project,
https://github.com/AdvancedPhotonSource/tike (Copyright 2018 UChicago Argonne, LLC).
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from large import bare_ffts
from measured_scans import read_star
from report import table

import pylops_pdmm as pp


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="siemens-star-small.npz.bz2")
    parser.add_argument("--output", type=Path, default=Path("siemens_star.png"))
    arguments = parser.parse_args()
    if not arguments.path.is_file():
        parser.error(f"there is no file {arguments.path}")
    y, scan, probe = read_star(arguments.path)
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
        result = pp.blind_pdmm(Op, y, niter=100, background=0.1, callback=sample_the_machine)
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
    pp.plotting.scan(result)
    plt.savefig(arguments.output, dpi=100)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
