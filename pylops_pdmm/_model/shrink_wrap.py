"""A support that is to be found, as an argument."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array
from .._backend.domain import checked_support
from .._data.measurements import Measurements


@dataclass(frozen=True, eq=False)
class ShrinkWrap:
    """A support to be found from one diffraction pattern, for ``support=`` in :func:`pdmm`.

    Parameters
    ----------
    support : array_like, optional
        Where the search starts. By default it starts from the autocorrelation.

    Notes
    -----
    ``Op`` must be an unmasked FFT, and the object at most about half as wide as its frame. The
    result is centred, and ``result.refined["support"]`` is a little loose. It may be the object's
    twin, which is reversed and conjugated. If independent starts disagree, ``message`` says so and
    ``converged`` is false. See :doc:`/knowledge`.
    """

    support: ArrayLike | None = field(default=None, repr=False)


class Wrapping(NamedTuple):
    """The search for a support."""

    start: Array | None
    #: Whether it has ended without two starts that agree.
    is_disputed: bool = False


def checked_wrapping(wrap: ShrinkWrap, measurements: Measurements) -> Wrapping:
    """The search that ``wrap`` asks for, if it can be made."""
    domain, cores = measurements.domain, [part.blocks.core for part in measurements.parts]
    masks = [
        np.asarray(core.masks[:]) if hasattr(core, "masks") and core.fourier else None
        for core in cores
    ]
    is_plain = all(m is not None and (m.T[(0,) * (m.ndim - 1)] == m.T).all() for m in masks)
    if not all(measurements.ranks.gather(is_plain, "masks")):
        raise ValueError("ShrinkWrap needs Op to be an unmasked FFT, such as a MaskedFFT of ones.")
    if domain.magnitude is not None or domain.support is not None:
        raise ValueError("ShrinkWrap cannot go with magnitude= or known=: it moves the object.")
    return Wrapping(checked_support(wrap.support, domain.dims))
