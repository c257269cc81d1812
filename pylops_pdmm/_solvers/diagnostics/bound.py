"""The Cramer-Rao bound: the diagonal of the inverse of the Fisher information."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from ..._core.arrays import Array, Seed, as_real, epsilon, real_type
from ..._core.domain import Domain
from ..._engine.arrays import unit_phase
from ..._engine.data.batches import Batch
from ..._engine.data.detector import Detector
from ..._engine.data.distributed import local_model, ranks_of
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.kernels.likelihood import expected_counts
from ..._engine.kernels.vectors import norm
from ..._engine.machine import checks
from ..._problem.model.arguments import checked_likelihood, checked_x
from ..._problem.model.constraints import checked_in
from ..._problem.model.transmission import behind_a_sample
from ..._problem.preconditioners.columns import of_columns
from ..._problem.preconditioners.dense import require_room
from ..._problem.preconditioners.routes import Gram
from ..results.result import require_no_result

#: Up to this many real unknowns the exact bound is the cheaper.
_EXACT = 2048
_CG_STEPS = 2000
_PROBES = range(1, 1001)


def cramer_rao(
    Op: Any,
    x: ArrayLike,
    background: ArrayLike = 0.0,
    *,
    detector: Detector | None = None,
    valid: ArrayLike | None = None,
    constraint: str | None = None,
    support: ArrayLike | None = None,
    magnitude: Any = None,
    phase: Any = None,
    method: str = "auto",
    accuracy: float = 0.1,
    rng: Seed = 0,
) -> Array:
    r"""A lower bound on the mean of ``abs(error)**2`` in each element of x.

    It bounds unbiased estimates, and so unregularised ones: a penalty trades bias for variance and
    can go below it. The global phase is set aside, as in :func:`nrmse`.

    Parameters
    ----------
    Op, background, detector, valid, constraint, support, magnitude, rng
        As in :func:`pdmm`. ``"nonnegative"`` counts as ``"real"``, and a magnitude only where it
        is known exactly. Read noise counts as further photons.
    x : array_like
        The truth, or an estimate of it.
    phase : number, pylops.LinearOperator or matrix, optional
        As in :func:`pdmm`. The bound is then on the variance of each coefficient, and is exact.
    method : {"auto", "exact", "probes"}, optional
        Invert the Fisher matrix, or estimate the diagonal of its inverse from random probes and
        conjugate gradients. ``"auto"`` is exact up to 2,048 real unknowns.
    accuracy : float, optional
        The relative error of the elements, in the root mean square, that probes may leave. They
        are added until their standard error is two thirds of this.

    Returns
    -------
    numpy.ndarray
        The bound, shaped ``Op.dims``; zero outside the support. With ``phase``, shaped like c.

    Raises
    ------
    ValueError
        If x is not identifiable: some change other than the global phase leaves the counts alone.

    Notes
    -----
    With :math:`J` the Jacobian of :math:`m = R |A x|^2 + b` in the real and imaginary parts of x,
    the Fisher matrix is :math:`J^T \operatorname{diag}(1/m) J`. Two arrays of the data's size are
    kept.

    Examples
    --------
    >>> pp.cramer_rao(np.eye(2), [3.0, 5.0]).round(6)
    array([0.25, 0.25])
    """
    require_no_result("cramer_rao", Op, x)
    ranks = ranks_of(Op)
    known: dict[str, Any] = {
        "valid": valid,
        "constraint": constraint if phase is None else "complex",
        "support": support,
        "magnitude": magnitude,
        "detector": detector,
    }
    with ranks.together():
        checks.choice(method, "method", ("auto", "exact", "probes"))
        checks.number(accuracy, "accuracy", positive=True)
        likelihood = checked_likelihood(Op, None, ranks, x=x, background=background, **known)
    likelihood.require_linear("cramer_rao")
    domain = likelihood.domain
    with likelihood.working():
        ranks.agree(method=method, accuracy=accuracy)
        if phase is not None:
            return _of_a_sample(likelihood, x, phase, constraint)
        table = checked_x(x, "x", likelihood).reshape(-1, domain.columns)
        bound, generator = np.zeros(table.shape), ranks.generator(rng)
        for j in range(domain.columns):
            single = of_columns(likelihood, [j]) if domain.columns > 1 else likelihood
            fisher = _Fisher(single, table[:, j].copy())
            exact = method == "exact" or (method == "auto" and fisher.size <= _EXACT)
            variances = fisher.exact() if exact else fisher.probed(accuracy, generator)
            bound[single.domain.free, j] = variances
    return domain.shaped(bound.ravel())


def _of_a_sample(
    likelihood: BatchedLikelihood, x: Any, phase: Any, constraint: str | None
) -> Array:
    """The bound on the c behind the wave ``x``."""
    if likelihood.domain.columns > 1:
        raise ValueError("phase needs an x with one column.")
    sample = behind_a_sample(likelihood, phase, constraint).transmission
    assert sample is not None
    terms, domain = math.prod(sample.dims), replace(sample.domain, magnitude=None)
    require_room(64 * terms * domain.count, "The bound with this phase", "Use fewer terms.")
    units = (np.eye(1, terms, k, real_type(domain.dtype))[0] for k in range(terms))
    basis = np.column_stack([sample.phase(unit) for unit in units])
    # A sample that absorbs changes the magnitude too.
    wave = checked_in(domain if basis.imag.any() else sample.domain, local_model(x, "x"), "x")
    fisher = _Fisher(replace(likelihood, domain=domain), wave)
    return fisher.of_coefficients(basis, wave).reshape(sample.dims)


class _Fisher:
    """The Fisher matrix on the free real coordinates, filled in along the global phase."""

    def __init__(self, likelihood: BatchedLikelihood, x: Array) -> None:
        self._likelihood, self._domain = likelihood, likelihood.domain
        self._free, self._gram = self._domain.free, Gram(likelihood, "auto")
        if unseen := self._domain.count - np.count_nonzero(self._gram.seen):
            raise _unidentifiable(f"no measurement sees {unseen} of its elements", self._domain)
        if not x.any():
            raise _unidentifiable(
                "it is zero, where the counts do not change to first order", self._domain
            )
        parts, fixed = 2 if self._domain.is_complex else 1, self._domain.fixed[self._free]
        # Each element's coordinates lie along it and across it. A known magnitude drops the first.
        self._turn = unit_phase(x[self._free])
        self._kept = np.column_stack([~fixed, np.ones_like(fixed)])[:, :parts].ravel()
        self._owners = np.repeat(np.arange(self._domain.count), parts)[self._kept]
        self.size = len(self._owners)
        self._fields = [np.empty(blocks.dimsd, blocks.dtype) for blocks in likelihood.operators]
        self._weights = [
            np.empty(source.values.shape, source.precision) for source in likelihood.sources
        ]
        likelihood.total(x, self._keep, raw=True)
        #: The unit vector along the global phase; zero for a real x.
        self._phase = self._packed(1j * x / norm(x) if self._domain.is_complex else 0 * x)
        self._fill = 1 / float(np.mean(1 / self._gram.diagonal[self._free]))

    def _keep(self, field: Array, batch: Batch) -> float:
        """Keep the field, and ``2 / sqrt(m)`` where a measurement would be used."""
        data, own = batch.read(), batch.source.calibration.at(batch.place)
        mean = expected_counts(
            batch.response.effective(field), data, float(np.finfo(field.dtype).tiny)
        )
        weights = data.clear(2 / np.sqrt(mean))
        if own.saturation is not None:
            weights[own.offset + own.gain * (mean - own.variance(mean.dtype)) >= own.saturation] = 0
        self._fields[batch.part][batch.response.field_place] = field
        self._weights[batch.part][batch.place] = weights
        return 0.0

    def _packed(self, vector: Array) -> Array:
        return as_real(vector[self._free] * self._turn.conj())[self._kept].astype(np.float64)

    def _unpacked(self, coordinates: Array) -> Array:
        vector = np.zeros(self._domain.size, self._domain.dtype)
        values = np.zeros(self._kept.size, real_type(vector.dtype))
        values[self._kept] = coordinates
        vector[self._free] = values.view(vector.dtype) * self._turn
        return vector

    def _apply(self, coordinates: Array) -> Array:
        def kernel(field: Array, batch: Batch) -> float:
            response, weights = batch.response, self._weights[batch.part][batch.place]
            d = self._fields[batch.part][response.field_place]
            change = response.apply((d.conj() * field).real) * weights
            np.multiply(d, response.spread(change * weights), out=field)
            return 0.0

        image = self._likelihood.sweep(self._unpacked(coordinates), kernel, raw=True)[1]
        return self._packed(image) + self._fill * (self._phase @ coordinates) * self._phase

    def _by_element(self, values: Array) -> Array:
        return np.bincount(self._owners, values, self._domain.count)

    def exact(self) -> Array:
        if self.size == 0:
            return np.zeros(self._domain.count)
        require_room(32 * self.size**2, 'method="exact"', 'Use method="probes".')
        matrix = np.array([self._apply(np.eye(1, self.size, j)[0]) for j in range(self.size)])
        scale = self._gram.diagonal[self._free][self._owners].astype(np.float64) ** -0.5
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 * np.outer(scale, scale))
        least = max(1e-12, 10 * epsilon(self._domain.dtype)) * values[-1]
        if hidden := np.count_nonzero(values <= least):
            raise _unidentifiable(
                f"the counts do not change along {hidden} directions", self._domain
            )
        return self._by_element(
            scale**2 * (vectors**2 @ (1 / values)) - self._phase**2 / self._fill
        )

    def of_coefficients(self, basis: Array, x: Array) -> Array:
        """The bound for a phase ``basis @ c``."""
        changes = np.column_stack([self._packed(1j * x * column) for column in basis.T])
        lengths = np.linalg.norm(changes, axis=0)
        changes = (changes - np.outer(self._phase, self._phase @ changes)) / (
            lengths + (lengths == 0)
        )
        matrix = changes.T @ np.column_stack([self._apply(change) for change in changes.T])
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        seen = values > max(1e-12, 10 * epsilon(self._domain.dtype)) * values[-1]
        # Only a piston may be hidden.
        parts = np.vstack([basis[self._free].real, basis[self._free].imag])
        level = np.repeat([1.0, 0.0], len(self._free))
        if np.count_nonzero(~seen) > np.allclose(parts @ np.linalg.lstsq(parts, level)[0], level):
            raise _unidentifiable("the counts do not change with some terms of phase", self._domain)
        return vectors[:, seen] ** 2 @ (1 / values[seen]) / (lengths + (lengths == 0)) ** 2

    def _solve(self, target: Array) -> Array:
        metric, shape = self._gram.approximate(damped=True), (self.size, self.size)
        system, preconditioner = (
            scipy.sparse.linalg.LinearOperator(shape, action, dtype=np.float64)
            for action in (self._apply, lambda v: self._packed(metric.solve(self._unpacked(v))))
        )
        # A hidden direction holds about 1 / sqrt(size) of a probe: the residual must be less.
        rtol = 0.01 / self.size**0.5
        try:
            solution, failed = scipy.sparse.linalg.cg(
                system, target, M=preconditioner, rtol=rtol, maxiter=_CG_STEPS
            )
            # In a null space the recursion can lose touch with the true residual.
            failed = failed or norm(self._apply(solution) - target) > 10 * rtol * norm(target)
        except checks.NonFiniteError:
            failed = True
        if failed:
            raise _unidentifiable(
                "its Fisher matrix is singular, or too nearly so to be solved", self._domain
            )
        return solution

    def probed(self, accuracy: float, rng: np.random.Generator) -> Array:
        """Hutchinson's estimate: the mean of ``signs * F^-1 signs``."""
        mean, squares = np.zeros(self._domain.count), np.zeros(self._domain.count)
        for count in _PROBES:
            signs = rng.choice([-1.0, 1.0], self.size)
            target = signs - (self._phase @ signs) * self._phase
            sample = self._by_element(signs * self._solve(target))
            change = sample - mean
            mean += change / count
            squares += change * (sample - mean)
            error = np.sqrt(np.mean(squares / mean**2) / (count * max(count - 1, 1)))
            if count >= 8 and 1.5 * error <= accuracy and mean.min() > 0:
                return mean
        checks.warn(f"After {count} probes the accuracy is {1.5 * error:.2g}, not {accuracy:g}.")
        return np.maximum(mean, 0)


def _unidentifiable(reason: str, domain: Domain) -> ValueError:
    return ValueError(
        f"x is not identifiable, so no finite bound exists: {reason}. Add measurements, or say "
        f"what is known with support={' or constraint=' * domain.is_complex}."
    )
