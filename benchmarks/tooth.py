"""A measured tooth from 31 of its 181 views, beside filtered back-projection.

The data are TomoPy's tooth.h5, from Argonne National Laboratory. Four columns are summed. No truth
is known, so each picture is set beside the back-projection of all views, about the axis that was
found.
"""

import argparse
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pylops
import scipy.ndimage
from operators import rays
from report import save, table
from skimage.transform import iradon

import pylops_pdmm as pp

SIZE, WIDTH, EVERY = 105, 160, 6


def back_projected(absorbances, degrees, axis):
    centred = scipy.ndimage.shift(absorbances, (0, 0.5 - axis), mode="nearest")
    return iradon(centred.T, -degrees, SIZE, circle=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="tooth.h5")
    with h5py.File(parser.parse_args().file) as file:
        views, flats, darks = (
            file["exchange"][name][:, :1].reshape(-1, 1, WIDTH, 4).sum(axis=-1)
            for name in ("data", "data_white", "data_dark")
        )
        degrees = file["exchange/theta"][()]
    dark, few = darks.mean(axis=0), np.s_[::EVERY]
    flat = flats.mean(axis=0) - dark
    gain = float(np.mean(flats.var(axis=0, ddof=1) / flat))
    Op = float(flat.mean() / gain) ** 0.5 * pp.Fresnel(views[few].shape, 0, 1, 1)
    sums = pylops.MatrixMult(rays(SIZE, np.radians(degrees[few]), WIDTH))
    result = pp.pdmm(
        Op, views[few], detector=pp.Detector(gain, dark, response=flat / flat.mean()),
        phase=0.5j * pylops.LinearOperator(sums, dims=(SIZE, SIZE), dimsd=Op.dims),
        constraint="nonnegative", reg=pp.TV("auto"), refine="auto",
    )  # fmt: skip
    print(result.message)
    axis, absorbances = result.refined["axis"], -np.log((views - dark) / flat)[:, 0]
    pictures = {
        "Back-projection, 31 views": back_projected(absorbances[few], degrees[few], axis),
        "pdmm, 31 views": result.refined["phase"],
        "Back-projection, 181 views": (whole := back_projected(absorbances, degrees, axis)),
    }
    rows = [
        [name, axis, np.linalg.norm(c - whole) / np.linalg.norm(whole)]
        for name, c in pictures.items()
    ]
    table("tooth", __doc__.splitlines()[0], ["method", "axis", "difference"], rows[:2])
    figure, axes = plt.subplots(1, 3, figsize=(10.5, 3.8), layout="constrained")
    for ax, (title, image) in zip(axes, pictures.items(), strict=True):
        ax.imshow(image, cmap="gray", vmin=0, vmax=whole.max())
        ax.set(title=title, xticks=[], yticks=[])
    save(figure, "tooth")


if __name__ == "__main__":
    main()
