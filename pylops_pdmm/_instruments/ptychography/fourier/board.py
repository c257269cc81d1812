"""Where an LED board really is, and how wide the objective's aperture.

Descent cannot find either: an LED that is half a pixel off has no useful gradient. But the spectrum
of a bright-field frame shows two discs, whose centres are plus and minus that LED's shift and whose
radius is the pupil's (Eckert, Phillips and Waller). So an offset, a turn and a scale of the board,
and the radius, are sought that put circles on the steepest edges of those spectra: first on a grid,
and then by the simplex method on ever sharper spectra. The run starts afresh from what is found,
if a few steps show it to be better than what was given.

Bright-field LEDs lie near the axis, so they tell the turn and the scale too roughly for the outer
ones. Those two are then searched by short runs on all frames.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.signal

from ...._core.arrays import Array, abs2
from ...._core.stepper import Values
from ...._engine.data.likelihood import BatchedLikelihood
from ...._engine.machine.totals import Totals
from ...._problem.model.brightness import photons_of_each_frame
from ...._problem.model.parameters import Refinable
from ...._problem.model.problem import Problem
from ...._problem.model.settings import setting_of
from ...._solvers.run.run import Run
from ...._solvers.run.search import lowest_nearby
from ...._solvers.run.state import State
from ..models import scans_of
from ..parameters import Positions
from ..start import afresh
from .elements import LedScan, axial_corner

#: A frame is in the bright field with this share of the brightest one's photons. At least and at
#: most so many are used.
_BRIGHT, _LEAST_FRAMES, _MOST_FRAMES = 0.4, 3, 24
#: The grid: offsets as shares of the radius, turns in radians, scales, and multiples of the radius.
_OFFSETS, _TURNS = np.linspace(-0.4, 0.4, 11), np.linspace(-0.14, 0.14, 5)
_SCALES, _RADII = np.array([0.94, 1, 1.06]), 1.07 ** np.arange(-3, 4)
#: The blur of the spectra on that grid, as a share of the radius, and the least blur in pixels.
_FIRST_BLUR, _LEAST_BLUR = 0.07, 0.5
#: The points on a circle.
_CIRCLE = np.exp(2j * np.pi * np.arange(48) / 48)
#: The weight of a circle's points that lie inside its twin. It is for an LED on the axis.
_INSIDE_THE_TWIN = 0.01
#: The mean spectrum is blurred by this share of the radius, which takes the discs' edges out of it.
_MEAN_BLUR = 0.1
#: The spectrum of x stretches with the board, and takes back all but this share of its effect.
_NOT_ABSORBED = 0.1
#: The steps after which two geometries are compared, and two that are only a stride apart.
_STEPS, _WALK_STEPS = 10, 20
#: The first step of that search and its accuracy, as moves of the outermost LED in pixels.
_STRIDE, _ACCURACY = 1.0, 0.4
#: The edge is sought within so many pixels of the best radius, in so many steps.
_MARGIN, _EDGE_STEPS = 0.6, 40


class _Board(NamedTuple):
    """Shifts are complex numbers here: the row, plus ``1j`` times the column."""

    offset: complex
    factor: complex
    radius: float


def _radius(likelihood: BatchedLikelihood) -> float:
    """That of a disc with the area of the pupil's support."""
    return float(np.sqrt(np.count_nonzero(setting_of(likelihood, "support")) / np.pi))


def _shifts(likelihood: BatchedLikelihood) -> Array:
    return scans_of(likelihood)[0].as_given(setting_of(likelihood, "positions")) @ (1, 1j)


