"""The metric for a sample c behind ``phase=B``.

A change of c changes the wave by ``1j * x * (B @ change)``. So with D the diagonal of the wave's
own Gram matrix, times the squared magnitude, the Gram matrix of c is the real part of ``B^H D B``.
A small one is formed and factorised. Any other is probed, without a pass over the counts: behind a
projector, that finds the ramp filter.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._core.arrays import Array, gaussian, total
from ..._core.metric import Diagonalised, Metric
from ..._engine.data.likelihood import BatchedLikelihood
from .circulant import TEST_VECTORS, CirculantEstimate, circulant_estimate
from .diagonalised import diagonalised
from .estimate import DRAWS, diagonal_from
from .factorised import Factorised
from .routes import Gram

#: The share of its diagonal that is added to the metric, since columns of B may be nearly alike.
_DAMPING = 1e-6
#: Up to this size of c, and this many entries in B, the matrix is formed.
_SMALL, _MOST_ENTRIES = 256, 2**25


class TransmissionGram(Gram):
    """``Re(B^H D B)``."""

    def __init__(self, likelihood: BatchedLikelihood) -> None:
        sample, domain = likelihood.transmission, likelihood.domain
        assert sample is not None
        self._likelihood, self._domain, self._sample_map = likelihood, domain, sample
        self.forced, self.contrast, self.unseen = False, None, 0
        self._exact: dict[bool, Metric] = {}
        self._weights = Gram(likelihood.of_the_wave, "auto").diagonal * sample.magnitude**2
        matrix = None
        if sample.operator is None:
            self.route, diagonal = "diagonal", self._weights * abs(sample.factor) ** 2
        elif domain.size <= _SMALL and domain.size * sample.domain.size <= _MOST_ENTRIES:
            units = np.eye(domain.size, dtype=domain.dtype)
            matrix = np.array(
                [sample.adjoint(self._weights * sample.phase(u)) for u in units], float
            )
            self.route, diagonal = "cholesky", matrix.diagonal()
        else:
            self.route, diagonal = "lsqr", diagonal_from(self.draws(DRAWS), domain)
        self.seen = diagonal > 0
        if not self.seen.any():
            raise ValueError("phase is zero wherever there is light, so no count depends on c.")
        self.mean = total(diagonal) / int(np.count_nonzero(self.seen))
        self.diagonal = np.where(self.seen, diagonal, self.mean).astype(domain.dtype)
        if matrix is not None:
            free = domain.free
            factors = Factorised(matrix[np.ix_(free, free)], self.diagonal, free, _DAMPING, domain)
            self._exact = {False: factors, True: factors}

    def draws(self, count: int) -> Iterator[Array]:
        rng, wave = np.random.default_rng(count), self._sample_map.domain
        roots = np.sqrt(2 * self._weights)
        for _ in range(count):
            yield self._sample_map.adjoint(roots * gaussian(rng, wave.size, wave.dtype))

    @cached_property
    def _circulant(self) -> CirculantEstimate | None:
        if self.route != "lsqr":
            return None
        return circulant_estimate(self.diagonal_metric, self.draws(TEST_VECTORS))

    def exact(self, damped: bool = False) -> Metric:
        return self.approximate(damped)

    @property
    def _needs_fisher(self) -> bool:
        return True

    def _from_the_gram(self) -> Diagonalised | None:
        return diagonalised(self._exact[True]) if self._exact else None

    def approximate(self, damped: bool = False) -> Metric:
        return self._exact.get(damped) or (not damped and self._circulant) or self.diagonal_metric

    @property
    def spectrum(self) -> None:
        return None
