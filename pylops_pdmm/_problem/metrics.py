"""Positive definite stand-ins ``M`` for the Gram matrix ``G``, which steps are measured in."""

import copy
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from .._core.arrays import (
    CHUNK,
    Array,
    as_real,
    epsilon,
    inner,
    norm,
    real_type,
    spans,
)
from .domain import Domain
from .measurements import Measurements


class Metric(ABC):
    """``M``, on the subspace that ``domain`` allows. Both methods return a new array."""

    domain: Domain

    @abstractmethod
    def apply(self, vector: Array) -> Array:
        """``M vector``."""

    @abstractmethod
    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        """``M^-1 vector``. An iterative solve starts from ``guess``."""

    @property
    def pieces(self) -> list[tuple[slice, "Metric"]]:
        """Diagonal blocks that threads can work on side by side, each in cache."""
        return [(slice(None), self)]

    def nbytes(self) -> int:
        """The most memory that it takes."""
        return sum(part.nbytes for part in vars(self).values() if isinstance(part, np.ndarray))


class Diagonal(Metric):
    """A diagonal matrix with positive entries."""

    def __init__(self, values: Array, domain: Domain) -> None:
        self.domain = domain
        self.values = values.astype(real_type(domain.dtype), copy=False)
        #: Zero outside the support.
        self.inverse = 1 / self.values
        if domain.support is not None:
            self.inverse *= domain.support

    @cached_property
    def pieces(self) -> list[tuple[slice, Metric]]:
        def piece(part: slice) -> Metric:
            view = copy.copy(self)
            view.values, view.inverse = self.values[part], self.inverse[part]
            return view

        return [(part, piece(part)) for part in spans(self.values.size, CHUNK)]

    def apply(self, vector: Array) -> Array:
        return vector * self.values

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        return vector * self.inverse


class Deflated(Metric):
    """``base`` times ``value`` along one direction, and times ``rest`` across it."""

    def __init__(self, base: Metric, direction: Array, value: float, rest: float) -> None:
        self.domain, self._base, self._value, self._rest = base.domain, base, value, rest
        image = base.apply(direction)
        length = math.sqrt(inner(direction, image))
        self._direction, self._image = direction / length, image / length

    def apply(self, vector: Array) -> Array:
        along = (self._value - self._rest) * np.vdot(self._image, vector).item()
        return self._rest * self._base.apply(vector) + along * self._image

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        along = (1 / self._value - 1 / self._rest) * np.vdot(self._direction, vector).item()
        return self._base.solve(vector) / self._rest + along * self._direction


