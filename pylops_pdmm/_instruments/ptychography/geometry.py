"""Mistakes in a scan's geometry that the data show, and that a good fit would hide."""

import numpy as np

from ..._core.arrays import Array, abs2
from ..._engine.data.batches import Batch
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.machine import checks
from ..._engine.machine.totals import Totals
from ..._problem.model.background import summed_over_frames
from ..._problem.model.settings import setting_of
from ..._solvers.run.run import Run
from ..._solvers.run.state import State
from .fourier.elements import LedScan
from .models import scans_of

#: A beam has a centre if its circular mean has this length. A flat spectrum has none.
_CONCENTRATED = 0.2
#: It is off centre by more than this many pixels, and this share of the frame. A sample's
#: refraction moves it by less.
_OFF_PIXELS, _OFF_SHARE = 1.5, 0.04
#: Positions lie on a lattice if all are this many pixels from its points. With fewer positions than
#: this, or a cell of fewer pixels, that would be chance.
_ON_THE_LATTICE, _LEAST_POSITIONS, _LEAST_CELL = 0.05, 9, 2.5
#: The neighbours among which two directions of a lattice are sought.
_NEIGHBOURS = 32


def mean_frame(likelihood: BatchedLikelihood) -> tuple[Array, Array]:
    """The mean signal in each pixel of a frame, and which pixels are ever valid."""

    def sums(batch: Batch) -> Totals:
        data = batch.read()
        signal = summed_over_frames(data.clear(data.counts - data.background), batch, "signal")
        return signal + summed_over_frames(data.clear(np.ones_like(data.counts)), batch, "used")

    totals, frame = likelihood.reduce(sums), likelihood.counts.values.shape[1:]
    signal, used = (totals.assembled(name, frame) for name in ("signal", "used"))
    return np.maximum(signal / np.maximum(used, 1), 0), used > 0


def beam_centre(intensity: Array) -> Array:
    """The circular mean along each axis, as a complex number: its angle is the centre's place."""
    profiles = intensity.sum(axis=1), intensity.sum(axis=0)
    turns = [p @ np.exp(2j * np.pi * np.arange(len(p)) / len(p)) for p in profiles]
    return np.array(turns) / (intensity.sum() or 1.0)


def warn_if_off_centre(measured: Array, expected: Array) -> None:
    """Compare the centre of a ``measured`` frame with the `beam_centre` that is ``expected``."""
    found, shape = beam_centre(measured), np.array(measured.shape)
    offsets = np.angle(found * expected.conj()) * shape / (2 * np.pi)
    offsets *= np.minimum(abs(found), abs(expected)) > _CONCENTRATED
    if (abs(offsets) > np.maximum(_OFF_PIXELS, _OFF_SHARE * shape)).any():
        checks.warn(
            f"The beam is off centre by {offsets[0]:.1f} rows and {offsets[1]:.1f} columns, "
            "which puts a phase ramp on the probe or the object. Crop or roll the frames to centre "
            "it. If that is half a frame, check fftshift=."
        )


def is_raster(positions: Array) -> bool:
    """Whether the positions lie on a lattice, along the axes or not, coarser than the pixels."""
    points = np.unique(positions, axis=0)
    if len(points) < _LEAST_POSITIONS:
        return False
    offsets = points - points[len(points) // 2]
    near = offsets[np.argsort(np.hypot(*offsets.T))[1:_NEIGHBOURS]]
    cells = abs(near[0, 0] * near[:, 1] - near[0, 1] * near[:, 0])
    across = np.flatnonzero(cells > _ON_THE_LATTICE * np.hypot(*near[0]) * np.hypot(*near.T))
    if not across.size or cells[across[0]] < _LEAST_CELL:
        return False
    basis = near[[0, across[0]]]
    nodes = np.round(offsets @ np.linalg.inv(basis))
    fitted = nodes @ np.linalg.lstsq(nodes, offsets)[0]
    return bool(abs(offsets - fitted).max() < _ON_THE_LATTICE)


def check_the_geometry(run: Run, state: State) -> State:
    """The stage that warns, on rank 0, of an off-centre beam and of a perfect raster."""
    likelihood = run.problem(state).likelihood
    scan, speaks = scans_of(likelihood)[0], likelihood.ranks.rank == 0
    if isinstance(scan, LedScan):
        return state
    if is_raster(setting_of(likelihood, "positions")) and speaks and "pupil" not in scan.settings:
        checks.warn(
            "The positions form a perfect raster. Object and probe can then trade any pattern "
            "with its period, so the picture may bear a grid however well it fits. Scan with some "
            "jitter, or give probe_support= or a penalty."
        )
    if scan.fourier and not any(response and response.own for response in likelihood.responses):
        measured, used = mean_frame(likelihood)
        spectrum = abs2(np.fft.fft2(scan.settings["probe"])).reshape(-1, *scan.frame).sum(axis=0)
        spectrum = np.fft.fftshift(spectrum) if scan.settings["centred"] else spectrum
        axis = (
            setting_of(likelihood, "centres").mean(0) if "centres" in scan.settings else np.zeros(2)
        )
        if speaks:
            expected = beam_centre(spectrum * used) * np.exp(2j * np.pi * axis / scan.frame)
            warn_if_off_centre(measured, expected)
    return state
