"""Metrics in their own coordinates, for proximal quasi-Newton steps.

Each is ``S^H Q^T diag(gains) Q S``, where S is diagonal and Q orthogonal. ADMM needs a bound on
each penalty's ``T^H step T`` that is diagonal there too. A constant serves for any T. For
differences D in a basis of waves there is a far tighter one, the Laplacian's spectrum. With
``x = v z`` and ``v = 1 / S``, Cauchy's inequality gives, for any delta,

    |D x|**2 <= (|v|**2 + |D v|**2 / delta) (|D z|**2 + delta |z|**2),

and the first factor goes into the step.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from ..._core.arrays import CHUNK, Array, abs2, as_real, real_type, total
from ..._core.domain import Domain
from ..._core.metric import Diagonal, Diagonalised, Metric
from ..._core.penalty import Bounds
from ..._engine.devices.array import beside, is_on_a_device
from ..._engine.devices.transforms import transformed
from ..._engine.kernels.vectors import norm
from ..._engine.machine.threads import thread_count
from ..._engine.operators.fourier import opposite
from .factorised import Factorised

#: ADMM's steps, as multiples of the gains' geometric mean: for differences, for any other penalty,
#: and for a bound, which most elements do not touch.
_OF_DIFFERENCES, _OF_OTHERS, _OF_A_BOUND = 3.0, 1.0, 1.0


class Basis(NamedTuple):
    """An orthogonal or unitary transform of an image."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    #: How the gains go on beyond the first and the last frequency.
    edges: str = ""
    #: The phase that each of so many waves gains in one element, if it is a basis of waves.
    rates: Callable[[int], Array] | None = None


def _on_threads(transform: Callable[..., Array]) -> Callable[[Array], Array]:
    def apply(image: Array) -> Array:
        if is_on_a_device(image):
            return transformed(transform.__name__, image)
        return transform(image, norm="ortho", workers=thread_count() if image.size > CHUNK else 1)

    return apply


def _hartley(image: Array) -> Array:
    """Fourier's basis in real form. It is its own inverse."""
    spectrum = FOURIER.forward(image)
    if image.dtype.kind != "c":
        return spectrum.real - spectrum.imag
    return (0.5 + 0.5j) * spectrum + (0.5 - 0.5j) * opposite(spectrum)


def _periodic(size: int) -> Array:
    return 2 * np.pi * np.arange(size) / size


FOURIER = Basis(_on_threads(scipy.fft.fftn), _on_threads(scipy.fft.ifftn), "wrap", _periodic)
HARTLEY = Basis(_hartley, _hartley, "wrap", _periodic)
SINES = Basis(
    _on_threads(scipy.fft.dstn), _on_threads(scipy.fft.idstn), "reflect",
    lambda size: np.pi * np.arange(1, size + 1) / size * (size > 1),
)  # fmt: skip
COSINES = Basis(
    _on_threads(scipy.fft.dctn), _on_threads(scipy.fft.idctn), "reflect",
    lambda size: np.pi * np.arange(size) / size,
)  # fmt: skip


