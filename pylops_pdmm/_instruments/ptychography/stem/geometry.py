"""How the scan of a 4D-STEM data set lies against the detector.

The centres of mass are the gradient of the object's phase, blurred by the probe. So their spectrum
C, as complex numbers, is ``exp(i rotation) i k Phi(k)`` for a real Phi, and ``C(k) C(-k) / k**2``
has twice the rotation as its angle, at every k. This is the rotation that makes the field free of
curl. With a mirror, k is conjugated. Noise is independent at k and -k, and adds no bias.

Short trial reconstructions then find the defocus, and settle the rotation more finely. If the beam
is too wide for the centres of mass to show anything, they try all rotations.

That leaves a half turn open, which would reverse the phase, the defocus and the direction in which
the beam spreads inside the sample. So a thick sample tells it: slices fit far better with positive
gaps than with negative ones. Of a thin one, atoms must be peaks, so the phase is skewed upwards.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal

from ...._core.arrays import Array, Shape
from ...._engine.data.likelihood import BatchedLikelihood
from ...._engine.machine import checks
from ...._problem.model.deviance import frame_deviance, noise_in
from ...._solvers.run.state import State
from ...holography.free_space import FreeSpace
from ..models import illumination
from ..patch import patch_of
from ..probe_guess import Beam, ProbeSearch
from ..slices import Stack, tie_the_slices, upstream, with_slices
from ..start import set_up_the_probe
from ..trials import trials_on

#: Of the two handednesses, one is ruled out if its evidence is below this share of the other's.
_RULED_OUT = 0.6
#: The rotation is in doubt unless its evidence is this share of the most that it could be.
_COHERENT = 0.3
#: If it is in doubt, so many rotations over half a turn are tried.
_BLIND_TURNS = 10
#: The rotation is settled by parabolas through trials that are so many radians apart.
_NUDGES = np.deg2rad([6, 3])
#: It is rounded to this, so that another machine finds the same and can go on from a checkpoint.
_FINEST_TURN = math.radians(0.25)
#: The iterations of the trial that shows the atoms, and the width in pixels of what is taken off
#: its phase as background.
_STEPS, _BACKGROUND = 25, 4
#: Slices are tried if a thin trial leaves this multiple of the noise.
_THICK = 1.25
#: The frames, the slices and the steps of such a trial, and its gaps in depths of focus.
_PATCH, _SLICES, _THICK_STEPS, _GAPS = 64, 6, 60, np.array([0.25, 0.5, 1.0])
#: The sign of the gaps tells the turn if it changes the cost by this share.
_TELLING = 0.08
#: A centre of mass counts for no more than this many times the typical one, since one stray X-ray
#: can throw it anywhere.
_WILDEST = 5
#: A raster is folded wrongly if its neighbouring rows differ this many times as much as the frames
#: in a row, and this many standard deviations of chance more than under another folding.
_FOLDED, _FOLDED_SIGMAS = 1.2, 2.5


class Orientation(NamedTuple):
    """The scan's columns are first reversed, if it is mirrored, and it is then rotated."""

    rotation: float
    mirrored: bool


def turned(positions: Array, rotation: float, mirrored: bool) -> Array:
    """``positions`` along the axes of the detector."""
    points = positions @ (1, -1j if mirrored else 1j) * np.exp(1j * rotation)
    return np.column_stack([points.real, points.imag])


def deflections(centres: Array, shape: Shape) -> Array:
    """The ``centres`` of mass as a complex image, less the plane that descan or a wedge adds."""
    values = centres @ (1, 1j)
    values = values - complex(*np.median(centres, axis=0))
    limit = _WILDEST * np.median(abs(values))
    values = values * np.divide(
        limit, abs(values), out=np.ones(len(values)), where=abs(values) > limit
    )
    basis = np.column_stack([np.ones(len(values)), *np.indices(shape).reshape(2, -1)])
    return (values - basis @ np.linalg.lstsq(basis, values)[0]).reshape(shape)


