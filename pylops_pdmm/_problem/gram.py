"""The Gram solve: which of its three routes fits an operator, and the metric that each gives."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._core import checks
from .._core.arrays import (
    Array,
    abs2,
    epsilon,
    gaussian,
    inner,
    norm,
    real_type,
    total,
    unit_phase,
)
from .dense import MEMORY_LIMIT, column_power, dense_bytes, dense_gram, require_room
from .measurements import Measurements
from .metrics import Deflated, Diagonal, Factorised, Lsqr, Metric

#: The automatic choice factorises only in this many bytes: time grows faster than memory.
_AUTOMATIC_LIMIT = 2**28
#: Forming G from an operator takes one sweep for each unknown.
_SMALL_OPERATOR = 128
#: Up to this mean square of the eigenvalues, over their squared mean, G is as good as diagonal.
_FLAT_SPECTRUM = 1.3
#: An eigenvalue this many times the mean of the others gets a place in the quick metric.
_OUTLIER = 16


class Gram:
    """``G = A^H A`` on the allowed x; its real part, for a real x.

    Nothing costly is built until a metric is asked for. A ``damped`` metric is one that a dual
    iteration runs in, and is kept well conditioned. Any ``M >= G`` still majorises the cost.
    """

    def __init__(self, measurements: Measurements, route: str) -> None:
        checks.choice(route, "gram", ("auto", "diagonal", "cholesky", "lsqr"))
        self._measurements, self._domain = measurements, measurements.domain
        self._matrix, self.forced = measurements.matrix, route != "auto"
        self._rng = np.random.default_rng(0)
        self._exact: dict[bool, Metric] = {}
        if route == "cholesky":
            require_room(self._factor_bytes(MEMORY_LIMIT), 'gram="cholesky"', 'Use gram="auto".')
        if route == "lsqr" and measurements.team.distributed:
            raise ValueError('gram="lsqr" cannot run distributed. Leave gram="auto".')
        diagonal, is_diagonal = self._survey()
        if route == "diagonal" and not is_diagonal:
            raise ValueError(
                'gram="diagonal" does not fit this operator: A^H A is not diagonal. Use "auto".'
            )
        if route == "auto":
            small = self._matrix is not None or self._domain.count <= _SMALL_OPERATOR
            fits = not is_diagonal and small
            fits = fits and self._factor_bytes(_AUTOMATIC_LIMIT) <= _AUTOMATIC_LIMIT
            route = "diagonal" if is_diagonal else "cholesky" if fits else "lsqr"
        self.route = route
        #: The unknowns that some measurement sees.
        self.seen = diagonal > 0
        if self._domain.support is not None:
            self.seen &= self._domain.support
        self.mean = total(diagonal * self.seen) / max(int(np.count_nonzero(self.seen)), 1)
        limits = np.finfo(diagonal.dtype)
        if not limits.tiny ** (2 / 3) < self.mean < limits.max ** (2 / 3):
            raise ValueError(
                f"Op is zero, or too small or large for {self._domain.dtype}: the mean squared "
                f"norm of its columns is {self.mean:.3g}. Rescale it, or use double precision."
            )
        floor = max(part.blocks.gram_floor for part in measurements.parts)
        least = max(measurements.team.gather(floor, "floor")) * diagonal.max()
        #: The diagonal of G, or an estimate, made positive.
        self.diagonal = np.maximum(np.where(self.seen, diagonal, self.mean), least)

    def _survey(self) -> tuple[Array, bool]:
        """The diagonal of G, and whether it is all of G."""
        measurements, domain = self._measurements, self._domain
        known = [part.blocks.gram_diagonal() for part in measurements.parts]
        self._probe: tuple[Array, Array] | None = None
        if all(measurements.team.gather(all(part is not None for part in known), "gram")):
            diagonal = np.sum([part for part in known if part is not None], axis=0)
            measurements.team.add(0.0, diagonal)
            return diagonal, True
        probe = domain.restrict(unit_phase(domain.random(self._rng)))
        if not domain.is_complex:  # Elements of equal sign would hide their coupling.
            probe *= self._rng.uniform(0.5, 1.5, domain.size)
        response = measurements.gram(probe)
        if self._matrix is not None:
            diagonal = column_power(self._matrix)
        else:
            diagonal = measurements.gram(domain.restrict(np.ones_like(probe))).real.copy()
        error = np.abs(response - diagonal * probe)
        # Where rounding is all that there is, the unknown is not seen.
        agrees = error < 0.01 * diagonal
        if norm(error) <= max(1e-6, 1e3 * epsilon(domain.dtype)) * norm(response):
            if self._matrix is None:
                return np.where(agrees, diagonal, 0), True
            if agrees[(diagonal > 0) & (probe != 0)].all():
                return diagonal, True
        self._probe = probe, response
        return (self._estimated_diagonal() if self._matrix is None else diagonal), False

    def _estimated_diagonal(self, draws: int = 8) -> Array:
        """The mean of ``|A^H noise|**2``, shrunk to a constant as far as it varies by chance."""
        measurements, domain = self._measurements, self._domain
        power = np.zeros(domain.size, real_type(domain.dtype))
        for draw in range(draws):

            def fill(field: Array, block: Any, draw: int = draw) -> float:
                field[...] = gaussian(measurements.generator(block, draw), field.shape, field.dtype)
                if field.dtype.kind == "c" and not domain.is_complex:
                    field *= math.sqrt(2)  # A real x sees half of it.
                return 0.0

            power += abs2(measurements.sweep(None, fill)[1]) / draws
        seen = power > 0
        if not seen.any():
            return power
        logs = np.log(power[seen])
        chance = (1.3 if domain.is_complex else 2.8) / draws
        kept = max(0.0, 1 - chance / max(float(logs.var()), chance))
        power[seen] = np.exp(logs.mean() + kept * (logs - logs.mean()))
        return power

    def exact(self, damped: bool = False) -> Metric:
        """The route's own solve: G, shifted no more than it has to be."""
        if self.route == "diagonal":
            return self._diagonal
        if damped not in self._exact:
            self._exact[damped] = self._build(damped)
        return self._exact[damped]

    def _build(self, damped: bool) -> Metric:
        least = 10 * math.sqrt(epsilon(self._domain.dtype))
        if self.route == "lsqr":
            return Lsqr(self._measurements, self.diagonal, 0.1 if damped else least)
        gram, order = self._sparse if scipy.sparse.issparse(self._matrix) else self._dense()
        try:
            metric = Factorised(gram, self.diagonal, order, 0.0, self._domain)
            if metric.smallest_eigenvalue() > (0.02 if damped else least):
                return metric
        except np.linalg.LinAlgError:
            pass
        return Factorised(gram, self.diagonal, order, 0.1 if damped else least, self._domain)

    def quick(self, damped: bool = False) -> Metric:
        """A metric for accelerated steps, which need its shape only roughly and make no passes."""
        if self.route == "cholesky":
            wide = damped and self._measurements.summary.used < self._domain.count
            cheap = self._matrix is not None and self._domain.count <= _SMALL_OPERATOR
            if self.forced or (not wide and (cheap or not self._deflated[1])):
                return self.exact(damped)
        return self._deflated[0]

    @property
    def uneven(self) -> bool:
        """Whether the eigenvalues of G, scaled by its diagonal, are widely spread."""
        return self._deflated != (self._diagonal, True)

    @property
    def patience(self) -> float:
        """The unpenalised steps in the quick metric after which the exact one is worth its cost."""
        if self.route == "lsqr":
            return math.inf if self._measurements.team.distributed else 0 if self.forced else 100
        return max(40, self._domain.count // 10)

    def nbytes(self) -> int:
        """The memory that the metrics built so far hold."""
        built = [vars(self).get("_diagonal"), *self._exact.values()]
        return self.seen.nbytes + sum(metric.nbytes() for metric in built if metric is not None)

    @cached_property
    def _diagonal(self) -> Diagonal:
        return Diagonal(self.diagonal, self._domain)

    @cached_property
    def _deflated(self) -> tuple[Metric, bool]:
        """The diagonal with up to three outlying eigenvalues, and whether that is close to G.

        Entries with a common mean give such an outlier. It dominates the response to a random
        probe, so one more sweep finds it, where forming G would cost dozens.
        """
        metric: Metric = self._diagonal
        if self._probe is None:
            return metric, True
        probe, response = self._probe
        if self.diagonal.max() > 2 * self.diagonal.min():  # It must be white in the metric.
            probe = self._domain.random(self._rng) * self.seen / np.sqrt(self.diagonal)
            response = self._measurements.gram(probe)
        for _ in range(3):
            vector = metric.solve(response)
            squares, length = inner(response, vector), inner(probe, metric.apply(probe))
            if squares * length <= _FLAT_SPECTRUM * inner(probe, response) ** 2:
                return metric, True
            image = self._measurements.gram(vector)
            value = inner(image, metric.solve(image)) / inner(image, vector)
            along = np.vdot(image, probe).item() / inner(image, vector)
            probe, response = probe - along * vector, response - along * image
            rest = inner(probe, response) / length
            if not _OUTLIER * rest < value < rest / math.sqrt(epsilon(probe.dtype)):
                break
            metric = Deflated(metric, metric.solve(image), value, rest)
        return metric, False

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
        return dense_gram(self._measurements), self._domain.free
