"""Plug and play: a denoiser in the place of a proximal step.

This is Venkatakrishnan, Bouman and Wohlberg's ADMM. One step lowers the cost of the counts, plus a
pull towards the last denoised image, by the accelerated steps in the Gram metric. The other
denoises. The pull is as stiff as the counts are in a typical pixel, so the denoiser's sigma is the
noise that they leave there.

A denoiser need not be the proximal step of any penalty, and the steps need not come to rest. So a
run also ends once they are small beside that noise, or have stopped shrinking.
"""

import math

import numpy as np

from ..._core.arrays import Array, abs2, share_of, total
from ..._core.stepper import Rule, Step, Stepper, Stop, minimize
from ..._engine.data.batches import Batch
from ..._engine.kernels.likelihood import expected_counts
from ..._engine.kernels.vectors import inner, norm
from ..model.problem import Problem
from ..priors.learnt import Denoiser
from .accelerated import descent

#: The accelerated steps between two calls of the denoiser.
_INNER_STEPS = 3
#: A step that moves a typical pixel by this share of sigma cannot matter.
_SMALL = 0.02
#: The steps have stopped shrinking if so many have not beaten the shortest by this factor.
_PATIENCE, _SHORTER = 6, 0.9
#: Values that fit better than this share of Poisson noise are taken to have that much.
_LEAST_DISPERSION = 1e-12


def noise_of(problem: Problem, x: Array) -> tuple[Array, float]:
    """The cost's curvature in each pixel at ``x``, and the counts' variance over Poisson's."""
    model = problem.likelihood

    def sums(field: Array, batch: Batch) -> Array:
        data = batch.read()
        mean = expected_counts(field, data, model.floor)
        terms = (
            abs2(field) / mean,
            abs2(mean - data.counts) / (mean + model.summary.mean),
            data.counts / (mean + model.summary.mean),
        )
        return np.array([total(data.clear(term)) for term in terms])

    signal, misfit, noise = model.total(x, sums).tolist()
    dispersion = misfit / noise if model.summary.fractional and noise else 1.0
    share = signal / model.summary.used or 1.0  # A background takes information away.
    return share * problem.gram.diagonal, max(dispersion, _LEAST_DISPERSION)


class PlugAndPlay(Stepper):
    """Its x is the denoised image, and its cost that of the counts."""

    def __init__(self, problem: Problem, x: Array, denoiser: Denoiser, strength: float) -> None:
        stiffness, dispersion = noise_of(problem, x)
        self._problem, self._denoiser = problem, denoiser
        self._pull = total(stiffness * problem.gram.seen) / np.count_nonzero(problem.gram.seen)
        self._sigma = strength * math.sqrt(dispersion / (2 * self._pull))
        self._fit, self._multiplier, self._lengths = x, np.zeros_like(x), list[float]()
        self.x, self.cost = x, problem.cost(x)

    def _denoised(self, x: Array) -> Array:
        problem, image = self._problem, x.reshape(self._problem.domain.dims)
        if problem.domain.is_complex:
            # Most of the picture is then in the first part, and that is mostly positive.
            turn = np.exp(0.5j * np.angle(x @ x))
            turn *= math.copysign(1, (x.sum() / turn).real)
            parts = (image / turn).real, (image / turn).imag
            along, across = (self._denoiser._denoised(part, self._sigma) for part in parts)
            image = turn * (along + 1j * across)
        else:
            image = self._denoiser._denoised(image, self._sigma)
        # A denoiser that draws random numbers must not make the ranks differ.
        flat = problem.likelihood.ranks.gather(image.ravel().astype(x.dtype), "denoised")[0]
        return problem.project_feasible(problem.domain.project(flat))

    def advance(self, tol: float) -> Step:
        problem, centre, restrict = (
            self._problem,
            self.x - self._multiplier,
            self._problem.domain.restrict,
        )

        def loss(x: Array) -> tuple[float, Array]:
            value, gradient = problem.evaluate(x)
            offset = x - centre
            return value + self._pull * inner(offset, offset), gradient + restrict(
                self._pull * offset
            )

        self._fit = minimize(descent(problem, self._fit, loss), Rule(_INNER_STEPS)).x
        x = self._denoised(self._fit + self._multiplier)
        self._multiplier = self._multiplier + self._fit - x
        self._lengths.append(max(norm(x - self.x), norm(x - self._fit)))
        self.x, self.cost = x, problem.cost(x)
        is_small = self._lengths[-1] < _SMALL * self._sigma * math.sqrt(problem.domain.count)
        early, late = self._lengths[:-_PATIENCE], self._lengths[-_PATIENCE:]
        has_settled = bool(early) and min(late) > _SHORTER * min(early)
        end = Stop.NOISE if is_small else Stop.UNSETTLED if has_settled else None
        return Step(
            share_of(self._lengths[-1], norm(problem.domain.restrict(x.copy()))),
            end=end if tol else None,
        )
