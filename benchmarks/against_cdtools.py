"""The seconds to a given deviance on the measured scans, beside cdtools, from the same probe.

Both refine the positions, each frame's brightness and the background, in single precision on every
core. cdtools runs Adam on mini-batches of its Poisson loss. It gets several settings, and its best
time counts. The clock stops while its deviance is computed. It needs torch and cdtools-py.
"""

import math
import time

import cdtools
import numpy as np
import scipy.special
import torch
from measured_scans import EVERYTHING, FOCUS, P25, STAR, data_folder, read_star
from report import table

import pylops_pdmm as pp

#: cdtools is given up after this many seconds.
PATIENCE = 45


def our_seconds(Op, y, valid, target):
    pp.blind_pdmm(Op, y, niter=7, valid=valid, **EVERYTHING)  # Loads the compiled code.
    solver, began = pp.BlindPDMM(Op), time.perf_counter()
    x = solver.setup(y, niter=150, valid=valid, **EVERYTHING)
    used = y.size if valid is None else len(y) * valid.sum()
    for _ in range(150):
        x = solver.step(x)
        if 2 * solver.cost[-1] / used <= target:
            return time.perf_counter() - began
    return math.inf


def deviance(model, dataset):
    total = count = 0
    with torch.no_grad():
        for first in range(0, len(dataset), 32):
            inputs, patterns = dataset[torch.arange(first, min(first + 32, len(dataset)))]
            terms = scipy.special.kl_div(patterns.numpy(), model(*inputs).numpy())
            terms = terms if model.mask is None else terms[:, model.mask.numpy()]
            total, count = total + terms.sum(dtype=float), count + terms.size
    return 2 * total / count


def their_seconds(dataset, probe, target, model_options, batch, rates, factors):
    """``rates`` has the learning rate of each epoch. The last goes on for ever."""
    torch.manual_seed(0)
    model = cdtools.models.FancyPtycho.from_dataset(
        dataset, loss="poisson nll", obj_padding=20, **model_options
    )
    model.probe.data[0] = (
        torch.as_tensor(probe) * model.probe.data[0].norm() / np.linalg.norm(probe)
    )
    solver = cdtools.reconstructors.AdamReconstructor(model, dataset, lr_factors=factors)
    seconds, epoch = 0.0, 0
    while seconds < PATIENCE:
        began, rate = time.perf_counter(), rates[min(epoch, len(rates) - 1)]
        list(solver.optimize(1, batch_size=batch, lr=rate, thread=False, calculation_width=batch))
        seconds, epoch = seconds + time.perf_counter() - began, epoch + 1
        if (reached := deviance(model, dataset)) <= target:
            break
    print(f"cdtools, {model_options}, batch {batch}: {reached:.3f} after {seconds:.1f} s")
    return seconds if reached <= target else math.inf


def star_dataset(y, positions):
    """The star in the units that cdtools wants. The file gives none, so any will do."""
    wavelength, basis = 1e-10, np.array([[0, -1e-4], [-1e-4, 0], [0, 0]])
    pixels = cdtools.tools.initializers.exit_wave_geometry(basis, y.shape[1:], wavelength, 1.0)
    translations = cdtools.tools.interactions.pixel_to_translations(
        pixels, torch.as_tensor(positions, dtype=torch.float64)
    )
    return cdtools.datasets.Ptycho2DDataset(
        translations.float(),
        np.fft.fftshift(y, axes=(1, 2)),
        wavelength=wavelength,
        detector_geometry={"basis": basis, "distance": 1.0},
    )


def main():
    folder, rows = data_folder(__doc__), []
    factors = {"translation_offsets": 4, "background": 5}

    y, positions, probe = read_star(folder / STAR)
    dataset = star_dataset(y, positions)
    ours = our_seconds(pp.Ptychography(probe, positions, dtype="complex64"), y, None, 0.9)
    theirs = min(
        their_seconds(dataset, probe, 0.9, {"n_modes": modes}, 16, rates, boost)
        for modes, rates, boost in (
            (3, np.geomspace(0.02, 0.001, 20), {}),
            (3, np.geomspace(0.02, 0.001, 12), factors),
            (1, np.geomspace(0.02, 0.001, 20), factors),
        )
    )
    rows.append(["Siemens star", 0.9, ours, theirs, theirs / ours])

    scan = pp.read_cxi(folder / P25)
    dataset = cdtools.datasets.Ptycho2DDataset.from_cxi(folder / P25)
    near = {"near_field": True, "propagation_distance": FOCUS}
    probe = cdtools.models.FancyPtycho.from_dataset(dataset, **near).probe.detach().numpy()[0]
    ours = our_seconds(scan.near_field(FOCUS, probe), scan.counts[()], scan.valid, 5)
    theirs = min(
        their_seconds(dataset, probe, 5, near, 10, np.geomspace(0.02, 0.003, epochs), factors)
        for epochs in (30, 60)
    )
    rows.append(["P25", 5, ours, theirs, theirs / ours])
    header = ["scan", "deviance", "blind_pdmm (s)", "cdtools (s)", "ratio"]
    table("against_cdtools", "Seconds to a deviance, from the same probe.", header, rows)


if __name__ == "__main__":
    main()
