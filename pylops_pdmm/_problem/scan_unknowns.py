"""The unknowns of a scan, and the metric of its object while they change."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.arrays import Array, total
from .._core.totals import Totals
from .._data.measurements import Measurements, Part
from .._data.response import Response
from .._gram.fourier_metrics import Spectral
from .._gram.preconditioners import Diagonal, Metric
from .._kernels.vectors import inner, norm
from .._operators.scan_sweep import ScanBlocks
from .unknowns import Unknown

#: The share of its largest entry that is added to each metric, to keep barely lit pixels tame.
_DAMPING = 0.02
#: The same for an object in the near field, whose rim would soak up the errors of the wide probe.
_NEAR_DAMPING = 0.1
#: Object pixels that fewer photons than this pass through are held back ever more firmly.
_DIM_PHOTONS = 5
#: An unlit pixel is held back by the inverse square of this.
_UNLIT = 1e-3


def scans_of(measurements: Measurements) -> list[ScanBlocks]:
    """This process's operators, which must be scans."""
    scans = [part.blocks for part in measurements.parts if isinstance(part.blocks, ScanBlocks)]
    if len(scans) < len(measurements.parts):
        raise TypeError(
            "blind_pdmm needs Op to be a Ptychography or FourierPtychography operator, or an "
            "MPIVStack of them. It cannot "
            "refine a subclass that changes the products."
        )
    return scans


def summed_over_scans(measurements: Measurements, share: Callable[[ScanBlocks], Array]) -> Array:
    """The sum of ``share`` over the scans of all ranks."""
    values = np.sum([share(scan) for scan in scans_of(measurements)], axis=0)
    measurements.ranks.add(0.0, values)
    return values


def of_all_frames(measurements: Measurements, values: Callable[[ScanBlocks], Array]) -> Array:
    """Something that each frame has, for the frames of all scans and ranks in order."""
    mine = np.concatenate([values(scan) for scan in scans_of(measurements)])
    return np.concatenate(measurements.ranks.gather(mine, "frames"))


def with_numbered_frames(measurements: Measurements) -> Measurements:
    """The same, with each scan knowing where its frames lie among all."""
    scans = scans_of(measurements)
    counts = [len(scan.positions) for scan in scans]
    before = sum(measurements.ranks.gather(sum(counts), "frames")[: measurements.ranks.rank])
    firsts = itertools.accumulate(counts, initial=before)
    return measurements.with_blocks(
        [s.changed(first_frame=n) for s, n in zip(scans, firsts, strict=False)]
    )


def with_modes(measurements: Measurements, probe: Array) -> Measurements:
    """The same scans with a probe that may have another number of modes."""
    parts = []
    for scan, (_, counts, response) in zip(scans_of(measurements), measurements.parts, strict=True):
        other = scan.with_probe(probe)
        if other.modes != scan.modes:
            if (1 if response is None else response.modes) != scan.modes:
                raise ValueError("modes cannot be changed behind a response that takes each mode.")
            own = () if response is None else response.own
            response = Response(other.modes, own, other.dimsd) if own or other.modes > 1 else None
        parts.append(
            Part(other if response is None else other.aligned(response.bin), counts, response)
        )
    return measurements.with_parts(parts)


def object_metric(measurements: Measurements, penalised: bool) -> Metric:
    """The illumination of each pixel, or of each frequency, damped where it is weak."""
    if scans_of(measurements)[0].geometry.spectral:
        gains = summed_over_scans(measurements, lambda scan: np.asarray(scan.gram_spectrum()))
        if penalised:  # A dual iteration is far quicker in a metric that needs no FFTs.
            return Diagonal(np.full(gains.size, gains.max() / 2), measurements.domain)
        return Spectral(gains, max(_DAMPING, measurements.gram_floor()), measurements.domain)
    light = summed_over_scans(measurements, lambda scan: scan.illumination(exact=False))
    far = scans_of(measurements)[0].geometry.far_field
    damping: Any = (_DAMPING if far else _NEAR_DAMPING) * float(light.max()) or 1.0
    if not penalised:
        # Quasi-Newton steps would learn their way past a constant, and on to fit the noise.
        one_photon = total(light) / measurements.summary.signal
        damping *= 1 + (_UNLIT + light / min(_DIM_PHOTONS * one_photon, damping / 2)) ** -2
    return Diagonal((light + damping).ravel(), measurements.domain)


def learning_too(scan: ScanBlocks, name: str, learning: bool) -> ScanBlocks:
    """``scan``, whose sweeps also give the gradient in this unknown if ``learning``."""
    return scan.changed(learning=(*scan.learning, name)) if learning else scan


class Probe(Unknown):
    """The probe. If its power is ``held``, its coordinates give only its direction.

    That removes the scale ambiguity, without which any penalty could be evaded by shrinking x.
    """

    name = "probe"

    def __init__(self, probe: Array, held: bool, support: Array | None) -> None:
        self._support = True if support is None else np.broadcast_to(support, probe.shape).ravel()
        self._shape, self._norm, self._held = probe.shape, norm(probe), held
        self._aperture = support

    def like(self, probe: Array) -> "Probe":
        """The same kind of unknown for another probe."""
        return Probe(probe, self._held, self._aperture)

    def _factor(self, coordinates: Array) -> float:
        return self._norm / norm(coordinates) if self._held else 1.0

    def coordinates(self, measurements: Measurements) -> Array:
        return scans_of(measurements)[0].probe.ravel()

    def bind(self, measurements: Measurements, coordinates: Array, learning: bool) -> Measurements:
        probe = coordinates.reshape(self._shape) * self._factor(coordinates)
        scans = [
            learning_too(scan.with_probe(probe), self.name, learning)
            for scan in scans_of(measurements)
        ]
        return measurements.with_blocks(scans)

    def gradient(self, coordinates: Array, totals: Totals) -> Array:
        gradient = totals[self.name].ravel() * self._support
        along = inner(coordinates, gradient) / inner(coordinates, coordinates) if self._held else 0
        return (gradient - along * coordinates) * self._factor(coordinates)

    def curvature(self, measurements: Measurements, x: Array, coordinates: Array) -> Array:
        seen = summed_over_scans(measurements, lambda scan: scan.exposure(x))
        seen *= self._factor(coordinates) ** 2
        # A few pixels of a pupil see the spectrum's peak, which is no measure of the others.
        spectral = scans_of(measurements)[0].geometry.spectral
        damping = float(seen.mean() if spectral else _DAMPING * seen.max())
        return np.broadcast_to(seen + (damping or 1.0), self._shape)
