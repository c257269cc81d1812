"""From the user's ``response`` to its stages, with the checks that it is real and not negative."""

import math
from typing import Any

import numpy as np
import pylops

from ..._core.arrays import Shape
from ..machine import checks
from ..operators.binning import Binning
from ..operators.blocks import Blocks, applies_as
from ..operators.composition import factors_of
from ..operators.info import OperatorInfo, is_operator, model_shape
from .counts import spread_over_the_data
from .response import NEGATIVE_RESPONSE, Bins, Mixing, Response, Scale, Stage

#: An operator's entries are sought by lighting one in this many of its inputs at a time, or each
#: alone if it has no more than the second number. A run also fails if a mean comes out negative.
_COMBS, _FEW_INPUTS = 32, 512


def is_flat_field(response: Any, field_size: int | None = None) -> bool:
    """Whether ``response`` is an array of factors. A matrix has a column for each intensity."""
    if response is None or hasattr(response, "matvec") or hasattr(response, "toarray"):
        return False
    return np.ndim(response) != 2 or np.shape(response)[1] != field_size


def _flat_field(response: Any, shape: Shape, counts_shape: Shape | None) -> Scale:
    factors = checks.finite(response, "response", real=True)
    if factors.min() < 0:
        raise ValueError(NEGATIVE_RESPONSE)
    given = counts_shape if counts_shape and checks.same_order(counts_shape, shape) else shape
    try:
        return Scale(spread_over_the_data(factors, "response", given, shape))
    except ValueError as error:
        hint = f" As a matrix, response takes {factors.shape[-1]} intensities." * (
            factors.ndim == 2
        )
        raise ValueError(f"{error}{hint}") from None


def shape_wanted(response: Any) -> Shape | None:
    """The shape that ``response`` would have the field take, if that is flat."""
    shapes = [part.dims for part in factors_of(response) if applies_as(part, Binning)]
    return shapes[0] if shapes else None


def checked_response(response: Any, blocks: Blocks, counts_shape: Shape | None) -> Response | None:
    """The sum over the operator's modes, followed by ``response``."""
    shape, stages = blocks.dimsd, list[Stage]()
    takes_the_modes = np.shape(response)[1:] == (math.prod(shape),)
    modes = 1 if takes_the_modes else blocks.modes
    shape = (shape[0] // modes, *shape[1:])
    if not takes_the_modes and is_flat_field(response, math.prod(shape)):
        stages.append(_flat_field(response, shape, counts_shape))
    elif response is not None:
        dims = model_shape(response) if is_operator(response) else np.shape(response)[1:]
        if not checks.same_order(dims, shape):
            raise ValueError(f"response takes intensities of shape {dims}, but Op gives {shape}.")
        local = _local_stages(factors_of(response), shape)
        stages += [_mixing(response, shape, counts_shape)] if local is None else local
    return Response(modes, stages, blocks.dimsd) if stages or modes > 1 else None


def _local_stages(factors: list[Any], shape: Shape) -> list[Stage] | None:
    """The stages, if every factor acts within a block and is plainly allowed."""
    stages: list[Stage] = []
    for part in factors:
        if np.isscalar(part) or applies_as(part, pylops.Diagonal):
            values = np.asarray(part if np.isscalar(part) else part.diag)
            if np.iscomplexobj(values) or not 0 <= values.min() <= values.max() < np.inf:
                return None
            own = shape if np.isscalar(part) else part.dims
            stages.append(Scale(np.broadcast_to(values, own).reshape(shape)))
        elif applies_as(part, Binning) and (bins := _factors_on(part, shape)):
            stages.append(Bins(bins))
            shape = tuple(size // factor for size, factor in zip(shape, bins, strict=True))
        else:
            return None
    return stages


def _factors_on(binning: Binning, shape: Shape) -> Shape | None:
    """The factors along each axis of ``shape``, where ``dims`` may split the first in two."""
    axes = [pair for pair in zip(binning.dims, binning.factors, strict=True) if pair[0] > 1]
    wanted = [size for size in shape if size > 1]
    if len(axes) == len(wanted) + 1 and axes[0][1] == 1:
        axes[:2] = [(axes[0][0] * axes[1][0], axes[1][1])]
    if [size for size, _ in axes] != wanted:
        return None
    factors = (factor for _, factor in axes)
    return tuple(next(factors) if size > 1 else 1 for size in shape)


def _mixing(response: Any, shape: Shape, counts_shape: Shape | None) -> Mixing:
    given = OperatorInfo(response, "response")
    if not given.is_real:
        raise ValueError("response must be real: it acts on intensities, and not on the field.")
    operator = given.blocks(False, counts_shape)
    size, result = math.prod(shape), operator.dimsd
    stage = Mixing(operator, shape, shape if result == (size,) else result)
    if operator.matrix is not None:
        if not operator.matrix.min() >= 0:
            raise ValueError(NEGATIVE_RESPONSE)
        return stage
    count = size if size <= _FEW_INPUTS else _COMBS
    combs = np.random.default_rng(0).permutation(size) % count
    for comb in range(count):
        stage.checked(operator.forward((combs == comb).astype(operator.dtype)))
    return stage
