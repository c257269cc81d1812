"""The bright disc of 4D-STEM frames, and how the scan lies against the detector.

The centres of mass are the gradient of the object's phase, blurred by the probe. So their spectrum
C, as complex numbers, is ``exp(i rotation) i k Phi(k)`` for a real Phi, and ``C(k) C(-k) / k**2``
has twice the rotation as its angle, at every k. This is the rotation that makes the field free of
curl. With a mirror, k is conjugated. Noise is independent at k and -k, and adds no bias.

Short trial reconstructions then find the defocus, and settle the rotation more finely. If the beam
is too wide for the centres of mass to show anything, they try all rotations.

That leaves a half turn open, which would reverse the phase and the defocus. The turn is chosen that
makes atoms peaks of phase: a trial's phase must be skewed upwards.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal

from ..._backend.arrays import Array, Shape
from ..._data.measurements import Measurements
from ..centres import centres_of_mass
from ..instruments import illumination
from ..probe_guess import Beam, ProbeSearch

#: The directions along which the disc's edge is sought.
_RAYS = np.exp(2j * np.pi * np.arange(72) / 72)
#: The edge lies within this many pixels, and this share of the radius, of its last estimate.
_EDGE_PIXELS, _EDGE_SHARE = 2.0, 0.1
#: A disc is at least this many pixels in radius, and this many times as bright as its surroundings.
_LEAST_RADIUS, _LEAST_CONTRAST = 2.0, 1.5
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


def bright_disc(mean: Array) -> tuple[Array, float]:
    """The centre and the radius of the circle on which the ``mean`` frame falls most steeply."""
    smooth = scipy.ndimage.median_filter(mean, 3)
    if not smooth.any():
        raise ValueError("y holds no bright disc: its mean frame is empty but for single pixels.")
    plateau = np.sum(smooth**2) / np.sum(smooth)
    lit = scipy.ndimage.binary_fill_holes(smooth > plateau / 2)
    centre, radius = complex(*scipy.ndimage.center_of_mass(lit)), math.sqrt(lit.sum() / math.pi)
    for _ in range(3):
        radii = radius + max(_EDGE_PIXELS, _EDGE_SHARE * radius) * np.linspace(-1, 1, 33)
        points = centre + np.outer(_RAYS, radii)
        rays = scipy.ndimage.map_coordinates(mean, [points.real, points.imag], order=1, cval=np.nan)
        whole = np.isfinite(rays).all(axis=1)
        is_a_disc = whole.mean() > 0.5 and radius >= _LEAST_RADIUS
        if not (is_a_disc and rays[whole, 0].mean() > _LEAST_CONTRAST * rays[whole, -1].mean()):
            raise ValueError(
                "y holds no bright disc that lies within the frames. Its last two axes must be the "
                "detector's, with the beam near their middle and not in a corner."
            )
        falls = np.maximum(-np.diff(rays[whole]), 0) ** 2 + np.finfo(float).tiny
        edges = falls @ (radii[1:] + radii[:-1]) / (2 * falls.sum(axis=1))
        basis = np.column_stack([np.ones(len(_RAYS)), _RAYS.real, _RAYS.imag])[whole]
        radius, down, across = np.linalg.lstsq(basis, edges)[0].tolist()
        centre += complex(down, across)
    return np.array([centre.real, centre.imag]), radius


class Orientation(NamedTuple):
    """The scan's columns are first reversed, if it is mirrored, and it is then rotated."""

    rotation: float
    mirrored: bool


def turned(positions: Array, rotation: float, mirrored: bool) -> Array:
    """``positions`` along the axes of the detector."""
    points = positions @ (1, -1j if mirrored else 1j) * np.exp(1j * rotation)
    return np.column_stack([points.real, points.imag])


def _without_trend(values: Array, shape: Shape) -> Array:
    """As an image, less the plane that descan or a wedge adds."""
    basis = np.column_stack([np.ones(len(values)), *np.indices(shape).reshape(2, -1)])
    return (values - basis @ np.linalg.lstsq(basis, values)[0]).reshape(shape)


def orientations(
    measurements: Measurements, shape: Shape, rotation: float | None
) -> list[Orientation]:
    """Those that the centres of mass leave possible, but for a half turn."""
    taper = np.outer(*(scipy.signal.windows.hann(n + 2)[1:-1] for n in shape))
    spectrum = np.fft.fft2(taper * _without_trend(centres_of_mass(measurements) @ (1, 1j), shape))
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


def shows_atoms_as_dips(search: ProbeSearch, beam: Beam) -> bool:
    """Whether the phase of a trial is skewed downwards."""
    found = search.trial(beam, _STEPS)
    light = illumination(search.patch.at(found.values))
    x = found.x.reshape(light.shape)
    phase = np.angle(x * scipy.ndimage.gaussian_filter(x * light, _BACKGROUND).conj())
    return bool(np.sum(light**2 * (phase - np.average(phase, weights=light**2)) ** 3) < 0)
