"""The element-wise Poisson likelihood and its relatives, on one block of the field."""

import numpy as np

from ..._core.arrays import Array, abs2
from ..._core.likelihood import LEAST_RATIO
from ..arrays import unit_phase
from ..devices.array import is_on_a_device
from ..devices.functions import dots
from .batch_data import BatchData
from .engine import compilable
from .vectors import inner

#: The tempered dual is ``(1 + t) y / (m + t y)`` for this ``t``.
TEMPERING = 0.1
#: Newton's method converges quadratically, so a last change of this share of the square root of the
#: rounding unit leaves the root exact. It takes a handful of steps, and never more than these.
NEWTON_PRECISION, NEWTON_STEPS = 0.1, 60


@compilable
def expected_counts(field: Array, data: BatchData, floor: float) -> Array:
    """``m = |field|**2 + b``, at least ``floor``, in a buffer that the next block reuses."""
    mean = abs2(field, out=data.buffers.mean.get(field.shape, data.counts.dtype))
    mean += data.background + floor
    return mean


@compilable
def cost_and_slope(mean: Array, data: BatchData) -> tuple[float, Array]:
    """The sum of ``m - y + y log(y/m)``, and its derivative ``1 - y/m``; zero where skipped.

    The sum is taken as ``y log r + m (1 - r)`` with ``r = y/m``, in which the rounding of ``r``
    cancels. Single precision then resolves the cost at any number of photons.
    """
    ratio = np.divide(data.counts, mean, out=data.buffers.ratio.get(mean.shape, mean.dtype))
    if data.skip is not None:
        np.copyto(ratio, 1, where=data.skip)
    logs = np.add(ratio, LEAST_RATIO, out=data.buffers.logs.get(mean.shape, mean.dtype))
    np.log(logs, out=logs)
    slope = np.subtract(1, ratio, out=ratio)
    if is_on_a_device(mean):  # One wait for both.
        return float(dots([(data.counts, logs), (mean, slope)]).sum()), slope
    return inner(data.counts, logs) + inner(mean, slope), slope


@compilable
def poisson_cost(field: Array, data: BatchData, floor: float) -> float:
    """The cost of a block."""
    return cost_and_slope(expected_counts(field, data, floor), data)[0]


@compilable
def poisson_gradient(field: Array, data: BatchData, floor: float) -> float:
    """The cost of a block, which is replaced by ``d (1 - y/m)``, half the gradient."""
    cost, slope = cost_and_slope(expected_counts(field, data, floor), data)
    field *= slope
    return cost


@compilable
def tempered_gradient(field: Array, data: BatchData, floor: float) -> float:
    """As `poisson_gradient`, but with the dual ``z = y/m`` bent so that it stays below 11.

    Far from the answer, a few huge values of ``y/m`` swamp the gradient. The paper's inner loop
    pulls them down at two passes a step; ``z = 1.1 y / (m + 0.1 y)`` does much the same for free.
    """
    cost, slope = cost_and_slope(expected_counts(field, data, floor), data)
    slope /= np.subtract(
        1 + 1 / TEMPERING, slope, out=data.buffers.logs.get(slope.shape, slope.dtype)
    )
    slope *= 1 / TEMPERING
    field *= slope
    return cost


@compilable
def smoothed_gradient(field: Array, data: BatchData, offset: float) -> float:
    """As `poisson_gradient`, for ``2 (sqrt(m + offset) - sqrt(y + offset))**2``.

    This loss has the Poisson curvature at ``m = y`` but no pole at ``m = 0``.
    """
    amplitude = expected_counts(field, data, offset)
    np.sqrt(amplitude, out=amplitude)
    misfit = np.add(data.counts, offset, out=data.buffers.ratio.get(field.shape, amplitude.dtype))
    np.subtract(amplitude, np.sqrt(misfit, out=misfit), out=misfit)
    data.clear(misfit)
    slope = np.divide(misfit, amplitude, out=amplitude)
    slope *= 2
    field *= slope
    return 2 * inner(misfit, misfit)


@compilable
def poisson_prox(target: Array, data: BatchData, rho: float) -> Array:
    """The field ``v`` that minimises the cost plus ``rho/2 |v - target|**2``.

    Its magnitude solves ``(2 + rho) - 2y/(r**2 + b) - rho |target|/r = 0``. The left side rises
    with ``r``, so the cubic that this multiplies out to has a single positive root. The root for
    ``b = 0`` lies above it, where the cubic is convex, and Newton's method descends from there.
    """
    size = np.abs(target)
    shrunk = size * (rho / (2 + rho))
    pull = data.counts * (2 / (2 + rho))
    radius = 0.5 * (shrunk + np.sqrt(shrunk * shrunk + 4 * pull))
    if np.any(data.background):
        lit = np.flatnonzero(data.counts > 0)  # Elsewhere the background changes nothing.
        r, s, p = radius.take(lit), shrunk.take(lit), pull.take(lit)
        b = (
            data.background.take(lit)
            if isinstance(data.background, np.ndarray)
            else data.background
        )
        precision = np.sqrt(np.finfo(r.dtype).eps) * NEWTON_PRECISION
        for _ in range(NEWTON_STEPS):
            mean, excess = r * r + b, r - s
            change = (excess * mean - p * r) / (mean - p + 2 * r * excess)
            r -= change
            if not (change > precision * r).any():
                break
        radius.put(lit, r)
    if data.skip is not None:
        np.copyto(radius, size, where=data.skip)
    return target * (radius / size) if size.all() else radius * unit_phase(target)


@compilable
def gradient_and_slope(field: Array, data: BatchData, floor: float) -> tuple[float, Array]:
    """As `poisson_gradient`, and also ``1 - y/m``, the derivative in the background."""
    cost, slope = cost_and_slope(expected_counts(field, data, floor), data)
    field *= slope
    return cost, slope
