"""The stages before the first iteration, as functions for users."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from .._core.arrays import Array, Seed
from .._engine.data.detector import Detector
from .._engine.data.distributed import ranks_of
from .._problem.model.arguments import checked_start
from .._problem.priors.learnt import Denoiser, NonLocal, strength_of
from .._problem.priors.regularisers import Regulariser, listed
from .._problem.steppers.variants import PDMMOptions
from .run.checking import checked_run
from .run.plain import instrument_of
from .run.search import WeightSearch
from .run.stages import StagedDescent
from .run.state import State


def _prepared(Op: Any, y: ArrayLike, rng: Seed, x0: Any = None, **known: Any) -> StagedDescent:
    ranks = ranks_of(Op)
    instrument, generator = instrument_of(Op, ranks), ranks.generator(rng)
    run = checked_run(Op, y, ranks, PDMMOptions(), instrument, generator, x=x0, **known)
    with run.given.likelihood.working():
        start = None if x0 is None else checked_start(x0, run.given)
        state = State() if start is None else State(start)
        stages = StagedDescent(run, instrument.plan(run, start), state, run.limits)
        stages.prepare()
    return stages


def initial_guess(
    Op: Any,
    y: ArrayLike,
    background: ArrayLike | str = 0.0,
    *,
    reg: Any = None,
    detector: Detector | None = None,
    valid: ArrayLike | None = None,
    constraint: str | None = None,
    support: ArrayLike | None = None,
    magnitude: Any = None,
    gram: str = "auto",
    rng: Seed = 0,
) -> Array:
    """The start that every solver uses when it is given none.

    Candidates are tried from the cheapest on: a constant, eigenvectors on a screened support if
    ``reg`` asks for sparsity, converged spectral estimates, and then a bounded search by
    reflections. Each is warmed up on a smoothed loss. The search ends once one leaves no more
    misfit than noise would, and returns the one with the lowest cost. See ``docs/method.rst``.

    Parameters
    ----------
    Op, y, background, reg, detector, valid, constraint, support, magnitude, gram, rng
        As in :func:`pdmm`.

    Returns
    -------
    numpy.ndarray
        The start, shaped ``Op.dims``.

    Examples
    --------
    >>> Op, y, x, b = pp.datasets.random_matrix(200, 40, entries="gaussian", photons=1000)
    >>> pp.nrmse(pp.initial_guess(Op, y, b), x) < 0.05
    True
    """
    stages = _prepared(
        Op, y, background=background, reg=reg, detector=detector, valid=valid,
        constraint=constraint, support=support, magnitude=magnitude, gram=gram, rng=rng,
    )  # fmt: skip
    return stages.run.given.domain.shaped(stages.state.x)


def select_weight(
    Op: Any,
    y: ArrayLike,
    reg: Any,
    x0: ArrayLike | None = None,
    *,
    background: ArrayLike | str = 0.0,
    detector: Detector | None = None,
    valid: ArrayLike | None = None,
    constraint: str | None = None,
    support: ArrayLike | None = None,
    magnitude: Any = None,
    gram: str = "auto",
    rng: Seed = 0,
) -> WeightSearch:
    """Choose a regulariser's weight from the counts alone. This is what ``"auto"`` does.

    Parameters
    ----------
    Op, y, x0, background, detector, valid, constraint, support, magnitude, gram, rng
        As in :func:`pdmm`.
    reg : L1, L2, TV, Wavelet, NonLocal or Denoiser, or list
        The regulariser, whose own weight plays no part. In a list, it is the one with ``"auto"``.

    Returns
    -------
    WeightSearch
        The weight, and the curve that was searched.

    Notes
    -----
    Each photon is dealt at random to one of two independent data sets, 80 % to the first. That one
    is fitted, with the weight adjusted for its greater noise, and the likelihood of the second
    scores the fit. Values that are not whole photons cannot be dealt, so a fifth of the
    measurements is held out instead. The search begins where the penalty pulls as hard as the
    noise, which holds in any units, and goes by factors of two with warm starts. It keeps two
    arrays of the size and type of ``y``.

    Examples
    --------
    >>> Op, y, x, b = pp.datasets.masked_dft(size=32)
    >>> search = pp.select_weight(Op, y, pp.TV("auto"), background=b)
    >>> bool(search.weights[0] < search.weight < search.weights[-1])
    True
    """
    if isinstance(reg, Regulariser | NonLocal):
        reg = replace(reg, weight="auto")
    elif isinstance(reg, Denoiser):
        reg = replace(reg, strength="auto")
    elif not any(map(_is_automatic, listed(reg))):
        raise TypeError(
            "reg must be an L1, L2, TV, Wavelet, NonLocal or Denoiser, or a list with one "
            f'"auto"; got {reg!r}.'
        )
    search = _prepared(
        Op, y, reg=reg, x0=x0, background=background, detector=detector, valid=valid,
        constraint=constraint, support=support, magnitude=magnitude, gram=gram, rng=rng,
    ).state.search  # fmt: skip
    assert search is not None
    return search


def _is_automatic(term: Any) -> bool:
    if isinstance(term, NonLocal | Denoiser):
        return strength_of(term) == "auto"
    return isinstance(term, Regulariser) and term.weight == "auto"
