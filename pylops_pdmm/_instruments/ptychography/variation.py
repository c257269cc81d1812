"""A probe that changes from frame to frame, as it does when the focus drifts.

The probe of frame m is the common one plus ``sum_k weights[m, k] * patterns[k]``, much as in
Odstrcil and others' orthogonal probe relaxation. The weights are real, start at zero, and keep a
mean of zero. The patterns start as the probe's first and second derivatives in the defocus.
"""

import numpy as np

from ..._core.arrays import Array, abs2, as_real, real_type
from ..._core.stepper import Values
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.kernels.vectors import norm
from ..._engine.machine.totals import Totals
from ..._problem.model.parameters import Parameter
from ..._problem.model.problem import Problem
from ..._problem.model.settings import setting_of
from .models import ScanModel, scans_of
from .parameters import exposure, photons_through
from .sweep import Element, Sums

_PATTERNS = 2
#: A pattern's metric takes its weights to be at least this large, since they start at zero.
_LEAST_WEIGHT = 0.1


class Varying(Element):
    """Adds each frame's share of the patterns to the probe. It follows the source."""

    unknowns, per_frame = ("patterns", "weights"), ("weights",)

    def _factors(self, frames: slice) -> tuple[Array, Array]:
        patterns = np.ascontiguousarray(self.settings["patterns"])
        weights = self.settings["weights"][frames].astype(real_type(self.scan.dtype))
        return weights, as_real(patterns).reshape(len(patterns), -1)

    def forward(self, waves: Array, frames: slice) -> Array:
        out = self.buffer(frames.stop - frames.start)
        np.matmul(*self._factors(frames), out=as_real(out).reshape(len(out), -1))
        out += waves
        return out

    def backward(self, gradient: Array, waves: Array, frames: slice, sums: Sums) -> Array:
        if self.needs_gradient:
            (weights, patterns), rows = (
                self._factors(frames),
                as_real(gradient).reshape(len(gradient), -1),
            )
            sums.of("weights", self.settings["weights"].shape)[frames] += rows @ patterns.T
            own = sums.of("patterns", self.settings["patterns"].shape, gradient.dtype)
            own += (weights.T @ rows).view(own.dtype).reshape(own.shape)
        return gradient.sum(axis=0, keepdims=True)


def _first_patterns(scan: ScanModel) -> Array:
    """The probe's derivatives in the defocus, made orthogonal, each at the probe's power."""
    basis = [scan.settings["probe"].astype(complex)]
    for _ in range(_PATTERNS):
        pattern = scan.change_with_defocus(basis[-1])
        for other in basis:
            pattern -= other * np.vdot(other, pattern) / (np.vdot(other, other) or 1.0)
        basis.append(pattern * norm(basis[0]) / (norm(pattern) or 1.0))
    return np.array(basis[1:], scan.dtype)


class Variation(Parameter):
    """The patterns, and after them each frame's weights."""

    name, requires_grad = "variation", ("patterns", "weights")
    fault = "the probe changes from frame to frame"

    def installed(self, likelihood: BatchedLikelihood) -> BatchedLikelihood:
        scans = scans_of(likelihood)
        if Varying in scans[0].elements:
            return likelihood
        patterns = _first_patterns(scans[0])
        return likelihood.with_blocks(
            [
                s.with_element(
                    Varying, 1, patterns=patterns, weights=np.zeros((len(s.corners), _PATTERNS))
                )
                for s in scans
            ]
        )

    def begin(self, problem: Problem) -> Array:
        self._patterns, self._weights = (
            setting_of(problem.likelihood, n) for n in self.requires_grad
        )
        self._support = scans_of(problem.likelihood)[0].settings.get("support", True)
        return np.concatenate([self._patterns, np.zeros(self._weights.size)], axis=None)

    def values(self, coordinates: Array) -> Values:
        patterns, change = np.split(coordinates, [self._patterns.size])
        change = change.real.reshape(self._weights.shape).astype(float)
        weights = self._weights + change - change.mean(axis=0)
        return {"patterns": patterns.reshape(self._patterns.shape), "weights": weights}

    def gradient(
        self, model: BatchedLikelihood, x: Array, coordinates: Array, totals: Totals
    ) -> Array:
        slopes = totals.assembled("weights", self._weights.shape)
        return np.concatenate(
            [totals["patterns"] * self._support, slopes - slopes.mean(axis=0)], axis=None
        )

    def curvature(self, model: BatchedLikelihood, x: Array, coordinates: Array) -> Array:
        patterns, weights = (setting_of(model, name) for name in self.requires_grad)
        squares = np.mean(weights**2, axis=0) + _LEAST_WEIGHT**2
        own = np.multiply.outer(squares, np.broadcast_to(exposure(model, x), patterns.shape[1:]))
        powers = (
            abs2(patterns).reshape(len(patterns), -1).sum(axis=1)
            / norm(setting_of(model, "probe")) ** 2
        )
        photons = photons_through(model, x)
        by_frame = np.outer(
            photons + scans_of(model)[0].typical(photons), powers + _LEAST_WEIGHT**2
        )
        return np.concatenate([own, by_frame / 2], axis=None)

    def shown(self, likelihood: BatchedLikelihood) -> tuple[Array, Array]:
        return setting_of(likelihood, "patterns").copy(), setting_of(likelihood, "weights")
