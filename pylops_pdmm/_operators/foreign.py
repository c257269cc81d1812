"""Operators written by others: found out by probing, repaired where possible, swept whole."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.arrays import Array, Shape, chunks, complex_type, epsilon, gaussian, norm, precision_of
from .._core.checks import NonFiniteError
from .._core.threads import parallel_map
from .blocks import Blocks, FieldKernel


class ForeignOperator:
    """A PyLops or SciPy operator, whose declared type and adjoint are not taken on trust.

    Stock PyLops operators left at float64 drop the imaginary part of their input. One that maps
    real vectors to real vectors is therefore always applied to the two parts apart.
    """

    def __init__(self, Op: Any, name: str) -> None:
        self._Op, self._name = Op, name
        self.precision = precision_of(Op.dtype)
        self._complex = complex_type(self.precision)
        self._rng = np.random.default_rng(0)
        self.passes = 0
        self._probe = gaussian(self._rng, Op.shape[1], self.precision)
        self._feed = self._complex if np.dtype(Op.dtype).kind == "c" else self.precision
        try:
            self._response = self._strictly(Op.matvec, self._probe.astype(self._feed))
        except (np.exceptions.ComplexWarning, TypeError):
            self._feed = self._complex
            self._response = self._trial(Op.matvec, self._probe.astype(self._feed))
        noise = 30 * epsilon(self.precision) * norm(self._response.real)
        #: Whether it maps real vectors to real vectors.
        self.is_real = norm(self._response.imag) <= noise
        if not self.is_real:
            self._feed = self._complex

    def forward(self, x: Array) -> Array:
        """``A x``, as a new array."""
        return self._apply(self._Op.matvec, x)

    def adjoint(self, field: Array) -> Array:
        """``A^H field``, as a new array."""
        return self._apply(self._Op.rmatvec, field)

    def _apply(self, product: Callable[[Array], Array], vector: Array) -> Array:
        # Copied both ways: an operator may return a view of its input, or work in place on it.
        if not self.is_real:
            return np.array(product(vector.astype(self._feed)), self._complex).ravel()
        if vector.dtype.kind != "c":
            return np.array(np.real(product(vector.astype(self._feed))), self.precision).ravel()
        result = self._apply(product, vector.real).astype(self._complex)
        result.imag = self._apply(product, vector.imag)
        return result

    def _strictly(self, product: Callable[[Array], Array], vector: Array) -> Array:
        self.passes += 1
        with warnings.catch_warnings():
            warnings.simplefilter("error", np.exceptions.ComplexWarning)
            result = np.asarray(product(vector)).ravel()
        if not np.isfinite(result).all():
            raise NonFiniteError(f"{self._name} returned NaN or infinity for a finite input.")
        return result.astype(np.complex128)

    def _trial(self, product: Callable[[Array], Array], vector: Array) -> Array:
        try:
            return self._strictly(product, vector)
        except (np.exceptions.ComplexWarning, TypeError) as error:
            if isinstance(error, TypeError) and "complex" not in str(error):
                raise
            raise self._loses_imaginary_part() from error

    def _loses_imaginary_part(self) -> ValueError:
        return ValueError(
            f"{self._name} or its adjoint loses the imaginary part of complex vectors. Build every "
            'part of it with dtype="complex128" or "complex64", and FFTs without real=True. If it '
            'is meant for real x only, pass constraint="real".'
        )

    def verify(self, complex_model: bool) -> None:
        """Raise unless the operator is linear on the model's vectors and its adjoint is right."""
        tolerance = 1e-4 if self.precision == np.float64 else 2e-3
        size = norm(self._response)
        fully_complex = complex_model and not self.is_real
        if fully_complex:
            turned = self._trial(self.forward, 1j * self._probe)
            if norm(turned - 1j * self._response) > tolerance * size:
                raise self._loses_imaginary_part()
        dtype = self.precision if self.is_real else self._complex
        field = gaussian(self._rng, self._Op.shape[0], dtype)
        try:
            image = self._trial(self.adjoint, field)
        except (NotImplementedError, AttributeError) as error:
            raise ValueError(f"{self._name} has no adjoint: define its rmatvec.") from error
        if fully_complex and image.any() and not image.imag.any():
            raise self._loses_imaginary_part()
        there, back = complex(np.vdot(field, self._response)), complex(np.vdot(image, self._probe))
        if not fully_complex:
            there, back = there.real, back.real
        if abs(there - back) > tolerance * (size + abs(there)):
            raise ValueError(
                f"The adjoint of {self._name} is wrong: <u, A v> = {there:.6g} but "
                f"<A^H u, v> = {back:.6g}. Look for a missing conjugate or scale factor in "
                "rmatvec, and check it with pylops.utils.dottest."
            )
        del self._probe, self._response


class ForeignBlocks(Blocks):
    """An arbitrary operator: one block, though the kernel still runs in cache and on threads."""

    uses_blas = True

    def __init__(
        self, operator: ForeignOperator, dims: Shape, dimsd: Shape, dtype: np.dtype[Any]
    ) -> None:
        self._operator, self.dims, self.dimsd, self.dtype = operator, dims, dimsd, dtype
        self._chunks = list(chunks(dimsd))

    def workspace(self) -> int:
        return 2 * math.prod(self.dimsd) * self.dtype.itemsize

    def sweep(
        self, x: Array | None, kernel: FieldKernel, adjoint: bool
    ) -> tuple[Any, Array | None]:
        if x is None:
            field = np.empty(self.dimsd, self.dtype)
        else:
            field = self._operator.forward(x).astype(self.dtype, copy=False).reshape(self.dimsd)
        value = sum(parallel_map(lambda index: kernel(field[index], index), self._chunks))
        return value, self._operator.adjoint(field.ravel()) if adjoint else None
