"""The Gram solve for an operator that can only be applied."""

import math

import numpy as np
import scipy.sparse.linalg

from ..._core.arrays import Array, as_real, real_type
from ..._core.metric import Metric
from ..._engine.data import whole_field
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.devices.array import is_on_a_device
from ..._engine.kernels.vectors import inner, norm

#: The residual that an iteration tests is not the one that matters, so it goes this much lower.
_MARGIN = 0.1


class Lsqr(Metric):
    """``G + shift base``, solved without forming it: inexactly, by LSQR.

    ``M x = v`` are the normal equations of ``[A; S] x = [0; v / S]`` with ``S**2 = shift base``.
    Columns are scaled by ``base``, and vectors are taken as real so that a real x needs no case
    of its own.
    """

    #: A solve need only cut its residual by this factor: the next one starts from its answer.
    _REDUCTION = 0.02
    #: The most steps in one solve, each of which is a sweep.
    _STEPS = 100

    def __init__(self, likelihood: BatchedLikelihood, base: Array, shift: float) -> None:
        self.domain, self._likelihood = likelihood.domain, likelihood
        self._root, self._shift = np.sqrt(base), shift

    @property
    def roots(self) -> Array:
        return self._root

    def apply(self, vector: Array) -> Array:
        return self._likelihood.gram(vector) + self._shift * self._root**2 * vector

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        domain, field = self.domain, self._likelihood.operator
        start = np.zeros_like(vector) if guess is None else guess
        residual = domain.restrict((vector if guess is None else vector - self.apply(guess)).copy())
        if is_on_a_device(residual):
            return start + self._by_conjugate_gradients(residual)
        residual /= self._root
        if (size := norm(residual)) == 0:
            return start.copy()
        rows = math.prod(field.dimsd) * (2 if field.dtype.kind == "c" else 1)
        damping, precision = math.sqrt(self._shift), real_type(domain.dtype)

        def forward(model: Array) -> Array:
            scaled = model.astype(precision).view(domain.dtype) / self._root
            return np.concatenate(
                [as_real(whole_field.forward(self._likelihood, scaled)), damping * model]
            )

        def adjoint(data: Array) -> Array:
            image = whole_field.adjoint(
                self._likelihood, data[:rows].astype(precision).view(field.dtype)
            )
            return as_real(image / self._root) + damping * data[rows:]

        target = np.concatenate([np.zeros(rows), as_real(residual / size)])
        shape = (target.size, target.size - rows)
        stacked = scipy.sparse.linalg.LinearOperator(shape, forward, adjoint, dtype=np.float64)
        # LSQR compares its gradient with the norm of the target, which is 1/damping times larger.
        solution = scipy.sparse.linalg.lsqr(
            stacked, target, atol=_MARGIN * self._REDUCTION * damping, btol=0, iter_lim=self._STEPS
        )[0]
        step = (solution * (size / damping)).astype(precision).view(domain.dtype)
        return start + step / self._root

    def _by_conjugate_gradients(self, residual: Array) -> Array:
        """The iterates of LSQR, from the normal equations. SciPy's cannot run on a device."""
        step, direction = np.zeros_like(residual), residual / self._root**2
        size = first = inner(residual, direction)
        for _ in range(self._STEPS):
            if size <= (_MARGIN * self._REDUCTION) ** 2 * first:
                break
            image = self.domain.restrict(self.apply(direction))
            length = size / inner(direction, image)
            step, residual = step + length * direction, residual - length * image
            size, before = inner(residual, scaled := residual / self._root**2), size
            direction = scaled + size / before * direction
        return step
