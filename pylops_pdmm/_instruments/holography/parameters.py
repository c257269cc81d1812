"""The distances of holograms, their sideways drifts and their magnifications.

Each is like a phase on the transfer function, at a known rate for each frequency. So the curvature
is the power spectrum of x, weighted by the square of that rate.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.arrays import Array, abs2, total
from ..._engine.data.likelihood import BatchedLikelihood
from ..._problem.model.problem import Problem
from ..._problem.model.settings import Setting, common_moves, of_all_frames, setting_of
from ..._solvers.calibration.settings import search_setting
from ..._solvers.run.run import Run
from ..._solvers.run.state import State
from .sweep import FresnelBlocks, with_magnifications

#: A featureless x has no curvature. It is taken to have at least this contrast.
_LEAST_CONTRAST = 1e-3


def _filters(likelihood: BatchedLikelihood) -> list[Any]:
    return likelihood.operators


class _OfHolograms(Setting):
    def why_unavailable(self, problem: Problem) -> str:
        if problem.likelihood.frames == 1 and self.gauge(problem) is not None:
            return "x could take over any change in a single frame. Say what is known of x"
        return ""

    def _rates(self, blocks: FresnelBlocks) -> Sequence[Array]:
        return blocks.rates(self.name)

    def curvature(self, model: BatchedLikelihood, x: Array, coordinates: Array) -> Array:
        rows = []
        for blocks in _filters(model):
            planes = model.wave(x).reshape(-1, *blocks.plane) * blocks.scale
            power = abs2(np.fft.fftn(planes, axes=range(1, planes.ndim), norm="ortho")).sum(axis=0)
            power = power + _LEAST_CONTRAST**2 * (power.mean() or 1.0)
            flux = blocks.settings.get("amplitudes", np.ones(blocks.dimsd[0])) ** 2
            rows.append(np.outer(flux, [total(power * r**2) for r in self._rates(blocks)]))
        return of_all_frames(model, rows)


class Drifts(_OfHolograms):
    """How far each frame's image has moved, in pixels. x takes the mean, if it is free to."""

    name, requires_grad, fault = "positions", ("positions",), "the frames have drifted sideways"

    def gauge(self, problem: Problem) -> Array | None:
        moves = common_moves(problem.likelihood.frames, len(problem.wave_domain.dims[-2:]))
        return None if problem.wave_domain.has_a_place else moves


class Distances(_OfHolograms):
    """Each frame's distance. Where nothing is known of x, it is as good in any plane."""

    name, requires_grad, fault = "distances", ("distances",), "the distance is off"

    def gauge(self, problem: Problem) -> Array | None:
        domain = problem.wave_domain
        is_free = domain.is_complex and not (
            problem.has_a_prior or domain.is_bounded or domain.has_a_place
        )
        return common_moves(problem.likelihood.frames, 1) if is_free else None


class Magnifications(_OfHolograms):
    """Each frame's magnification. The first is held, since x could take over a common one."""

    name, requires_grad = "magnifications", ("magnifications",)
    fault = "the frames differ in their magnification"

    def installed(self, likelihood: BatchedLikelihood) -> BatchedLikelihood:
        filters = _filters(likelihood)
        return likelihood.with_blocks(
            [with_magnifications(b, np.ones(b.dimsd[0])) for b in filters]
        )

    def gauge(self, problem: Problem) -> Array:
        return np.eye(problem.likelihood.frames, 1)

    def _rates(self, blocks: FresnelBlocks) -> Sequence[Array]:
        # A pixel moves by its distance from the middle, whose mean square is a twelfth of the
        # side's.
        pairs = zip(blocks.rates("positions"), blocks.dimsd[-len(blocks.plane) :], strict=True)
        return [np.sqrt(sum((rate * side) ** 2 / 12 for rate, side in pairs))]


def search_distances(run: Run, state: State) -> State:
    """The stage that brings the holograms within their depth of focus."""
    problem, distances = run.problem(state), Distances()
    given = setting_of(problem.likelihood, distances.name)
    origin = 0.0 if distances.gauge(problem) is None else given.mean()
    # Over the depth of focus, the finest detail gains a phase of one radian.
    depth = 1 / np.abs(_filters(problem.likelihood)[0].rates(distances.name)[0]).max()
    if not (reach := np.abs(given - origin).max()):
        return state
    return search_setting(
        run, state, distances, lambda k: {"distances": origin + k * (given - origin)}, depth / reach
    )