class InBasis(Diagonalised):
    """``gains`` on the real and imaginary parts of ``basis`` of ``scales`` times x."""

    def __init__(self, domain: Domain, basis: Basis, scales: Array, gains: Array) -> None:
        """``scales`` are flat, and may be a single number."""
        self.domain, self._basis, self._scales = domain, basis, scales
        self.gains = domain.vectors.cast(gains, real_type(domain.dtype)).ravel()

    @cached_property
    def typical(self) -> float:
        """The geometric mean of the gains."""
        return math.exp(total(np.log(self.gains)) / self.gains.size)

    @property
    def roots(self) -> Array:
        return np.broadcast_to(beside(self.gains, abs(self._scales)), (self.domain.size,))

    def _analysed(self, vector: Array) -> Array:
        return as_real(self._basis.forward(vector.reshape(self.domain.dims)))

    def _synthesised(self, coefficients: Array) -> Array:
        return self._basis.inverse(
            coefficients.view(self.domain.dtype).reshape(self.domain.dims)
        ).ravel()

    def of_move(self, move: Array) -> Array:
        return self._analysed(move * self._scales)

    def move_of(self, coefficients: Array) -> Array:
        return self._synthesised(coefficients) / self._scales

    def of_force(self, force: Array) -> Array:
        return self._analysed(force / self._scales.conj())

    def force_of(self, coefficients: Array) -> Array:
        return self._synthesised(coefficients) * self._scales.conj()

    def couplings(self, terms: Sequence[Any]) -> tuple[list[Any], Array]:
        typical = self.typical
        steps, stiffness = [], self.domain.vectors.zeros(self.domain.dims, self.gains.dtype)
        for term in terms:
            axes = term.axes_in(self.domain.dims) if hasattr(term, "axes_in") else None
            if axes is not None and self._basis.rates is not None:
                share, (step, bound) = _OF_DIFFERENCES, self._of_differences(axes)
            else:
                share = _OF_A_BOUND if isinstance(term, Bounds) else _OF_OTHERS
                step, bound = term.dual_step(Diagonal(self.roots**2, self._everywhere)), np.ones(1)
            is_even = np.ndim(step) and not np.ptp(step)
            steps.append(share * typical * (float(step.max()) if is_even else step))
            stiffness += share * typical * bound
        return steps, np.repeat(stiffness.ravel(), 1 + self.domain.is_complex)

    @property
    def _everywhere(self) -> Domain:
        return self.domain.unconstrained(self.domain.dims)

    def _of_differences(self, factors: Mapping[int, float]) -> tuple[Any, Array]:
        """A step for each position, and the bound, for differences times these ``factors``."""
        dims, rates, largest = self.domain.dims, self._basis.rates, max(factors.values()) ** 2
        assert rates is not None
        lines = [factors.get(a, 0.0) ** 2 * (2 - 2 * np.cos(rates(n))) for a, n in enumerate(dims)]
        bound = np.asarray(sum(np.ix_(*lines))) / largest
        if self._scales.size == 1:
            return abs(self._scales.item()) ** 2 / largest, bound
        v = 1 / self._scales.reshape(dims)
        ahead = [np.take(v, np.arange(1, dims[a] + 1), a, mode="clip") for a in factors]
        sizes, slopes = (
            functools.reduce(np.maximum, [abs2(w - k * v) for w in ahead]) for k in (0, 1)
        )
        delta = total(slopes / sizes) / v.size
        step = 1 / (sizes + slopes / (delta or 1.0)).ravel()
        return step / largest, bound + len(factors) * delta


def diagonalised(metric: Metric) -> Diagonalised | None:
    """``metric`` in its own coordinates, if those are known."""
    if isinstance(metric, Diagonalised):
        return metric
    if not isinstance(metric, Factorised) or (found := metric.eigenvectors()) is None:
        return None
    (order, values, vectors), domain = found, metric.domain
    vectors = vectors.astype(domain.dtype)

    def on_the_free(matrix: Array, image: Array) -> Array:
        result = image.flatten()
        result[order] = matrix @ result[order]
        return result

    gains = np.ones(domain.size)
    gains[order] = values
    basis = Basis(*(functools.partial(on_the_free, m) for m in (vectors.conj().T, vectors)))  # type: ignore[arg-type]
    return InBasis(domain, basis, metric.roots, np.repeat(gains, 1 + domain.is_complex))


class WithParameters(Diagonalised):
    """A metric for x, and after it a ``diagonal`` one for the coordinates of parameters."""

    def __init__(self, first: Diagonalised, diagonal: Array, domain: Domain) -> None:
        self.domain, self._first = domain, first
        self._own = np.sqrt(diagonal).astype(first.gains.dtype)
        self.gains = np.concatenate(
            [first.gains, np.ones(as_real(self._own.astype(domain.dtype)).size, self._own.dtype)]
        )

    @property
    def penalised(self) -> Domain:
        return self._first.domain

    def length(self, vector: Array) -> float:
        x, rest = np.split(vector, [self.penalised.size])
        return math.hypot(self._first.length(x), norm(rest * self._own))

    def _analysed(self, first: Callable[[Array], Array], vector: Array, power: int) -> Array:
        x, rest = np.split(vector, [self.penalised.size])
        return np.concatenate([first(x), as_real(rest * self._own**power)])

    def _synthesised(self, first: Callable[[Array], Array], values: Array, power: int) -> Array:
        x, rest = np.split(values, [self._first.gains.size])
        return np.concatenate([first(x), rest.view(self.domain.dtype) * self._own**power])

    def of_move(self, move: Array) -> Array:
        return self._analysed(self._first.of_move, move, 1)

    def move_of(self, coefficients: Array) -> Array:
        return self._synthesised(self._first.move_of, coefficients, -1)

    def of_force(self, force: Array) -> Array:
        return self._analysed(self._first.of_force, force, -1)

    def force_of(self, coefficients: Array) -> Array:
        return self._synthesised(self._first.force_of, coefficients, 1)

    def couplings(self, terms: Sequence[Any]) -> tuple[list[Any], Array]:
        steps, stiffness = self._first.couplings(terms)
        return steps, np.pad(stiffness, (0, self.gains.size - stiffness.size))
