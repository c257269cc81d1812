"""What one call asks for: a checked problem, and what is to be found around it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from numpy.typing import ArrayLike

from ..priors.learnt import Denoiser, NonLocal
from .problem import Problem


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


class Request(NamedTuple):
    """The problem knows nothing of the other fields. Stages act on them."""

    problem: Problem
    #: Those of the call, in the words of `options`.
    features: frozenset[str] = frozenset()
    #: ``"auto"`` or ``"pattern"``, if the background is to be found.
    background: str | None = None
    #: A prior that takes its form from the image.
    learnt: NonLocal | Denoiser | None = None
    shrink_wrap: ShrinkWrap | None = None
    refine: tuple[str, ...] = ()
