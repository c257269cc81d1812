"""The argument ``phase``, and the c that lies behind a given wave."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse.linalg

from ..._core.arrays import Array, real_type
from ..._core.domain import Domain, Magnitude
from ..._engine.arrays import unit_phase
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.data.transmission import Transmission
from ..._engine.machine import checks
from ..._engine.operators.black_box import WrongAdjointError
from ..._engine.operators.composition import declared_shape, factors_of
from ..._engine.operators.info import OperatorInfo, is_operator
from .rough_adjoint import judged_adjoint

#: The steps of LSQR that take an unwrapped phase back to c. It is only a start.
_LSQR_STEPS = 50


def checked_transmission(phase: Any, domain: Domain) -> Transmission:
    """The map that ``phase`` describes, to a wave in ``domain``."""
    if domain.magnitude is None:
        ones = np.ones(domain.size) if domain.support is None else 1.0 * domain.support
        domain = replace(domain, magnitude=Magnitude(ones, ones))
    if not domain.fixed[domain.free].all():
        raise ValueError("phase needs magnitude to be a number or an array, and not two bounds.")
    if isinstance(phase, numbers.Number) or (isinstance(phase, np.ndarray) and phase.ndim == 0):
        factor = complex(checks.finite(phase, "phase").item())
        if not factor or isinstance(phase, bool):
            raise ValueError(f"phase must be an operator, or a number other than 0; got {phase}.")
        return Transmission(domain, factor if factor.imag else factor.real, None)
    factor, operator = _factor_and_operator(phase)
    info = OperatorInfo(operator, "phase")
    if not checks.same_order(info.dimsd, domain.dims):
        raise ValueError(
            f"phase must give an array shaped like x, {domain.dims}; it gives {info.dimsd}."
        )
    factor = factor if factor.imag else factor.real
    try:
        return Transmission(domain, factor, info.blocks(False))
    except WrongAdjointError:
        blocks = info.blocks(False, trusted=True)
    return Transmission(domain, factor, blocks, *judged_adjoint(blocks))


def _factor_and_operator(phase: Any) -> tuple[complex, Any]:
    """A material's number apart from its projector, which can then work on real arrays."""
    if is_operator(phase):
        operator, *factors = factors_of(phase)
        shapes = [
            (declared_shape(B, "dims"), declared_shape(B, "dimsd")) for B in (operator, phase)
        ]
        if all(map(np.isscalar, factors)) and shapes[0] == shapes[1]:
            return complex(checks.finite(np.prod(factors), "phase").item()), operator
    return 1.0, phase


def behind_a_sample(
    likelihood: BatchedLikelihood, phase: Any, constraint: str | None
) -> BatchedLikelihood:
    """The ``likelihood`` of a complex wave, as one of the c behind it."""
    checks.choice(constraint, "constraint", (None, "real", "nonnegative"))
    sample, wave = checked_transmission(phase, likelihood.domain), likelihood.domain
    domain = Domain(sample.dims, real_type(wave.dtype), wave.vectors, constraint=constraint)
    return replace(likelihood, domain=domain, transmission=sample)


def nearest_sample(sample: Transmission, wave: Array, about: Array) -> Array:
    """A c that gives ``wave``, or something near it, but for a global phase.

    The phase that the wave has beyond that of the sample ``about`` is unwrapped, and then fitted by
    least squares.
    """
    from skimage.restoration import unwrap_phase

    own, dims = sample.wave(about), sample.domain.dims
    lit = (own != 0) & (wave != 0)
    ratio = np.divide(wave, own, out=np.ones_like(wave), where=lit)
    angles = np.angle(ratio * unit_phase(ratio.sum(keepdims=True)).conj()).reshape(dims)
    if angles.ndim in (2, 3) and min(dims) > 1:
        angles = np.ma.getdata(unwrap_phase(np.ma.array(angles, mask=~lit.reshape(dims)), rng=0))
    weights = sample.magnitude * lit

    def centred(phase: Array) -> Array:
        """The weighted real and imaginary parts, without the global phase."""
        mean = np.sum(weights**2 * phase.real) / (np.sum(weights**2) or 1.0)
        return (weights * (phase - mean)).astype(complex).view(float)

    def adjoint(parts: Array) -> Array:
        phase = weights * np.ascontiguousarray(parts).view(complex)
        return sample.adjoint(phase - weights**2 * phase.real.sum() / (np.sum(weights**2) or 1.0))

    system = scipy.sparse.linalg.LinearOperator(
        (2 * wave.size, about.size),
        lambda c: centred(sample.phase(c.astype(about.dtype))),
        adjoint,
        dtype=float,
    )
    target = centred(angles.ravel() - 1j * np.log(np.abs(ratio)))
    change = scipy.sparse.linalg.lsqr(system, target, iter_lim=_LSQR_STEPS)[0]
    return about + change.astype(about.dtype)
