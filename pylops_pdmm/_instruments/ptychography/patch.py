"""A compact patch of a scan, on which a trial costs the same however large the scan is."""

import itertools
from dataclasses import replace

import numpy as np

from ..._core.arrays import Array
from ..._engine.data.counts import Counts
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.data.response import Bins, Response, Scale, Stage
from ..._problem.model.settings import setting_of
from .fourier.elements import LedScan
from .models import scans_of


def central_frames(positions: Array, count: int) -> Array:
    """The numbers of so many frames around the middle of the scan, in rising order."""
    distances = np.hypot(*(positions - np.median(positions, axis=0)).T)
    return np.sort(np.argsort(distances, kind="stable")[:count])


def _frames_in_photons(likelihood: BatchedLikelihood, chosen: Array) -> Array:
    """For each ``chosen`` frame of all ranks: its counts, its background and where it is valid."""
    frames = []
    for source, span in zip(likelihood.sources, likelihood.spans, strict=True):
        for number in chosen[(chosen >= span.start) & (chosen < span.stop)] - span.start:
            data = source.read((slice(number, number + 1),))
            layers = data.counts, data.background, data.clear(np.ones_like(data.counts))
            frames.append(np.concatenate(np.broadcast_arrays(*layers), dtype=source.precision))
    return np.array(list(itertools.chain(*likelihood.ranks.gather(frames, "patch"))))


def _treats_all_frames_alike(stage: Stage) -> bool:
    if isinstance(stage, Scale):
        return stage.values.strides[0] == 0
    return isinstance(stage, Bins) and stage.factors[0] == 1


def has_separate_frames(likelihood: BatchedLikelihood) -> bool:
    """Whether the counts of each frame depend on no other frame."""
    stages = [stage for response in likelihood.responses if response for stage in response.own]
    return all(likelihood.ranks.gather(all(map(_treats_all_frames_alike, stages)), "patch"))


def has_patches(likelihood: BatchedLikelihood) -> bool:
    """Whether its frames are separate, and each sees only a part of the object."""
    return has_separate_frames(likelihood) and not isinstance(scans_of(likelihood)[0], LedScan)


def some_frames(likelihood: BatchedLikelihood, chosen: Array) -> BatchedLikelihood:
    """The ``chosen`` frames with all their present settings. Nothing is known of x there.

    They are held in memory, and shared among the ranks afresh.
    """
    scan, ranks = scans_of(likelihood)[0], likelihood.ranks
    mine = np.array_split(np.arange(len(chosen)), ranks.size)[ranks.rank]
    own = {name: setting_of(likelihood, name)[chosen[mine]] for name in sorted(scan.per_frame)}
    blocks = replace(scan, settings={**scan.settings, **own}, scratch={})
    values, background, valid = _frames_in_photons(likelihood, chosen)[mine].swapaxes(0, 1).copy()
    source, response = likelihood.counts, likelihood.responses[0]
    valid = None if valid.all() else valid
    counts = Counts(values, background, source.precision, valid, calibrated=source.calibrated)
    if response is not None:
        stages = [_for_frames(stage, len(mine)) for stage in response.own]
        response = Response(response.modes, stages, blocks.dimsd)
    some = BatchedLikelihood.of(
        [(blocks, counts, response)], likelihood.domain.unconstrained(scan.dims), ranks
    )
    return some.counted_with(likelihood)


def _for_frames(stage: Stage, count: int) -> Stage:
    if isinstance(stage, Scale):
        return Scale(np.broadcast_to(stage.values[0], (count, *stage.values.shape[1:])))
    return stage


def patch_of(
    likelihood: BatchedLikelihood, x: Array, count: int
) -> tuple[BatchedLikelihood, Array]:
    """So many frames from the middle of the scan, and the part of ``x`` that they see."""
    scan, count = scans_of(likelihood)[0], max(count, likelihood.ranks.size)
    if not has_patches(likelihood) or likelihood.frames <= count:
        return replace(likelihood, domain=likelihood.domain.unconstrained(scan.dims)), x
    some = some_frames(likelihood, central_frames(setting_of(likelihood, "positions"), count))
    names = ["positions", "anchors"] if scan.is_anchored else ["positions"]
    corners = scan.nearest_corners(setting_of(some, names[-1]))
    first, last = corners.min(axis=0), corners.max(axis=0) + scan.frame
    x = x.reshape(scan.dims)[..., first[0] : last[0], first[1] : last[1]]
    moved = some.at({name: setting_of(some, name) - first for name in names})
    patch = moved.with_blocks([replace(scans_of(moved)[0], dims=x.shape)])
    return replace(patch, domain=likelihood.domain.unconstrained(x.shape)), x.ravel()


def at_positions(
    likelihood: BatchedLikelihood, positions: Array, whole: bool = True
) -> BatchedLikelihood:
    """The same frames at other ``positions``, on an object that just holds them."""
    positions = positions - positions.min(axis=0)
    corners = np.floor(positions + 0.5)
    scan = scans_of(likelihood)[0]
    dims = (*scan.dims[:-2], *(corners.max(axis=0).astype(int) + scan.frame).tolist())
    scans = [replace(own, dims=dims, scratch={}) for own in scans_of(likelihood)]
    moved = {"positions": corners if whole else positions}
    moved |= {"anchors": corners.astype(int)} if scan.is_anchored else {}
    return replace(
        likelihood.with_blocks(scans).at(moved), domain=likelihood.domain.unconstrained(dims)
    )
