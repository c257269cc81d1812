"""The Gram solve: which of its three routes fits an operator, and the metric that each gives.

A diagonal G is divided by, also one that is diagonal in the Fourier basis. A G that is small enough
is formed and factorised. Any other is left to LSQR. The accelerated steps need only the rough shape
of G, at no passes a step: the survey's deflated diagonal or, where that is far from G, gains on a
basis of waves. They move to the factors if they prove slow, but to LSQR only if it was asked for.
"""

import copy
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._core.arrays import Array, epsilon, real_type, total
from ..._core.metric import Diagonal, Diagonalised, Metric
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.machine import checks
from .circulant import TEST_VECTORS, CirculantEstimate, circulant_estimate
from .dense import MEMORY_LIMIT, dense_bytes, dense_gram, require_room
from .diagonalised import diagonalised
from .estimate import deflate, estimate_gram, noise_images
from .factorised import Factorised
from .fisher import fisher_estimate
from .fourier_metrics import Contrast, Spectral, contrast_metric
from .lsqr import Lsqr

#: The automatic choice factorises only in this many bytes: time grows faster than memory.
_AUTOMATIC_LIMIT = 2**28
#: Forming G from an operator takes one sweep for each unknown.
_SMALL_OPERATOR = 128
#: That is less than one round of reflections would spend on its solves, up to this size.
_SEARCHED_OPERATOR = 450
#: Up to this size, the eigenvectors of G take less time than the steps that they save.
_SMALL_EIGENPROBLEM = 1024
#: The share of its diagonal that is added to G for a dual iteration, whose speed falls with the
#: condition number. It is left out if the scaled G has no eigenvalue below `_WELL_CONDITIONED`.
_DAMPING, _WELL_CONDITIONED = 0.1, 0.02
#: Otherwise the shift is this many square roots of the rounding unit: enough for a stable solve.
_LEAST_SHIFT = 10
#: Frequencies that pass with less than this share of the largest gain are held back, lest they fit
#: noise.
_LEAST_GAIN = 0.01
#: The mean of the diagonal must lie within this power of the type's range, so that its products
#: with x and with the counts still fit.
_RANGE_USED = 2 / 3
#: Forming G takes as long as a step for every ten unknowns; most runs end within the least number.
_UNKNOWNS_PER_STEP, _LEAST_STEPS_BEFORE_FACTORS = 10, 40


#: An eigenvalue of G, scaled by its diagonal, is weak below this.
_WEAK = 0.1


