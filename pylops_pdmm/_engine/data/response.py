"""The response R, which takes the intensities of the field to the mean counts.

R is a chain of stages. Sums over bins and factors on each element act within a block, so the sweep
stays as it is. Any other stage needs the whole field as one block.

Most kernels depend on the field only through its intensity, and multiply it by a real factor. They
need not know of R. They are shown the real *effective field* ``sqrt(R |d|**2)``, and the factor
that they put on it is carried back to the field ``d`` by the adjoint of R.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from ..._core.arrays import CHUNK, Array, Index, Shape, abs2, spans, total
from ..kernels.detectors import (
    amplitude_of,
    binned_amplitude,
    binned_intensity,
    repeat_bins,
    scale_bins,
    sum_bins,
)
from ..operators.blocks import Blocks


class Stage(Protocol):
    """A real, non-negative linear map. ``place`` is where a block lies in its input."""

    def apply(self, values: Array, place: Index) -> Array:
        """Its image of a block."""

    def spread(self, values: Array, place: Index) -> Array:
        """Its adjoint."""

    def moved(self, place: Index) -> Index:
        """Where the block lies in its output."""


class Bins(NamedTuple):
    """Sums over bins."""

    factors: Shape

    def apply(self, values: Array, place: Index) -> Array:
        return sum_bins(values, self.factors)

    def spread(self, values: Array, place: Index) -> Array:
        return repeat_bins(values, self.factors)

    def moved(self, place: Index) -> Index:
        pairs = zip(place, self.factors, strict=False)
        return tuple(slice(part.start // factor, part.stop // factor) for part, factor in pairs)


class Scale(NamedTuple):
    """A factor on each element."""

    values: Array

    def apply(self, values: Array, place: Index) -> Array:
        return np.multiply(values, self.values[place], dtype=values.dtype)

    def spread(self, values: Array, place: Index) -> Array:
        return self.apply(values, place)

    def moved(self, place: Index) -> Index:
        return place


#: What an operator's rounding may leave below zero, as a share of its largest value, by the bytes
#: in its numbers.
_ROUNDING = {8: 1e-10, 4: 1e-5}
NEGATIVE_RESPONSE = (
    "response has negative entries, but it must add intensities: none may be below zero."
)


class Mixing(NamedTuple):
    """Any other operator, on all the data at once."""

    operator: Blocks
    given: Shape
    result: Shape

    def apply(self, values: Array, place: Index) -> Array:
        return self.operator.forward(values.ravel()).astype(values.dtype).reshape(self.result)

    def spread(self, values: Array, place: Index) -> Array:
        return self.operator.adjoint(values.ravel()).astype(values.dtype).reshape(self.given)

    def moved(self, place: Index) -> Index:
        return (slice(0, self.result[0]),)

    def checked(self, image: Array) -> Array:
        """The ``image`` of intensities, without what rounding has left below zero."""
        if image.min() < -_ROUNDING[self.operator.dtype.itemsize] * np.abs(image).max():
            raise ValueError(NEGATIVE_RESPONSE)
        return np.maximum(image, 0, out=image)


class Response:
    """The sum over ``modes``, then the detector's ``own`` stages, on a field of this shape."""

    def __init__(self, modes: int, own: Sequence[Stage], shape: Shape) -> None:
        self.modes, self.own = modes, own
        stages = [Bins((modes,) + (1,) * (len(shape) - 1)), *own] if modes > 1 else own
        while len(stages) > 1 and isinstance(stages[0], Bins) and isinstance(stages[1], Bins):
            both = np.multiply(stages[0].factors, stages[1].factors)
            stages = [Bins(tuple(both.tolist())), *stages[2:]]
        first = stages[0] if isinstance(stages[0], Bins) else Bins((1,) * len(shape))
        #: The first stage is fused with taking the intensity, so it is always a sum over bins.
        self.first, self.rest = first, list(stages[1:] if first is stages[0] else stages)
        self.field_shape = shape
        self.is_local = not any(isinstance(stage, Mixing) for stage in stages)
        factors = [stage.factors for stage in (first, *self.rest) if isinstance(stage, Bins)]
        #: The lengths of the smallest block, and the shape of the counts.
        self.bin: Shape = tuple(np.prod(factors, axis=0).tolist())
        binned = tuple(size // factor for size, factor in zip(shape, self.bin, strict=True))
        self.shape = stages[-1].result if isinstance(stages[-1], Mixing) else binned

    @cached_property
    def weight_range(self) -> tuple[float, float]:
        """The mean and the largest of ``R^T 1``."""
        rows = CHUNK // math.prod(self.field_shape[1:]) if self.is_local else self.field_shape[0]
        blocks = (
            BlockResponse(self, (part,)) for part in spans(self.field_shape[0], rows, self.bin[0])
        )
        sums = np.array([(total(w), w.max()) for w in (block.weights(float) for block in blocks)])
        return float(sums[:, 0].sum()) / math.prod(self.field_shape), float(sums[:, 1].max())


class BlockResponse:
    """R on the block of the field at ``place``. With no response, it changes nothing."""

    def __init__(self, response: Response | None, place: Index) -> None:
        self._response, self.field_place = response, place
        self._stages: list[tuple[Stage, Index]] = []
        for stage in () if response is None else (response.first, *response.rest):
            self._stages.append((stage, place))
            place = stage.moved(place)
        #: Where the block's counts are.
        self.place = place

    def apply(self, values: Array, first: int = 0) -> Array:
        """``R values``."""
        for stage, place in self._stages[first:]:
            values = stage.apply(values, place)
        return values

    def spread(self, values: Array, first: int = 0) -> Array:
        """``R^T values``."""
        for stage, place in reversed(self._stages[first:]):
            values = stage.spread(values, place)
        return values

    def weights(self, precision: DTypeLike) -> Any:
        """``R^T 1``."""
        if self._response is None:
            return 1.0
        shape = np.broadcast_to(0, self._response.shape)[self.place].shape
        return np.maximum(self.spread(np.ones(shape, precision)), 0)

    def intensity(self, field: Array) -> Array:
        """``R |field|**2``."""
        if self._response is None:
            return abs2(field)
        values = self.apply(binned_intensity(field, self._response.first.factors), 1)
        last = self._stages[-1][0]
        return last.checked(values) if isinstance(last, Mixing) else values

    def effective(self, field: Array) -> Array:
        """A field whose own intensity is ``R |field|**2``."""
        if self._response is None:
            return field
        intensity = self.intensity(field)
        return np.sqrt(intensity, out=intensity)

    def through_effective_field(
        self, field: Array, kernel: Callable[[Array], Any], adjoint: bool
    ) -> Any:
        """Call ``kernel`` on the effective field, and carry its factor back to ``field``.

        Where the effective field is zero, so is all that it sums, and any factor will do.
        """
        assert self._response is not None
        factors, staged = self._response.first.factors, bool(self._response.rest)
        effective, inverse = (
            amplitude_of(self.intensity(field)) if staged else binned_amplitude(field, factors)
        )
        value = kernel(effective)
        if adjoint and staged:
            scale_bins(field, self.spread(effective * inverse, 1), 1.0, factors)
        elif adjoint:
            scale_bins(field, effective, inverse, factors)
        return value