def bright_frames(likelihood: BatchedLikelihood) -> Array:
    """The numbers of the bright-field frames, or of some of them if they are many."""
    photons = photons_of_each_frame(likelihood)
    bright = np.flatnonzero(photons > _BRIGHT * photons.max())
    return bright[:: -(-len(bright) // _MOST_FRAMES) or 1]


def _bright_spectra(likelihood: BatchedLikelihood) -> tuple[Array, Array]:
    """The numbers of the bright-field frames, and the logarithms of their power spectra."""
    photons, bright, spectra = photons_of_each_frame(likelihood), bright_frames(likelihood), []
    for counts, span in zip(likelihood.sources, likelihood.spans, strict=True):
        for number in bright[(bright >= span.start) & (bright < span.stop)] - span.start:
            data = counts.read((slice(number, number + 1),))
            frame = data.clear(
                data.counts - data.counts.sum() / data.sum(np.ones_like(data.counts))
            )[0]
            taper = np.outer(*(scipy.signal.windows.tukey(size, 0.25) for size in frame.shape))
            spectra.append(
                np.log(
                    abs2(np.fft.fft2(frame * taper, norm="ortho"))
                    + photons[span][number] / frame.size
                )
            )
    return bright, np.array(list(itertools.chain(*likelihood.ranks.gather(spectra, "spectra"))))


def _edges(spectra: Array, centres: Array, radii: Array, width: float) -> Array:
    """The mean fall across the circles about ``centres``, which have a row for each radius."""
    fall = np.zeros(len(centres))
    for (spectrum, own), side in itertools.product(zip(spectra, centres.T, strict=True), (-1, 1)):
        points = own[:, None] + np.outer(radii + side * width, _CIRCLE)
        values = scipy.ndimage.map_coordinates(
            spectrum, [points.real, points.imag], order=1, mode="grid-wrap"
        )
        # Inside the twin disc, a phase object has no edge.
        beyond = abs(own[:, None] + points - side * width * _CIRCLE) - radii[:, None]
        weights = np.clip(beyond / (2 * width), 0, 1) + _INSIDE_THE_TWIN
        fall -= side * np.average(values, axis=1, weights=weights)
    return fall


def _fitted_board(likelihood: BatchedLikelihood) -> _Board | None:
    counts = likelihood.counts.values
    if len(counts.shape) != 3 or len(counts) != len(scans_of(likelihood)[0].corners):
        return None
    bright, spectra = _bright_spectra(likelihood)
    if len(bright) < _LEAST_FRAMES:
        return None
    shifts, radius = _shifts(likelihood)[bright], _radius(likelihood)
    # What is left is not the fall of the object's own spectrum.
    spectra -= scipy.ndimage.gaussian_filter(spectra.mean(axis=0), _MEAN_BLUR * radius, mode="wrap")

    def score(trials: Array, blurred: Array, blur: float) -> Any:
        down, across, turn, scale, size = np.atleast_2d(trials).T
        centres = radius * (down + 1j * across)[:, None] + np.outer(
            scale * np.exp(1j * turn), shifts
        )
        return -_edges(blurred, centres, radius * size, blur).reshape(trials.shape[:-1])

    best, blur = None, max(_FIRST_BLUR * radius, _LEAST_BLUR)
    while True:
        blurred = scipy.ndimage.gaussian_filter(spectra, (0, blur, blur), mode="wrap")
        if best is None:
            grid = np.array(list(itertools.product(_OFFSETS, _OFFSETS, _TURNS, _SCALES, _RADII)))
            best = grid[score(grid, blurred, blur).argmin()]
        edges = functools.partial(score, blurred=blurred, blur=blur)
        best = lowest_nearby(edges, best, blur / radius, 0.02 / radius)
        if blur <= _LEAST_BLUR:
            return _Board(
                radius * complex(*best[:2]), best[3] * np.exp(1j * best[2]), radius * best[4]
            )
        blur = max(blur / 2, _LEAST_BLUR)


def _positions(likelihood: BatchedLikelihood, shifts: Array) -> Values:
    scan = scans_of(likelihood)[0]
    corner = axial_corner(scan.dims, scan.frame)
    return {"positions": corner - np.column_stack([shifts.real, shifts.imag])}


def find_board(run: Run, state: State) -> State:
    """The stage that fits the board to the discs, and then searches its turn and its scale."""
    model, state = run.problem(state).likelihood, state.freeing(Board.key)
    if (board := _fitted_board(model)) is not None:
        fitted = _positions(model, board.offset + board.factor * _shifts(model))
        state = run.best_of([state, afresh(run, state.with_values(fitted))], _STEPS)
    shifts = _shifts(run.problem(state).likelihood)
    arms = shifts - shifts[np.argmin(abs(shifts))]

    def at(move: Array) -> State:
        moved = shifts + complex(*move) * arms / (abs(arms).max() or 1.0)
        return afresh(run, state.with_values(_positions(model, moved))) if move.any() else state

    return at(
        lowest_nearby(
            lambda move: run.trial(at(move), _WALK_STEPS).cost, np.zeros(2), _STRIDE, _ACCURACY
        )
    )


def find_aperture(run: Run, state: State) -> State:
    """The stage that tries radii near that of the discs."""
    model = run.problem(state).likelihood
    board = _fitted_board(model)
    radii = _RADII * _radius(model) if board is None else board.radius + np.array([-0.3, 0, 0.3])
    others = [afresh(run, state.with_values(_with_radius(model, radius))) for radius in radii]
    return run.best_of([state, *others], _STEPS)


def trim_the_aperture(run: Run, state: State) -> State:
    """The stage that lets the pupil show its edge. A misplaced board would smear that."""
    if Aperture.name not in (*run.refine, *state.taken):
        return state
    model = run.problem(state).likelihood
    # Too wide a support fits as well, but x then grows wild where the pupil passes next to nothing.
    # So the rim starts at half of its level, from which each ring must rise or fall.
    radius = _radius(model)
    narrow, wide = (_with_radius(model, radius + side * _MARGIN) for side in (-1, 1))
    wide = {**wide, "probe": (narrow["probe"] + wide["probe"]) / 2}
    probe = run.trial(afresh(run, state.with_values(wide)), _EDGE_STEPS).values["probe"]
    return afresh(run, state.with_values(_with_radius(model, _edge_of(probe, wide["support"]))))


def _edge_of(probe: Array, support: Array) -> float:
    """The radius at which a fitted pupil falls to half of its level just inside."""
    radii = _distances_from_the_centre(support)[support]
    sizes = np.sqrt(abs2(probe).reshape(-1, *support.shape).sum(axis=0))[support]
    rings, members = np.unique(radii.round(6), return_inverse=True)
    level = np.median(
        sizes[(radii < rings[-1] - 2 * _MARGIN) & (radii > rings[-1] / 2)].tolist() or sizes
    )
    return float(rings[np.argmax(np.cumsum(np.bincount(members, sizes - level / 2)))]) + 1e-3


def _distances_from_the_centre(support: Array) -> Array:
    centre = np.reshape(scipy.ndimage.center_of_mass(support), (2, 1, 1))
    return np.hypot(*(np.indices(support.shape) - centre))


class Board(Positions):
    """The shifts of all LEDs together: an offset, a turn, a scale and a shear."""

    key, fault = "board", "the LEDs are not where Op says"

    def begin(self, problem: Problem) -> Array:
        super().begin(problem)
        self._basis = scipy.linalg.orth(np.column_stack([self.start, np.ones(len(self.start))]))
        return np.zeros((self._basis.shape[1], 2))

    def value_at(self, coordinates: Array) -> Array:
        return self.start + self._basis @ coordinates.real.reshape(-1, 2)

    def gradient(
        self, model: BatchedLikelihood, x: Array, coordinates: Array, totals: Totals
    ) -> Array:
        return self._basis.T @ totals.assembled("positions", self.start.shape)

    def curvature(self, model: BatchedLikelihood, x: Array, coordinates: Array) -> Array:
        each = super().curvature(model, x, coordinates).reshape(-1, 2)
        return _NOT_ABSORBED * (self._basis**2).T @ each


class Aperture(Refinable):
    """The radius of the pupil's support."""

    name, fault = "aperture", "the objective's aperture is not what the pupil says"

    def why_unavailable(self, problem: Problem) -> str:
        is_led = isinstance(scans_of(problem.likelihood)[0], LedScan)
        return "" if is_led else "only a FourierPtychography has an aperture"

    def shown(self, likelihood: BatchedLikelihood) -> float:
        return _radius(likelihood)


def _with_radius(likelihood: BatchedLikelihood, radius: float) -> Values:
    """The pupil cut to this radius, or continued up to it from its nearest pixels."""
    probe, support = (setting_of(likelihood, name) for name in ("probe", "support"))
    disc = _distances_from_the_centre(support) <= radius
    nearest = scipy.ndimage.distance_transform_edt(
        ~support, return_distances=False, return_indices=True
    )
    return {"probe": probe[..., *nearest] * disc, "support": disc}
