"""Penalties in their dual form, ``R(x) = max_w 2 Re <w, T x> - conjugate(w)``.

For ``R = weight |T x|_1`` the conjugate is zero on ``|w| <= weight / 2``, so ``w`` is the paper's
dual variable times half the weight.
"""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from .._core.arrays import CHUNK, Array, Shape, abs2, inner, norm, real_type, spans, total
from .._core.threads import parallel_map, scratch
from .._operators.blocks import Blocks
from .domain import Domain
from .metrics import Diagonal, Metric, leading_eigenpair


class Penalty(ABC):
    """A penalty on the first ``domain.size`` elements of a vector.

    ``T x`` and ``w`` have two axes, the components and the positions. The methods that take a
    ``part`` work on that slice of the positions, which must be one of `parts` or `whole`.
    """

    #: Whether T is the identity, so that in a diagonal metric one dual step is exact.
    plain = True

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.whole = slice(0, domain.size)
        #: Slices that threads may work on side by side.
        self.parts = [self.whole]
        self.shape: Shape = (1, domain.size)
        self.dtype = domain.dtype

    def transform(self, x: Array, part: slice) -> Array:
        """``T x``, which the caller may overwrite."""
        return x[None, part].copy()

    def adjoint(self, dual: Array, part: slice) -> Array:
        """``T^H dual``, which the caller may overwrite."""
        return dual[0, part].copy()

    def positions(self, part: slice) -> slice:
        """Where ``part`` lies in the dual variable."""
        return part

    @abstractmethod
    def value(self, x: Array) -> float:
        """``R(x)``."""

    @abstractmethod
    def project(self, dual: Array, step: Any) -> None:
        """The proximal step of the conjugate, in place."""

    def conjugate(self) -> float:
        """The conjugate at the dual variable that `project` last made."""
        return 0.0

    def settle(self, x: Array) -> Array:
        """``x`` if the penalty is finite everywhere, or else a point near it where it is."""
        return x

    def dual_step(self, metric: Metric) -> Any:
        """A step for ``w``: a number, or one for each position, at most ``(T M^-1 T^H)^-1``."""
        if isinstance(metric, Diagonal):
            return metric.values[self.whole]
        return self._eigenvalue_step(metric)

    def _eigenvalue_step(self, metric: Metric) -> float:
        start = metric.domain.random(np.random.default_rng(0))

        def normal(x: Array) -> Array:
            image = np.zeros_like(x)
            image[self.whole] = self.adjoint(self.transform(x, self.whole), self.whole)
            return image

        unit = inner(start, normal(start)) / inner(start, metric.apply(start))
        if unit == 0:
            return 1.0
        value = leading_eigenpair(lambda x: normal(x) / unit, metric, start, 0.01, 25)[0]
        return 1 / (1.1 * value * unit)  # The estimate comes from below.


class Nonnegative(Penalty):
    """The constraint ``x >= 0``, for a metric in which clipping is not the projection."""

    def value(self, x: Array) -> float:
        return 0.0

    def project(self, dual: Array, step: Any) -> None:
        np.minimum(dual, 0, out=dual)


class Norm(Penalty):
    """``weight * sum(|T x|)``, with ``T`` the identity unless a subclass says otherwise."""

    weight = 1.0

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain)
        self.parts = spans(domain.size, CHUNK)

    def weighted(self, weight: float) -> Self:
        """The same penalty with another weight."""
        other = copy.copy(self)
        other.weight = weight
        return other

    def magnitude(self, values: Array) -> Array:
        """The lengths that the penalty sums, in a buffer that the next call reuses."""
        return np.abs(values, out=scratch("mean", values.shape, real_type(values.dtype)))

    def value(self, x: Array) -> float:
        sums = parallel_map(lambda part: total(self.magnitude(self.transform(x, part))), self.parts)
        return self.weight * sum(sums)

    def project(self, dual: Array, step: Any) -> None:
        radius = self.weight / 2
        factor = self.magnitude(dual)
        factor.clip(radius, np.inf, out=factor)
        dual *= np.divide(radius, factor, out=factor)

    def gain(self) -> float:
        """The root mean square of the norms of the columns of ``T``."""
        noise = self.domain.random(np.random.default_rng(0))
        return norm(self.transform(noise, self.whole)) / norm(noise)


class TransformNorm(Norm):
    """The l1 norm of any linear transform."""

    plain = False

    def __init__(self, domain: Domain, blocks: Blocks, *, isometry: bool = False) -> None:
        super().__init__(domain)
        self._blocks, self._isometry = blocks, isometry
        self.parts, self.shape = [self.whole], (1, math.prod(blocks.dimsd))
        if blocks.dtype.kind == "c":
            self.dtype = np.result_type(domain.dtype, np.complex64)

    def transform(self, x: Array, part: slice) -> Array:
        return self._blocks.forward(x[part]).reshape(self.shape).astype(self.dtype, copy=False)

    def adjoint(self, dual: Array, part: slice) -> Array:
        return self.domain.restrict(self._blocks.adjoint(dual))

    def positions(self, part: slice) -> slice:
        return slice(None)

    def dual_step(self, metric: Metric) -> float:
        if self._isometry and isinstance(metric, Diagonal):
            return float(metric.values[self.whole].min())
        return self._eigenvalue_step(metric)