def warn_if_folded_wrongly(field: Array) -> None:
    """Neighbours in a raster have like deflections, down a column as along a row."""
    (rows, columns), flat = field.shape, field.ravel()
    snake = np.where(np.arange(rows)[:, None] % 2, field[:, ::-1], field).ravel()

    def difference(values: Array, lag: int) -> float:
        return float(np.mean(abs(values[lag:] - values[:-lag]) ** 2))

    others = {
        f"rows of {length} frames": difference(flat, length)
        for length in (columns + 1, columns - 1, columns + 2, columns - 2, rows)
        if 2 < length < flat.size / 2 and length != columns
    }
    others["every other row reversed"] = difference(snake, columns)
    along, down = float(np.mean(abs(np.diff(field)) ** 2)), difference(flat, columns)
    name = min(others, key=others.__getitem__)
    chance = _FOLDED_SIGMAS * down / math.sqrt(flat.size)
    if down > _FOLDED * along and down - others[name] > max(chance, abs(others[name] - along)):
        checks.warn(
            f"The raster looks wrongly folded: neighbouring frames are more alike with {name} than "
            f"in the given {rows} x {columns}. Check for a flyback frame, or rows for columns."
        )


def orientations(field: Array, rotation: float | None) -> list[Orientation]:
    """Those that this ``field`` of deflections leaves possible, but for a half turn."""
    shape = field.shape
    taper = np.outer(*(scipy.signal.windows.hann(n + 2)[1:-1] for n in shape))
    spectrum = np.fft.fft2(taper * field)
    down, across = map(np.fft.fftfreq, shape)
    # The taper smears each frequency, which turns the lowest ones the most.
    pairs = spectrum * np.roll(spectrum[::-1, ::-1], 1, (0, 1)) * np.hypot.outer(down, across)
    found = {}
    for mirrored in (False, True):
        directions = np.arctan2(-across if mirrored else across, down[:, None])
        evidence = np.sum(pairs * np.exp(-2j * directions)) / (np.sum(abs(pairs)) or 1)
        angle = float(np.angle(evidence)) / 2 if rotation is None else rotation
        found[Orientation(angle, mirrored)] = (evidence * np.exp(-2j * angle)).real
    if (best := max(found.values())) > _COHERENT:
        return [orientation for orientation, value in found.items() if value > _RULED_OUT * best]
    angles = np.pi * np.arange(_BLIND_TURNS) / _BLIND_TURNS if rotation is None else [rotation]
    return [Orientation(float(angle), mirrored) for angle in angles for mirrored in (False, True)]


def settled(cost: Callable[[Orientation], float], orientation: Orientation) -> Orientation:
    """``orientation`` with the rotation nearby that has the lowest ``cost``."""
    angle, mirrored = orientation
    for nudge in _NUDGES:
        before, at, after = (cost(Orientation(angle + k * nudge, mirrored)) for k in (-1, 0, 1))
        bend = max(before + after - 2 * at, abs(before - after) / 3, np.finfo(float).tiny)
        angle += float(nudge * (before - after) / (2 * bend))
    return Orientation(round(angle / _FINEST_TURN) * _FINEST_TURN, mirrored)


def is_half_a_turn_off(search: ProbeSearch, beam: Beam, space: FreeSpace, depth: float) -> bool:
    """Whether slices fit best with negative gaps, or atoms are dips. ``depth`` is of the focus."""
    thin = search.trial(beam, _STEPS)
    problem = trials_on(search.patch).problem(thin)
    with search.patch.working():
        found = frame_deviance(problem.likelihood, thin.x, thorough=False)
        if found.observed.sum() > _THICK * noise_in(problem, found)[0] * search.patch.summary.used:
            patch, probe = patch_of(search.patch, thin.x, _PATCH)[0], search.probe(beam)
            forwards, backwards = (
                min(_cost_in_slices(patch, probe, space, gap) for gap in sign * depth * _GAPS)
                for sign in (1, -1)
            )
            if abs(forwards - backwards) > _TELLING * max(forwards, backwards):
                return backwards < forwards
        light = illumination(problem.likelihood)
    x = thin.x.reshape(light.shape)
    phase = np.angle(x * scipy.ndimage.gaussian_filter(x * light, _BACKGROUND).conj())
    return bool(np.sum(light**2 * (phase - np.average(phase, weights=light**2)) ** 3) < 0)


def _cost_in_slices(patch: BatchedLikelihood, probe: Array, space: FreeSpace, gap: float) -> float:
    stack = Stack(np.full((_SLICES - 1, 1), gap), space.as_array(), probe.shape, False)
    run = trials_on(with_slices(patch, stack))
    probe = upstream(probe.astype(patch.domain.dtype), space, float(stack.gaps.sum()) / 2)
    start = tie_the_slices(run, set_up_the_probe(run, State(values={"probe": probe})))
    return run.trial(start, _THICK_STEPS).cost
