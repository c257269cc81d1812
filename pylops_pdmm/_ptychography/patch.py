"""A compact patch of a scan, on which a trial costs the same however large the scan is."""

import itertools
from dataclasses import replace

import numpy as np

from .._backend.arrays import Array
from .._backend.domain import Domain
from .._data.counts import Counts
from .._data.measurements import Measurements, Part
from .._data.response import Bins, Response, Scale, Stage
from .._model.settings import setting_of
from .fourier.elements import LedScan
from .instruments import scans_of


def central_frames(positions: Array, count: int) -> Array:
    """The numbers of so many frames around the middle of the scan, in rising order."""
    distances = np.hypot(*(positions - np.median(positions, axis=0)).T)
    return np.sort(np.argsort(distances, kind="stable")[:count])


def _frames_in_photons(measurements: Measurements, chosen: Array) -> Array:
    """For each ``chosen`` frame of all ranks: its counts, its background and where it is valid."""
    frames = []
    for (_, source, _), span in zip(measurements.parts, measurements.spans, strict=True):
        for number in chosen[(chosen >= span.start) & (chosen < span.stop)] - span.start:
            data = source.read((slice(number, number + 1),))
            layers = data.counts, data.background, data.clear(np.ones_like(data.counts))
            frames.append(np.concatenate(np.broadcast_arrays(*layers), dtype=source.precision))
    return np.array(list(itertools.chain(*measurements.ranks.gather(frames, "patch"))))


def _treats_all_frames_alike(stage: Stage) -> bool:
    if isinstance(stage, Scale):
        return stage.values.strides[0] == 0
    return isinstance(stage, Bins) and stage.factors[0] == 1


def has_patches(measurements: Measurements) -> bool:
    """Whether a frame sees only a part of the object, and its counts depend on no other frame."""
    stages = [stage for part in measurements.parts if part.response for stage in part.response.own]
    mine = all(map(_treats_all_frames_alike, stages))
    is_led = isinstance(scans_of(measurements)[0], LedScan)
    return all(measurements.ranks.gather(mine, "patch")) and not is_led


def patch_of(measurements: Measurements, x: Array, count: int) -> tuple[Measurements, Array]:
    """So many frames with all their present settings, and the part of ``x`` that they see.

    The frames are held in memory, and shared among the ranks afresh. Nothing is known of x there.
    """
    scan, ranks = scans_of(measurements)[0], measurements.ranks
    if not has_patches(measurements) or measurements.frames <= max(count, ranks.size):
        return replace(measurements, domain=Domain(scan.dims, scan.dtype)), x
    chosen = central_frames(setting_of(measurements, "positions"), max(count, ranks.size))
    settings = {name: setting_of(measurements, name)[chosen] for name in sorted(scan.per_frame)}
    corners = scan.nearest_corners(settings["anchors" if scan.is_anchored else "positions"])
    first, last = corners.min(axis=0), corners.max(axis=0) + scan.frame
    x = x.reshape(scan.dims)[..., first[0] : last[0], first[1] : last[1]]
    settings["positions"] -= first
    if scan.is_anchored:
        settings["anchors"] -= first

    mine = np.array_split(np.arange(len(chosen)), ranks.size)[ranks.rank]
    own = {name: rows[mine] for name, rows in settings.items()}
    blocks = replace(scan, dims=x.shape, settings={**scan.settings, **own}, rooms={})
    values, background, valid = _frames_in_photons(measurements, chosen)[mine].swapaxes(0, 1).copy()
    _, source, response = measurements.parts[0]
    counts = Counts(
        values,
        background,
        source.precision,
        None if valid.all() else valid,
        calibrated=source.calibrated,
    )
    if response is not None:
        stages = [
            Scale(np.broadcast_to(s.values[0], (len(mine), *s.values.shape[1:])))
            if isinstance(s, Scale)
            else s
            for s in response.own
        ]
        response = Response(response.modes, stages, blocks.dimsd)
    part = Part(blocks, counts, response)
    patch = Measurements.of([part], Domain(x.shape, scan.dtype), ranks)
    return patch.counted_with(measurements), x.ravel()


def at_positions(measurements: Measurements, positions: Array, whole: bool = True) -> Measurements:
    """The same frames at other ``positions``, on an object that just holds them."""
    positions = positions - positions.min(axis=0)
    corners = np.floor(positions + 0.5)
    scan = scans_of(measurements)[0]
    dims = (*scan.dims[:-2], *(corners.max(axis=0).astype(int) + scan.frame).tolist())
    scans = [replace(own, dims=dims, rooms={}) for own in scans_of(measurements)]
    moved = {"positions": corners if whole else positions}
    moved |= {"anchors": corners.astype(int)} if scan.is_anchored else {}
    return replace(measurements.with_blocks(scans).at(moved), domain=Domain(dims, scan.dtype))