class TotalVariation(Norm):
    """Forward differences along each axis, with zero past the last element.

    ``pylops.FirstDerivative`` would allocate whole images. Here the image is flat, a difference
    is a subtraction of shifted slices, and a few rows at a time stay in cache.
    """

    plain = False

    def __init__(self, domain: Domain, dims: Shape, isotropic: bool) -> None:
        super().__init__(domain)
        self._dims = tuple(size for size in dims if size > 1) or (1,)
        self._isotropic = isotropic and len(self._dims) > 1
        self._strides = [math.prod(self._dims[axis + 1 :]) for axis in range(len(self._dims))]
        self.shape, row = (len(self._dims), domain.size), self._strides[0]
        rows = spans(self._dims[0], CHUNK // row)
        self.parts = [slice(part.start * row, part.stop * row) for part in rows]

    def transform(self, x: Array, part: slice) -> Array:
        start, stop = part.start, part.stop
        result = scratch("field", (len(self._dims), stop - start), self.dtype)
        for axis, (line, stride) in enumerate(zip(result, self._strides, strict=True)):
            end = min(stop, self.domain.size - stride)
            np.subtract(x[start + stride : end + stride], x[start:end], out=line[: end - start])
            line[end - start :] = 0
            if axis:
                line.reshape(-1, self._dims[axis], stride)[:, -1] = 0
        return result

    def adjoint(self, dual: Array, part: slice) -> Array:
        """Relies on ``dual`` being zero wherever `transform` is."""
        start, stop = part.start, part.stop
        result = scratch("columns", (stop - start,), self.dtype)
        for axis, (line, stride) in enumerate(zip(dual, self._strides, strict=True)):
            first = max(start, stride)
            behind = line[first - stride : stop - stride]
            if axis:
                result[first - start :] += behind
                result -= line[part]
            else:
                np.subtract(behind, line[first:stop], out=result[first - start :])
                np.negative(line[start:first], out=result[: first - start])
        return result

    def magnitude(self, values: Array) -> Array:
        lengths = super().magnitude(values)
        if not self._isotropic:
            return lengths
        abs2(lengths, out=lengths)
        for line in lengths[1:]:
            lengths[0] += line
        return np.sqrt(lengths[:1], out=lengths[:1])

    def dual_step(self, metric: Metric) -> Any:
        if not isinstance(metric, Diagonal):
            return self._eigenvalue_step(metric)
        # Gershgorin's bound on each row of T M^-1 T^H, and the worst of a pixel's rows.
        own = 1 / metric.values[self.whole]
        neighbour = own.copy()
        for stride in self._strides:
            np.maximum(neighbour[:-stride], own[stride:], out=neighbour[:-stride])
        return 1 / (2 * len(self._dims) * (own + neighbour))


class ProxPenalty(Penalty):
    """A PyProximal operator. Only its value and ``prox`` are used, through Moreau's identity."""

    def __init__(self, domain: Domain, operator: Any) -> None:
        super().__init__(domain)
        self._operator = operator
        self._last: tuple[Array, Array] | None = None

    def value(self, x: Array) -> float:
        value = self._operator(x[self.whole].copy())
        if isinstance(value, bool | np.bool_):
            return 0.0 if value else math.inf
        return float(np.real(value))

    def prox(self, x: Array, tau: float) -> Array:
        """The operator's proximal point, in the type of x."""
        point = np.asarray(self._operator.prox(x.copy(), tau)).ravel()
        if point.size != x.size or not np.isfinite(point).all():
            raise ValueError(f"reg.prox must return {x.size} finite values, like its input.")
        return np.array(point if self.domain.is_complex else point.real, self.dtype)

    def project(self, dual: Array, step: Any) -> None:
        point = self.prox(dual[0] / step, 0.5 / step)
        dual -= step * point
        self._last = point, dual[0].copy()

    def conjugate(self) -> float:
        assert self._last is not None
        point, dual = self._last
        value = self.value(point)
        return 2 * inner(dual, point) - (value if math.isfinite(value) else 0.0)

    def settle(self, x: Array) -> Array:
        if self._last is None:
            return x
        return (
            self.domain.project(self._last[0].copy())
            if x.size == self.domain.size
            else np.concatenate([self._last[0], x[self.whole.stop :]])
        )

    def dual_step(self, metric: Metric) -> float:
        return float(np.min(super().dual_step(metric)))
