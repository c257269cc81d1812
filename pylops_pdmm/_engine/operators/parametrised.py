"""The user's own operator, as a function of a few numbers that can be refined."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import numpy as np
import pylops

from ..._core.arrays import Array, Shape
from ..machine import checks
from .blocks import Blocks
from .info import OperatorInfo
from .wrapped import Wrapped, as_pylops


class Parametrised(pylops.LinearOperator):
    """The operator ``build(**values)``, whose values :func:`pdmm` can refine by name.

    Parameters
    ----------
    build : callable
        Returns a PyLops operator, or a matrix, of the same shape and type for any values. It must
        be smooth in them, and draw no random numbers.
    **values : float or array_like
        Real numbers, or short arrays of them.

    Attributes
    ----------
    values : dict
        The values. In ``result.Op`` they are the refined ones.

    Notes
    -----
    Derivatives are taken by central differences. So each refined number costs two calls of
    ``build`` and two applications of the operator in each iteration.

    Examples
    --------
    >>> Op = pp.Parametrised(lambda z: pp.Fresnel((32, 32), [z, 2 * z], 1, 1), z=5.0)
    >>> Op.dimsd, Op.values
    ((2, 32, 32), {'z': 5.0})
    """

    def __init__(self, build: Callable[..., Any], /, **values: Any) -> None:
        if not callable(build):
            raise TypeError(f"build must be a function that returns an operator, got {build!r}.")
        arrays = {k: checks.finite(v, k, real=True).astype(float) for k, v in values.items()}
        self.values = {
            name: array if array.ndim else float(array) for name, array in arrays.items()
        }
        built = build(**{name: np.copy(v) if np.ndim(v) else v for name, v in self.values.items()})
        if len(np.shape(built)) != 2:
            raise TypeError(f"build must return an operator, got {type(built).__name__}.")
        self._build, self.built = build, as_pylops(built)
        super().__init__(
            dtype=self.built.dtype,
            dims=self.built.dims,
            dimsd=self.built.dimsd,
            clinear=self.built.clinear,
            forceflat=self.built.forceflat,
            name="A",
        )

    def _matvec(self, x: Array) -> Array:
        return self.built.matvec(x)

    def _rmatvec(self, x: Array) -> Array:
        return self.built.rmatvec(x)

    def _at(self, values: Mapping[str, Any]) -> "Parametrised":
        other = Parametrised(self._build, **{**self.values, **values})
        if other.shape != self.shape:
            raise ValueError(
                f"build gives an operator of shape {other.shape} at {other.values}, and of "
                f"{self.shape} at {self.values}. The shape must not depend on the values."
            )
        return other


def setting_name(name: str) -> str:
    """The setting for a value of a `Parametrised`, which can clash with none of this package's."""
    return f"value_of_{name}"


class BuiltBlocks(Wrapped):
    """The blocks of a `Parametrised`, which are made afresh whenever a value changes."""

    def __init__(self, Op: Parametrised, inner: Blocks, complex_model: bool) -> None:
        super().__init__(inner)
        self._Op, self._complex_model = Op, complex_model
        self._factors: Shape | None = None
        self.settings = {setting_name(name): np.asarray(v) for name, v in Op.values.items()}

    @property
    def names(self) -> Collection[str]:
        """Those of the values."""
        return self._Op.values.keys()

    def aligned(self, factors: Shape) -> Blocks:
        other = self.around(self.inner.aligned(factors))
        other._factors = factors
        return other

    def with_settings(
        self, values: Mapping[str, Array], requires_grad: Collection[str] = ()
    ) -> Self:
        if all(np.array_equal(value, self.settings[name]) for name, value in values.items()):
            return self
        settings = {**self.settings, **values}
        Op = self._Op._at({name: settings[setting_name(name)] for name in self.names})
        inner = OperatorInfo(Op.built, tuned=True).blocks(
            self._complex_model, self.dimsd, trusted=True
        )
        other = self.around(inner if self._factors is None else inner.aligned(self._factors))
        other._Op, other.settings = Op, settings
        return other

    def as_operator(self, given: Any) -> Any:
        return self._Op