class Gram:
    """``G = A^H A`` on the allowed x; its real part, for a real x.

    Nothing costly is built until a metric is asked for. A ``damped`` metric is one that a dual
    iteration runs in, and is kept well conditioned. Any ``M >= G`` still majorises the cost.
    """

    _spectrum: Array | None = None
    _in_single: Any = None

    def __init__(self, likelihood: BatchedLikelihood, route: str) -> None:
        checks.choice(route, "gram", ("auto", "diagonal", "cholesky", "lsqr"))
        self._likelihood, self._domain = likelihood, likelihood.domain
        self._matrix, self.forced = likelihood.matrix, route != "auto"
        self._rng = np.random.default_rng(0)
        self._exact: dict[bool, Metric] = {}
        if route == "cholesky":
            require_room(self._factor_bytes(MEMORY_LIMIT), 'gram="cholesky"', 'Use gram="auto".')
        if route == "lsqr" and likelihood.ranks.distributed:
            raise ValueError('gram="lsqr" cannot run distributed. Leave gram="auto".')
        estimate = estimate_gram(likelihood, self._rng)
        diagonal, is_diagonal, self._sample = (
            estimate.diagonal,
            estimate.is_diagonal,
            estimate.sample,
        )
        diagonal = self._domain.vectors.cast(diagonal, diagonal.dtype)
        self._spectrum = estimate.spectrum
        if route == "diagonal" and not is_diagonal:
            raise ValueError(
                'gram="diagonal" does not fit this operator: A^H A is not diagonal. Use "auto".'
            )
        if route == "auto":
            small = self._matrix is not None or self._is_small
            fits = not is_diagonal and small
            fits = fits and self._factor_bytes(_AUTOMATIC_LIMIT) <= _AUTOMATIC_LIMIT
            route = "diagonal" if is_diagonal else "cholesky" if fits else "lsqr"
        self.route = route
        #: The unknowns that some measurement sees.
        self.seen = diagonal > 0
        if self._domain.support is not None:
            self.seen &= self._domain.support
        #: How many elements of x, or of its spectrum, none sees.
        self.unseen = self._domain.count - int(np.count_nonzero(self.seen))
        if self._spectrum is not None and self._domain.support is None:
            self.unseen = int(np.count_nonzero(self._spectrum == 0))
        self.mean = total(diagonal * self.seen) / max(int(np.count_nonzero(self.seen)), 1)
        limits = np.finfo(diagonal.dtype)
        if not limits.tiny**_RANGE_USED < self.mean < limits.max**_RANGE_USED:
            raise ValueError(
                f"Op is zero, or too small or large for {self._domain.dtype}: the mean squared "
                f"norm of its columns is {self.mean:.3g}. Rescale it, or use double precision."
            )
        floors = [blocks.gram_floor for blocks in likelihood.operators]
        self._floor = max(likelihood.ranks.gather(max(floors), "floor"))
        least = self._floor * diagonal.max()
        #: The diagonal of G, or an estimate, made positive.
        self.diagonal = np.maximum(np.where(self.seen, diagonal, self.mean), least)

    def for_likelihood(self, likelihood: BatchedLikelihood) -> Self:
        """The same G, for the same operators in single precision. It is made once."""
        if self._in_single is not None:
            return self._in_single
        other, dtype = copy.copy(self), likelihood.domain.dtype
        other._likelihood, other._domain = likelihood, likelihood.domain
        other._matrix, self._in_single = likelihood.matrix, other
        if self._sample is not None:
            other._sample = self._sample[0].astype(dtype), self._sample[1].astype(dtype)
        other.diagonal = self.diagonal.astype(real_type(dtype))
        other._exact = {}
        for name in (
            "diagonal_metric",
            "_deflated",
            "_circulant",
            "_curvature",
            "factors",
            "contrast",
        ):
            other.__dict__.pop(name, None)
        return other

    def exact(self, damped: bool = False) -> Metric:
        """The route's own solve: G, shifted no more than it has to be."""
        if self.route == "diagonal" and self._spectrum is None:
            return self.diagonal_metric
        if damped not in self._exact:
            self._exact[damped] = self._build(damped)
        return self._exact[damped]

    @property
    def _is_small(self) -> bool:
        """Whether G is worth forming column by column, which is done on the host only."""
        return self._domain.count <= _SMALL_OPERATOR and self._likelihood.engine != "device"

    @property
    def can_be_factorised(self) -> bool:
        """Whether a search of hundreds of solves may have them without a pass each."""
        return self.route != "lsqr" or (
            not self.forced and self._domain.count <= _SEARCHED_OPERATOR
        )

    @cached_property
    def factors(self) -> Metric:
        """The solve for such a search."""
        return self.exact() if self.route != "lsqr" else self._factorised(damped=False)

    @property
    def name(self) -> str:
        """The route, unless that is LSQR and none has been wanted."""
        return self.route if self.route != "lsqr" or self.forced or self._exact else "estimate"

    def _build(self, damped: bool) -> Metric:
        least = _LEAST_SHIFT * math.sqrt(epsilon(self._domain.dtype))
        if self.route == "diagonal" and self._spectrum is not None:
            largest = float(self._spectrum.max())
            if damped:  # A dual iteration is far quicker in a metric that needs no FFTs.
                return Diagonal(np.full(self._domain.size, largest), self._domain)
            return Spectral(self._spectrum, max(self._floor, _LEAST_GAIN), self._domain)
        if self.route == "lsqr":
            return Lsqr(self._likelihood, self.diagonal, _DAMPING if damped else least)
        return self._factorised(damped)

    def _factorised(self, damped: bool) -> Metric:
        least = _LEAST_SHIFT * math.sqrt(epsilon(self._domain.dtype))
        needed, other = _WELL_CONDITIONED if damped else least, self._exact.get(not damped)
        if isinstance(other, Factorised) and not other.shift and other.smallest_eigenvalue > needed:
            return other
        gram, order = self._sparse if scipy.sparse.issparse(self._matrix) else self._dense()
        try:
            metric = Factorised(gram, self.diagonal, order, 0.0, self._domain)
            if metric.smallest_eigenvalue > needed:
                return metric
        except np.linalg.LinAlgError:
            pass
        return Factorised(gram, self.diagonal, order, _DAMPING if damped else least, self._domain)

    def approximate(self, damped: bool = False) -> Metric:
        """A metric for accelerated steps, which need its shape only roughly and make no passes."""
        if self.route == "diagonal":
            return self.exact(damped)
        if self.route == "cholesky":
            wide = damped and self._likelihood.summary.used < self._domain.count
            cheap = self._matrix is not None and self._domain.count <= _SMALL_OPERATOR
            if self.forced or (not wide and (cheap or not self._deflated[1])):
                return self.exact(damped)
        return (not damped and self._circulant) or self._deflated[0]

    @cached_property
    def _circulant(self) -> CirculantEstimate | None:
        if self._deflated[1] or self._is_small:
            return None
        return circulant_estimate(self.diagonal_metric, self.draws(TEST_VECTORS))

    def curvature(self, x: Array, is_slow: bool = False) -> Diagonalised | None:
        """A metric for proximal steps at ``x``, unless a diagonal one will do.

        It is looked for only where one is to be expected, or once a run ``is_slow``, and only once.
        """
        if "_curvature" not in vars(self):
            if (found := self._from_the_gram()) is None:
                if not (self._needs_fisher or (is_slow and not self._likelihood.is_global)):
                    return None
                found = fisher_estimate(self._likelihood, self.diagonal_metric, x)
            self._curvature: Diagonalised | None = found
        metric = self._curvature
        return metric.about(x) if isinstance(metric, CirculantEstimate) else metric

    @property
    def has_a_curvature(self) -> bool:
        """Whether `curvature` has found one."""
        return vars(self).get("_curvature") is not None

    @property
    def _needs_fisher(self) -> bool:
        return self._spectrum is not None or self.contrast is not None

    def _from_the_gram(self) -> Diagonalised | None:
        if self.route == "diagonal" or self._deflated[1]:
            return None
        is_dense = self.route == "cholesky" and not scipy.sparse.issparse(self._matrix)
        is_tall = self._likelihood.summary.used >= self._domain.count
        if is_dense and is_tall and self._domain.count <= _SMALL_EIGENPROBLEM:
            return diagonalised(self.exact())
        return self._circulant and self._circulant.for_a_penalty()

    def draws(self, count: int) -> Iterator[Array]:
        """Noise whose covariance is G. Unless that is diagonal, each draw takes a pass."""
        if self.route != "diagonal" or self._spectrum is not None:
            return noise_images(self._likelihood, range(count))
        rng, roots = np.random.default_rng(0), np.sqrt(self.diagonal)
        return (roots * self._domain.random(rng) for _ in range(count))

    @property
    def may_amplify(self) -> bool:
        """Whether G may have directions that are far weaker than its diagonal."""
        if self.route == "diagonal":
            return self._spectrum is not None
        if self.route == "cholesky" and isinstance(exact := self._exact.get(False), Factorised):
            return exact.smallest_eigenvalue < _WEAK
        return not self._deflated[1]

    @property
    def uneven(self) -> bool:
        """Whether the eigenvalues of G, scaled by its diagonal, are widely spread."""
        return self._deflated != (self.diagonal_metric, True)

    @property
    def steps_before_exact(self) -> float:
        """The unpenalised steps in the approximate metric after which the exact one pays."""
        if self.route != "lsqr":
            return max(_LEAST_STEPS_BEFORE_FACTORS, self._domain.count // _UNKNOWNS_PER_STEP)
        return 0 if self.forced else math.inf

    @cached_property
    def contrast(self) -> Contrast | None:
        """A better metric than G for smooth steps on holograms, unless the user has chosen one."""
        return None if self.forced else contrast_metric(self._likelihood)

    def nbytes(self) -> int:
        """The memory that the metrics built so far hold."""
        built = [vars(self).get("diagonal_metric"), *self._exact.values()]
        return self.seen.nbytes + sum(metric.nbytes() for metric in built if metric is not None)

    @cached_property
    def diagonal_metric(self) -> Diagonal:
        """The diagonal of G alone."""
        return Diagonal(self.diagonal, self._domain)

    @cached_property
    def _deflated(self) -> tuple[Metric, bool]:
        """The diagonal with the outlying eigenvalues, and whether that is close to G."""
        if self._sample is None:
            return self.diagonal_metric, True
        return deflate(self._likelihood, self.diagonal_metric, self.seen, self._sample, self._rng)

    def _factor_bytes(self, limit: int) -> float:
        """The memory that factorising takes, found without using more than ``limit``."""
        entry = 16 if self._domain.is_complex else 8
        if not scipy.sparse.issparse(self._matrix):
            return dense_bytes(self._domain)
        products = min(total(np.diff(self._matrix.indptr) ** 2.0), self._domain.count**2)
        if 3 * entry * products > limit:
            return 3 * entry * products
        gram = self._sparse[0].tocoo()
        first = np.arange(gram.shape[0])
        np.minimum.at(first, gram.row, gram.col)
        return 3 * entry * total(np.arange(gram.shape[0]) - first + 1)

    @cached_property
    def _sparse(self) -> tuple[Any, Array]:
        """G, in an order that keeps its factors inside a narrow band."""
        free = self._domain.free
        columns = self._matrix[:, free].astype(np.result_type(self._matrix.dtype, np.float64))
        gram = (columns.conj().T @ columns).tocsr()
        gram = gram if self._domain.is_complex else gram.real
        order = reverse_cuthill_mckee(gram, symmetric_mode=True)
        return gram[order][:, order], free[order]

    def _dense(self) -> tuple[Array, Array]:
        return dense_gram(self._likelihood), self._domain.free