class Factorised(Metric):
    """``G + shift diag(G)`` for a dense or sparse ``G`` over the elements ``order`` of x.

    It is scaled to a unit diagonal first, so the units of each column are of no account. Raises
    `numpy.linalg.LinAlgError` if it is singular.
    """

    def __init__(
        self, gram: Any, diagonal: Array, order: Array, shift: float, domain: Domain
    ) -> None:
        self.domain, self._order = domain, order
        self._root = np.sqrt(diagonal[order].astype(np.float64))
        filling = 1 + shift - gram.diagonal().real / self._root**2
        # An unseen unknown has an empty row, and gets a whole diagonal entry.
        extra = np.where(filling > 0.5, filling, shift)
        if isinstance(gram, np.ndarray):
            self._matrix = gram * np.outer(1 / self._root, 1 / self._root)
            self._matrix[np.diag_indices(len(order))] += extra
            self._factor = np.asfortranarray(np.linalg.cholesky(self._matrix, upper=True))
            self._triangular = scipy.linalg.get_blas_funcs("trsv", (self._factor,))
            return
        scale = scipy.sparse.diags_array(1 / self._root)
        self._matrix = (scale @ gram @ scale + scipy.sparse.diags_array(extra)).tocsc()
        try:
            self._factor = scipy.sparse.linalg.splu(
                self._matrix, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error

    def nbytes(self) -> int:
        if isinstance(self._factor, np.ndarray):
            return 2 * super().nbytes()  # As much again while it is formed.
        return (self._factor.nnz + self._matrix.nnz) * (self._matrix.dtype.itemsize + 4)

    def _divide(self, vector: Array) -> Array:
        if isinstance(self._factor, np.ndarray):
            # trsv never threads, so SciPy's BLAS does not wake up beside NumPy's.
            return self._triangular(self._factor, self._triangular(self._factor, vector, trans=2))
        return self._factor.solve(vector)

    def _through(self, action: Callable[[Array], Array], vector: Array, scale: Array) -> Array:
        packed = vector[self._order] * scale
        if packed.dtype.kind == "c" and self._matrix.dtype.kind != "c":
            packed = action(packed.real.copy()) + 1j * action(packed.imag.copy())
        else:
            packed = action(packed)
        result = np.zeros_like(vector)
        result[self._order] = packed * scale
        return result

    def apply(self, vector: Array) -> Array:
        return self._through(self._matrix.dot, vector, self._root)

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        return self._through(self._divide, vector, 1 / self._root)

    def smallest_eigenvalue(self) -> float:
        """Of the scaled matrix, to within a small factor."""
        vector = np.random.default_rng(0).standard_normal(len(self._order))
        for _ in range(3):
            vector = self._divide((vector / norm(vector)).astype(self._matrix.dtype))
        return 1 / norm(vector) if np.isfinite(vector).all() else 0.0


class Lsqr(Metric):
    """``G + shift base``, solved without forming it: inexactly, by LSQR.

    ``M x = v`` are the normal equations of ``[A; S] x = [0; v / S]`` with ``S**2 = shift base``.
    Columns are scaled by ``base``, and vectors are taken as real so that a real x needs no case
    of its own.
    """

    _REDUCTION = 0.02
    _STEPS = 100

    def __init__(self, measurements: Measurements, base: Array, shift: float) -> None:
        self.domain, self._measurements = measurements.domain, measurements
        self._root, self._shift = np.sqrt(base), shift

    def apply(self, vector: Array) -> Array:
        return self._measurements.gram(vector) + self._shift * self._root**2 * vector

    def solve(self, vector: Array, guess: Array | None = None) -> Array:
        domain, field = self.domain, self._measurements.parts[0].blocks
        start = np.zeros_like(vector) if guess is None else guess
        residual = domain.restrict((vector if guess is None else vector - self.apply(guess)).copy())
        residual /= self._root
        if (size := norm(residual)) == 0:
            return start.copy()
        rows = math.prod(field.dimsd) * (2 if field.dtype.kind == "c" else 1)
        damping, precision = math.sqrt(self._shift), real_type(domain.dtype)

        def forward(model: Array) -> Array:
            scaled = model.astype(precision).view(domain.dtype) / self._root
            return np.concatenate([as_real(self._measurements.forward(scaled)), damping * model])

        def adjoint(data: Array) -> Array:
            image = self._measurements.adjoint(data[:rows].astype(precision).view(field.dtype))
            return as_real(image / self._root) + damping * data[rows:]

        target = np.concatenate([np.zeros(rows), as_real(residual / size)])
        shape = (target.size, target.size - rows)
        stacked = scipy.sparse.linalg.LinearOperator(shape, forward, adjoint, dtype=np.float64)
        # LSQR compares its gradient with the norm of the target, which is 1/damping times larger.
        solution = scipy.sparse.linalg.lsqr(
            stacked, target, atol=0.1 * self._REDUCTION * damping, btol=0, iter_lim=self._STEPS
        )[0]
        step = (solution * (size / damping)).astype(precision).view(domain.dtype)
        return start + step / self._root


def leading_eigenpair(
    product: Callable[[Array], Array], metric: Metric, start: Array, tol: float, niter: int
) -> tuple[float, Array]:
    """The largest ``value`` in ``product(v) = value M v``, and its ``v``, by LOBPCG.

    ``tol`` bounds the residual, for eigenvalues of order one.
    """
    domain = metric.domain
    where = slice(None) if domain.support is None else domain.free
    unit = inner(start, metric.apply(start)) / inner(start, start)

    def unpacked(column: Array) -> Array:
        vector = np.zeros(domain.size, domain.dtype)
        vector[where] = column
        return vector

    def packed(action: Callable[[Array], Array], factor: float) -> Callable[[Array], Array]:
        return lambda block: np.stack(
            [factor * action(unpacked(column))[where] for column in block.T],
            axis=1,
            dtype=domain.dtype,
        )

    with warnings.catch_warnings():
        # It warns when it runs out of iterations, and then returns its best vector.
        warnings.filterwarnings("ignore", category=UserWarning)
        warnings.filterwarnings("ignore", category=scipy.linalg.LinAlgWarning)
        values, vectors = scipy.sparse.linalg.lobpcg(
            packed(product, 1 / unit),
            (start[where] / norm(start))[:, None],
            B=packed(metric.apply, 1 / unit),
            M=packed(metric.solve, unit),
            tol=max(tol, 100 * epsilon(domain.dtype)),
            maxiter=niter,
        )[:2]
    return float(values[0].real), unpacked(vectors[:, 0])
