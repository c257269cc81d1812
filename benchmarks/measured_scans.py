"""Two measured X-ray scans, reconstructed without a probe, and what the refinements gain.

The far-field scan is tests/data/siemens-star-small.npz.bz2 in Argonne National Laboratory's tike,
https://github.com/AdvancedPhotonSource/tike (Copyright 2018 UChicago Argonne, LLC).

The near-field scan is PETRAIII_P25_Near_Field_Ptycho.cxi, measured at beamline P25 of PETRA III,
DESY, by Samadi, Karabay, Sheng, Qiu, Spiers, Xu, Levitan and Guizar-Sicairos
(CC BY 4.0, https://doi.org/10.5281/zenodo.17899482).

More unknowns always lower the deviance, so the gain is judged by the resolution at which the
pictures from two random halves of the frames stop agreeing.
"""

import argparse
import bz2
import functools
import io
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from report import save, table

import pylops_pdmm as pp

STAR, P25 = "siemens-star-small.npz.bz2", "PETRAIII_P25_Near_Field_Ptycho.cxi"
#: From the focus to the sample of the P25 scan, in metres.
FOCUS = 3.65e-3
EVERYTHING = {"background": "pattern", "refine": ("positions", "brightness")}


def data_folder(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help=f"the folder with {STAR} and {P25}")
    folder = parser.parse_args().folder
    for name in (STAR, P25):
        if not (folder / name).is_file():
            parser.error(f"there is no file {folder / name}")
    return folder


def read_star(path):
    """The counts, the positions and the file's rough probe."""
    file = np.load(io.BytesIO(bz2.decompress(path.read_bytes())))
    return file["data"][0], file["scan"][0], file["probe"].squeeze()


def scans(folder):
    """Each scan's name, iterations, counts, positions, options of the operator, and good pixels."""
    y, positions, _ = read_star(folder / STAR)
    yield "Siemens star", 100, y, positions, {}, None
    scan = pp.read_cxi(folder / P25)
    magnification = 1 + scan.distance / FOCUS
    pixel = scan.pixel_size / magnification
    near = pp.Fresnel(scan.counts.shape[1:], scan.distance / magnification, scan.wavelength, pixel)
    yield "P25", 150, scan.counts[()], scan.positions / pixel, {"propagator": near}, scan.valid


def on_the_given_grid(image, dims):
    """Without the finer or the further pixels of an oversampled result."""
    factor = image.shape[0] // dims[0]
    if factor > 1:
        return image.reshape(dims[0], factor, dims[1], factor).mean(axis=(1, 3))
    top, left = np.subtract(image.shape, dims) // 2
    return image[top : top + dims[0], left : left + dims[1]]


def timed(given, y, valid, niter, frames, options):
    """The result from some ``frames``, and its seconds."""
    probe, positions, dims, optics = given
    Op = pp.Ptychography(probe, positions[frames], dims, dtype="complex64", **optics)
    began = time.perf_counter()
    result = pp.blind_pdmm(Op, y[frames], niter=niter, valid=valid, **options)
    return result, time.perf_counter() - began


def what_was_taken(result):
    """The options that name what ``refine="auto"`` has found."""
    level = "auto" if np.any(result.background) else 0.0
    return {
        "refine": tuple(result.refined),
        "modes": len(result.probe) if result.probe.ndim == 3 else 1,
        "oversampling": 1 if result.detector is None else 2,
        "background": "pattern" if np.ndim(result.background) else level,
    }


def main():
    rows = []
    for name, niter, y, positions, optics, valid in scans(data_folder(__doc__)):
        probe = pp.guess_probe(y, positions, valid=valid, **optics)
        positions = positions - np.floor(positions.min(axis=0)) + 8
        dims = tuple(int(n) for n in np.ceil(positions.max(axis=0)) + y.shape[1:] + 8)
        halves = np.array_split(np.random.default_rng(0).permutation(len(y)), 2)
        given = probe, positions, dims, optics
        solve = functools.partial(timed, given, y, valid, niter)
        for label, options in (
            ("probe only", {"background": 0.1}),
            ("everything", {"modes": 3, **EVERYTHING}),
            ("auto", {"refine": "auto"}),
        ):
            (whole, seconds), (first, _), (second, _) = (
                solve(frames, options) for frames in (np.arange(len(y)), *map(np.sort, halves))
            )
            print(name, label, whole.message, flush=True)
            images = (
                on_the_given_grid(array, dims) for array in (first.x, second.x, whole.illumination)
            )
            rings = pp.fourier_ring_correlation(*images)
            fit = f"{whole.deviance:.3f}", f"{whole.expected:.2f}"
            agreement = f"{rings.resolution:.2f}", f"{rings.curve.mean():.2f}"
            rows.append([name, label, whole.iiter, seconds, *fit, *agreement])
            reached = np.flatnonzero(2 * whole.cost / y.size <= 0.745)[:1]
            print(rows[-1], "Iterations to a deviance of 0.745:", reached, flush=True)
        told, seconds = solve(np.arange(len(y)), what_was_taken(whole))
        rows.append([name, "what auto took", told.iiter, seconds, f"{told.deviance:.3f}", *"---"])
        pp.plotting.scan(whole)
        save(plt.gcf(), name.split()[-1].lower())
    header = ["scan", "refined", "iterations", "seconds", "deviance", "noise alone"]
    header += ["half-scan resolution (pixels)", "mean ring correlation"]
    table("measured_scans", "Measured scans, from a guessed probe.", header, rows)


if __name__ == "__main__":
    main()
