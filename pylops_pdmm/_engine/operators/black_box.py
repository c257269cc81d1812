"""Operators written by others: found out by probing, and repaired where possible."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ..._core.arrays import CHUNK, Array, complex_type, epsilon, gaussian
from ..arrays import precision_of
from ..devices.array import is_on_a_device
from ..kernels.vectors import norm
from ..machine.checks import NonFiniteError
from ..machine.local_warnings import raising_warnings
from ..machine.threads import copy_on_threads
from .composition import declares_real_linear, factors_of, is_safe_on_threads, parts_of

#: The relative error that the tests of linearity and of the adjoint allow, by the bytes in a real
#: number. Operators often hold single-precision constants or iterate, so it is far above rounding.
_TOLERANCE = {8: 1e-4, 4: 2e-3}
#: An imaginary part within this many rounding units is what complex FFTs leave of zero.
_ROUNDING_UNITS = 30
_FFT_MODULES = "pylops.signalprocessing.fft"


class WrongAdjointError(ValueError):
    """An operator has failed the dot test."""


class BlackBoxOperator:
    """A PyLops or SciPy operator, whose declared type and adjoint are not taken on trust.

    Stock PyLops operators left at float64 drop the imaginary part of their input. One that maps
    real vectors to real vectors is therefore applied to the two parts apart, unless it is meant to
    treat them differently, like ``Real``, ``Imag`` and ``Conj``.
    """

    def __init__(self, Op: Any, name: str) -> None:
        self._Op, self._name, self.size = Op, name, int(Op.shape[0])
        self.precision, self.is_safe_on_threads = precision_of(Op.dtype), is_safe_on_threads(Op)
        self._complex = complex_type(self.precision)
        self._tolerance = _TOLERANCE[self.precision.itemsize]
        self._rng = np.random.default_rng(0)
        self.passes = 0
        #: Whether it is linear over the complex numbers, as far as the model can tell.
        self.clinear = True
        self._complex_model = False
        self._test_vector, self._forgotten = self._new_test_vector(), False
        self._feed = self._complex if np.dtype(Op.dtype).kind == "c" else self.precision
        try:
            self._response = self._strictly(Op.matvec, self._test_vector.astype(self._feed))
        except (np.exceptions.ComplexWarning, TypeError):
            self._feed = self._complex
            self._response = self._trial(Op.matvec, self._test_vector.astype(self._feed))
        noise = _ROUNDING_UNITS * epsilon(self.precision) * norm(self._response.real)
        #: Whether it maps real vectors to real vectors.
        self.is_real = norm(self._response.imag) <= noise
        if not self.is_real:
            self._feed = self._complex

    def _new_test_vector(self) -> Array:
        return gaussian(self._rng, self._Op.shape[1], self.precision)

    def forget(self) -> None:
        """Drop the vectors that `verify` needs. It then makes them again, at the cost of a pass."""
        del self._test_vector, self._response
        self._forgotten = True

    def in_single_precision(self) -> Self:
        """The same, with its results rounded. It is still given vectors of its own type."""
        other = copy.copy(self)
        other.precision, other._complex = np.dtype(np.float32), np.dtype(np.complex64)
        return other

    def forward(self, x: Array) -> Array:
        """``A x``, as a new array."""
        return self._apply(self._Op.matvec, x)

    def adjoint(self, field: Array) -> Array:
        """``A^H field``, as a new array."""
        return self._apply(self._Op.rmatvec, field)

    def _apply(self, product: Callable[[Array], Array], vector: Array) -> Array:
        # Copied both ways: an operator may return a view of its input, or work in place on it.
        # A stock one keeps no buffer that it could return.
        if not self.is_real:
            image = product(self._array(vector, self._feed))
            return self._array(image, self._complex, copy=not self.is_safe_on_threads)
        if vector.dtype.kind != "c":
            return self._array(np.real(product(self._array(vector, self._feed))), self.precision)
        result = self._apply(product, vector.real).astype(self._complex)
        if is_on_a_device(result):
            return result + 1j * self._apply(product, vector.imag)
        result.imag = self._apply(product, vector.imag)
        return result

    def _array(self, values: Any, dtype: Any, copy: bool = True) -> Array:
        """A vector on its way to or from the operator, flat."""
        is_plain = type(values) is np.ndarray and np.can_cast(values.dtype, dtype, "same_kind")
        if is_plain and values.size > CHUNK and (copy or values.dtype != dtype):
            return copy_on_threads(values, np.empty(values.size, dtype))
        return np.array(values, dtype, copy=copy or None).ravel()

    def _strictly(self, product: Callable[[Array], Array], vector: Array) -> Array:
        self.passes += 1
        with raising_warnings(np.exceptions.ComplexWarning):
            result = self._array(product(vector), np.complex128)
        if not np.isfinite(result).all():
            raise NonFiniteError(f"{self._name} returned NaN or infinity for a finite input.")
        return result

    def _trial(self, product: Callable[[Array], Array], vector: Array) -> Array:
        try:
            return self._strictly(product, vector)
        except (np.exceptions.ComplexWarning, TypeError) as error:
            if isinstance(error, TypeError) and "complex" not in str(error):
                raise
            raise self.loses_imaginary_part() from error

    def loses_imaginary_part(self) -> ValueError:
        return ValueError(
            f"{self._name} or its adjoint loses the imaginary part of complex vectors. Build every "
            'part of it with dtype="complex128" or "complex64", and FFTs without real=True.'
            + self._complex_model
            * ' If it is meant for real x only, pass constraint="real".'
        )

    def verify(self, complex_model: bool, *, real_linear_allowed: bool = False) -> None:
        """Raise unless the operator is linear on the model's vectors and its adjoint is right."""
        self._complex_model = complex_model
        if _feeds_a_real_fft(self._Op, self._rng):
            self._complex_model = False
            raise self.loses_imaginary_part()
        if self._forgotten:
            self._test_vector = self._new_test_vector()
            self._response = self._trial(self._Op.matvec, self._test_vector.astype(self._feed))
        if complex_model and self._is_only_real_linear():
            if not real_linear_allowed:
                raise ValueError(
                    f"{self._name} is linear only over the reals (clinear=False), as Real, Imag, "
                    "Conj and real FFTs are: it drops or conjugates the imaginary part of x. Give "
                    'every part a complex dtype, pass constraint="real" if x is real, or write it '
                    "for a real x that stacks the real and imaginary parts."
                )
            self.clinear, self.is_real, self._feed = False, False, self._complex
            self._test_vector = gaussian(self._rng, self._test_vector.size, self._complex)
            self._response = self._trial(self.forward, self._test_vector)
        self._verify_adjoint(complex_model and self.clinear and not self.is_real)
        self.forget()

    def _is_only_real_linear(self) -> bool:
        """Whether ``A(i v)`` is not ``i A(v)``, other than by the accident of a real dtype."""
        declared = declares_real_linear(self._Op)
        if self._feed.kind != "c" and not declared:
            return False
        try:
            turned = self._strictly(self._Op.matvec, (1j * self._test_vector).astype(self._complex))
        except (np.exceptions.ComplexWarning, TypeError) as error:
            if self.is_real and not declared:
                return False
            raise self.loses_imaginary_part() from error
        return norm(turned - 1j * self._response) > self._tolerance * norm(self._response)

    def _verify_adjoint(self, over_complex: bool) -> None:
        dtype = self.precision if self.is_real else self._complex
        field = gaussian(self._rng, self._Op.shape[0], dtype)
        try:
            image = self._trial(self.adjoint, field)
        except (NotImplementedError, AttributeError) as error:
            raise ValueError(f"{self._name} has no adjoint: define its rmatvec.") from error
        if over_complex and image.any() and not image.imag.any():
            raise self.loses_imaginary_part()
        there, back = (
            complex(np.vdot(field, self._response)),
            complex(np.vdot(image, self._test_vector)),
        )
        if not over_complex:
            there, back = there.real, back.real
        if abs(there - back) > self._tolerance * (norm(self._response) + abs(there)):
            raise WrongAdjointError(
                f"The adjoint of {self._name} is wrong: <u, A v> = {there:.6g} but "
                f"<A^H u, v> = {back:.6g}. Look for a missing conjugate or scale factor in "
                "rmatvec, and check it with pylops.utils.dottest."
            )


def _feeds_a_real_fft(Op: Any, rng: np.random.Generator) -> bool:
    """Whether, even for a real x, complex values reach an FFT that takes only their real part.

    Such an operator has a right adjoint, but is not the one that was meant.
    """
    factors = factors_of(Op)
    drops = [type(f).__module__.startswith(_FFT_MODULES) and not f.clinear for f in factors]
    if any(drops[1:]):
        vector = gaussian(rng, Op.shape[1], float)
        for factor, drops_it in zip(factors, drops, strict=True):
            if drops_it and norm(vector.imag) > _TOLERANCE[4] * norm(vector):
                return True
            vector = np.ravel(factor * vector if np.isscalar(factor) else factor.matvec(vector))
    return any(_feeds_a_real_fft(part, rng) for part in parts_of(Op))
