"""A starting probe from the counts alone.

The mean of all frames is close to the intensity of the probe alone at the detector. In the near
field its root, propagated back, is a good start. In the far field the phase matters: with a flat
one the probe is a focus, and a larger beam ends as isolated dots. So a defocus is searched for, of
either sign. Each trial is a few blind iterations on a patch of the scan, and the lowest cost wins.
Only a defocus near the right one stands out, so the search is fine, and is then refined about its
best. An astigmatic beam has two, and that one is near either or between them. So the defocus
across each of a few directions is then varied, and the best is improved by the simplex method.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._core.arrays import Array, Shape
from ..._engine.data.detector import Detector
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.data.response_intake import is_flat_field
from ..._engine.machine.ranks import Ranks
from ..._problem.model.arguments import checked_likelihood, chosen_detector
from ..._problem.model.settings import setting_of
from ..._solvers.run.search import lowest_nearby
from ..._solvers.run.state import State
from ..holography.fresnel import Fresnel
from ..readers.reframing import filled
from .geometry import beam_centre, mean_frame, warn_if_off_centre
from .patch import at_positions, patch_of
from .ptychography import Ptychography
from .start import set_up_the_probe
from .trials import trials_on

#: The frames in the patch, and the iterations of a trial.
_PATCH, _STEPS = 48, 5
#: The radii of the beam that are tried, from this many pixels to this share of the frame, and the
#: ratio between neighbours.
_LEAST_RADIUS, _LARGEST_SHARE, _RATIO = 1.5, 0.5, 1.2
#: The best few are tried again with their neighbours, for this many times as long.
_FINALISTS, _LONGER = 2, 3
#: An astigmatism is sought along so many directions, with these multiples of the defocus across
#: them. It is taken if it lowers the cost by this share.
_DIRECTIONS, _ACROSS, _ASTIGMATIC = 4, (-1, 0, 2), 0.03
#: The first step of the simplex and its accuracy, as shares of the beam's size.
_SIMPLEX = 0.3, 0.1
#: The trials' background, as a share of the mean count.
_STRAY_SHARE = 0.005


def guess_probe(
    y: ArrayLike,
    positions: ArrayLike,
    *,
    fftshift: bool = False,
    propagator: Fresnel | None = None,
    detector: Detector | None = None,
    valid: ArrayLike | None = None,
) -> Array:
    """A probe to start :func:`blind_pdmm` from, when none is known.

    Parameters
    ----------
    y : array_like
        The counts, of shape ``(M, rows, columns)``, or with two leading axes in place of M.
    positions, fftshift, propagator
        As in :class:`Ptychography`.
    detector, valid
        As in :func:`pdmm`. Any response but a flat field is refused.

    Returns
    -------
    numpy.ndarray
        The probe, in the shape of a frame. In the far field it takes about seventy short trials.

    Warns
    -----
    UserWarning
        If the beam is not in the middle of the frames.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> near = pp.Fresnel((16, 16), 5, wavelength=1, pixel_size=1)
    >>> pp.guess_probe(np.ones((9, 16, 16)), rng.uniform(0, 8, (9, 2)), propagator=near).shape
    (16, 16)
    """
    given = np.shape(y)
    shape = (math.prod(given[:-2]), *given[-2:])
    if len(given) < 3 or np.shape(positions) not in ((shape[0], 2), (*given[:-2], 2)):
        raise ValueError(
            f"y must have shape (M, rows, columns) and positions (M, 2); got {given} and "
            f"{np.shape(positions)}."
        )
    optics = {"fftshift": fftshift, "propagator": propagator}
    likelihood = without_a_probe(y, np.reshape(positions, (-1, 2)), detector, valid, **optics)
    intensity = light_of_the_probe(likelihood)
    if propagator is not None:
        return propagated_back(intensity, propagator)
    intensity = np.fft.ifftshift(intensity) if fftshift else intensity
    warn_if_off_centre(intensity, np.ones(2, complex))
    search = ProbeSearch(likelihood, intensity)
    return search.probe(search.with_astigmatism(search.defocus()))


def without_a_probe(
    y: Any, positions: Array, detector: Detector | None, valid: Any, **optics: Any
) -> BatchedLikelihood:
    """The checked counts of a scan, under a probe of ones. A flat field is taken for a gain."""
    detector = chosen_detector(detector, y, 0.0)
    if isinstance(detector, Detector) and detector.response is not None:
        if not is_flat_field(detector.response, math.prod(np.shape(y))):
            raise ValueError("A probe cannot be guessed behind any response but a flat field.")
        factors = np.where(np.greater(detector.response, 0), detector.response, 1.0)
        detector = replace(detector, gain=np.multiply(detector.gain, factors), response=None)
    scan = Ptychography(np.ones(np.shape(y)[-2:]), positions, dtype="complex64", **optics)
    return checked_likelihood(scan, y, Ranks(), detector=detector, valid=valid)


def light_of_the_probe(likelihood: BatchedLikelihood) -> Array:
    """The mean frame, with its gaps filled."""
    with likelihood.working():
        mean, used = mean_frame(likelihood)
    if not mean.any():
        raise ValueError("y holds no photons, so there is no probe to guess.")
    return filled(mean, used)


def propagated_back(intensity: Array, propagator: Fresnel) -> Array:
    """The near-field probe that has this ``intensity`` at the detector, and a flat phase there."""
    return propagator.rmatvec(np.sqrt(intensity).ravel() + 0j).reshape(intensity.shape)


def resampled(probe: Array, pixel: Any, frame: Shape, new_pixel: Any) -> Array:
    """``probe`` on a grid with the same middle, by Fourier interpolation. Beyond, it is zero."""
    matrices = []
    for old, new, ratio in zip(
        probe.shape[-2:], frame, np.divide(new_pixel, pixel) * np.ones(2), strict=True
    ):
        here, there = np.arange(old) - old // 2, ratio * (np.arange(new) - new // 2)
        rates = np.fft.fftfreq(old)
        rates = 2j * np.pi * rates[abs(rates) <= 0.5 / ratio + 1e-9]
        matrix = np.exp(np.outer(there, rates)) @ np.exp(-np.outer(rates, here)) / old
        matrices.append(matrix * ((there > here[0] - 1) & (there < here[-1] + 1))[:, None])
    return matrices[0] @ probe @ matrices[1].T


class Beam(NamedTuple):
    """A defocus and an astigmatism, each as the signed radius in pixels that it gives the beam."""

    radius: float
    straight: float = 0.0
    oblique: float = 0.0


class ProbeSearch:
    """Trials of probes whose far field has this ``intensity``, which is centred on its corner.

    ``aspect`` is the height of the object's pixel over its width.
    """

    def __init__(
        self, scan: BatchedLikelihood, intensity: Array, frames: int = _PATCH, aspect: float = 1.0
    ) -> None:
        patch, shape = patch_of(scan, np.ones(scan.domain.size, bool), frames)[0], intensity.shape
        # Without a background, a bad probe would be judged by its zeros.
        stray = _STRAY_SHARE * float(intensity.mean())
        counts = [replace(source, background=source.background + stray) for source in patch.sources]
        self._positions = setting_of(patch, "positions")
        self.patch = at_positions(patch.with_counts(counts), self._positions)
        self._amplitude, self._costs = np.sqrt(intensity), dict[tuple[Beam, int], float]()
        centre = np.angle(beam_centre(intensity)) / (2 * np.pi)
        offsets = [
            (np.fft.fftfreq(n) - c + 0.5) % 1 - 0.5 for n, c in zip(shape, centre, strict=True)
        ]
        offsets = [offsets[0] / math.sqrt(aspect), offsets[1] * math.sqrt(aspect)]
        squares = np.add.outer(offsets[0] ** 2, offsets[1] ** 2)
        # The half of the light that is nearest the axis: scattering would inflate a mean.
        order = np.argsort(squares, axis=None)
        half = np.searchsorted(np.cumsum(intensity.ravel()[order]), intensity.sum() / 2)
        #: The radius of the light, in cycles a pixel.
        self.aperture = math.sqrt(2 * max(squares.ravel()[order[half]], 1 / intensity.size))
        down, across = offsets[0][:, None], offsets[1]
        self._phases = (
            -np.pi / self.aperture * np.array([squares, down**2 - across**2, 2 * down * across])
        )

    def probe(self, beam: Beam) -> Array:
        """The probe in the middle of its window."""
        spectrum = self._amplitude * np.exp(1j * np.tensordot(beam, self._phases, 1))
        return np.fft.fftshift(np.fft.ifft2(spectrum, norm="ortho"))

    def moved(self, move: Callable[[Array], Array], *, whole: bool = True) -> Self:
        """The same search with other positions. ``whole`` ones make a trial faster, and rougher."""
        other = copy.copy(self)
        other.patch, other._costs = at_positions(self.patch, move(self._positions), whole), {}
        return other

    def cost(self, beam: Beam, steps: int = _LONGER * _STEPS) -> float:
        """That of a `trial`."""
        if (beam, steps) not in self._costs:
            self._costs[beam, steps] = self.trial(beam, steps).cost
        return self._costs[beam, steps]

    def trial(self, beam: Beam, steps: int) -> State:
        """So many blind iterations on the patch."""
        run, probe = trials_on(self.patch), self.probe(beam).astype(self.patch.domain.dtype)
        with self.patch.working():
            return run.trial(set_up_the_probe(run, State(values={"probe": probe})), steps)

    def _first_cost(self, beam: Beam) -> float:
        return self.cost(beam, _STEPS)

    def defocus(self) -> Beam:
        """The best round beam."""
        largest = max(_LARGEST_SHARE * min(self._amplitude.shape), _LEAST_RADIUS)
        sizes = largest / _RATIO ** np.arange(1 + math.log(largest / _LEAST_RADIUS, _RATIO) // 1)
        ranking = sorted(map(Beam, [0.0, *sizes, *-sizes]), key=self._first_cost)[:_FINALISTS]
        finalists = {Beam(b.radius * _RATIO**k) for b in ranking for k in (-1 / 3, 0, 1 / 3)}
        return min(sorted(finalists), key=self.cost)

    def with_astigmatism(self, round_beam: Beam) -> Beam:
        """An astigmatic beam that is plainly better, or else ``round_beam``."""
        radius = round_beam.radius or _LEAST_RADIUS
        turns = np.exp(2j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)
        halves = [
            (radius * (1 + t) / 2, radius * (1 - t) / 2 * turn) for t in _ACROSS for turn in turns
        ]
        beams = [round_beam, *(Beam(mean, half.real, half.imag) for mean, half in halves)]
        best = min(beams, key=self._first_cost)
        step, accuracy = np.multiply(_SIMPLEX, max(math.hypot(*best), _LEAST_RADIUS))
        best = Beam(
            *lowest_nearby(
                lambda beam: self._first_cost(Beam(*beam)), np.array(best), step, accuracy
            )
        )
        return best if self.cost(best) < (1 - _ASTIGMATIC) * self.cost(round_beam) else round_beam
