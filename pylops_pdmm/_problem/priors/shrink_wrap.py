"""The support that is to be found from one diffraction pattern."""

from __future__ import annotations

from dataclasses import dataclass, field

from numpy.typing import ArrayLike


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
    ``converged`` is false. See ``docs/knowledge.rst``.
    """

    support: ArrayLike | None = field(default=None, repr=False)
