"""Where the beam's axis meets the detector in each frame: the descan of an electron microscope.

A shift on the detector is a phase ramp on the exit wave. The mean shift is held. The
part of a shift that is the gradient of a quadratic in the position trades exactly with a quadratic
phase of the object. It is taken from the frames' centres of mass and then held, so the convention
is that the object bends the beam by no trend across the scan.
"""

from collections.abc import Sequence

import numpy as np

from ..._core.arrays import Array, abs2
from ..._engine.data.batches import Batch
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.machine.totals import Totals
from ..._problem.model.problem import Problem
from ..._problem.model.settings import Setting, by_frame, common_moves, setting_of
from .beam import Ramps
from .models import scans_of
from .parameters import photons_through

#: A trend is plain to see from this many pixels on, if the frames scatter about it by less.
_PLAIN = 0.25


def _rates(size: int) -> Array:
    """The phase of each pixel of the window, for a shift of one pixel on the detector."""
    return 2 * np.pi * (np.arange(size) - size // 2) / size


class Tilt(Ramps):
    """Moves each frame's pattern by its ``centres``."""

    unknowns = per_frame = ("centres",)

    def factors(self, frames: slice) -> list[Array]:
        pairs = zip(self.settings["centres"][frames].T, self.scan.frame, strict=True)
        return [np.exp(1j * np.outer(shifts, _rates(size))) for shifts, size in pairs]

    def slopes(self, frames: slice, by_row: Array, by_column: Array) -> Array:
        pairs = zip(self.factors(frames), (by_row, by_column), strict=True)
        return np.column_stack([(f.conj() * g).imag @ _rates(f.shape[1]) for f, g in pairs])


def _weighted_sums(likelihood: BatchedLikelihood, weights: Sequence[Array]) -> Array:
    """A row for each frame, with the sum of its signal under each of ``weights``."""

    def sums(batch: Batch) -> Totals:
        data = batch.read()
        signal = data.clear(data.counts - data.background)
        weighted = (signal * weight[batch.place[1:]] for weight in weights)
        return sum(
            (by_frame(w, batch, likelihood, str(k)) for k, w in enumerate(weighted)), Totals()
        )

    totals, shape = likelihood.reduce(sums), (likelihood.frames,)
    return np.column_stack([totals.assembled(str(k), shape) for k in range(len(weights))])


def centres_of_mass(likelihood: BatchedLikelihood) -> Array:
    """Each frame's, in pixels of the field from their mean. They are circular means."""
    shape = likelihood.counts.values.shape[1:]
    angles = [2 * np.pi * index / n for index, n in zip(np.indices(shape), shape, strict=True)]
    turns = _weighted_sums(likelihood, [f(a) for a in angles for f in (np.cos, np.sin)]).view(
        complex
    )
    offsets = np.angle(turns * turns.sum(axis=0).conj()) / (2 * np.pi)
    return offsets * scans_of(likelihood)[0].frame


def measured_and_trend(likelihood: BatchedLikelihood) -> tuple[Array, Array]:
    """The centres of mass, and the part of them that is linear in the positions."""
    found, positions = centres_of_mass(likelihood), setting_of(likelihood, "positions")
    offsets = positions - positions.mean(axis=0)
    return found - found.mean(axis=0), offsets @ np.linalg.lstsq(offsets, found)[0]


class Centres(Setting):
    """Each frame's shift on the detector."""

    name, requires_grad = "centres", ("centres",)
    fault = "the beam walks over the detector as it is scanned, which is called descan"

    def why_unavailable(self, problem: Problem) -> str:
        scan, counts = scans_of(problem.likelihood)[0], problem.likelihood.counts
        if not scan.fourier or len(counts.values.shape) != 3:
            return "only far-field frames have a centre"
        return ""

    def installed(self, likelihood: BatchedLikelihood) -> BatchedLikelihood:
        return likelihood.with_blocks(
            [
                scan.with_element(
                    Tilt, len(scan.elements) - 1, centres=np.zeros(scan.corners.shape)
                )
                for scan in scans_of(likelihood)
            ]
        )

    def shown(self, likelihood: BatchedLikelihood) -> Array:
        centres = setting_of(likelihood, "centres")
        return (centres - centres.mean(axis=0)) / scans_of(likelihood)[0].oversampling

    def gauge(self, problem: Problem) -> Array:
        positions, frame = (
            setting_of(problem.likelihood, "positions"),
            scans_of(problem.likelihood)[0].frame,
        )
        offsets = positions - positions.mean(axis=0)
        gradients = offsets * (1, 0), offsets * (0, 1), offsets[:, ::-1]
        return np.column_stack(
            [common_moves(len(offsets), 2), *((g * frame).ravel() for g in gradients)]
        )

    def shows_in_the_counts(self, problem: Problem) -> bool:
        found, trend = measured_and_trend(problem.likelihood)
        return float(np.median(abs(trend))) > max(_PLAIN, float(np.median(abs(found - trend))))

    def curvature(self, model: BatchedLikelihood, x: Array, coordinates: Array) -> Array:
        scan = scans_of(model)[0]
        power = abs2(scan.settings["probe"]).reshape(-1, *scan.frame).sum(axis=0)
        spreads = [
            p @ _rates(len(p)) ** 2 / p.sum() for p in (power.sum(axis=1), power.sum(axis=0))
        ]
        photons = photons_through(model, x)
        return np.outer(photons + photons.mean(), spreads)
