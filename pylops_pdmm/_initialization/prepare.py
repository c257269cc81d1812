"""From a checked problem to a start and a weight, for the solvers and for users."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._backend.arrays import Array, Seed
from .._data.detector import Detector
from .._data.distributed import ranks_of
from .._model.arguments import checked_problem, checked_start
from .._model.problem import Problem
from .._priors.learnt import Denoiser, NonLocal
from .._priors.regularisers import Regulariser, listed
from .coefficients import with_coefficients
from .column_starts import find_column_starts
from .learnt import non_local_weight, with_non_local, with_strength
from .precision import roughened
from .shrink_wrap import with_support_found
from .start import Report, find_start
from .unknown_background import settle_background, with_first_guess
from .weight import WeightSearch, held_out, natural_weight, quick_fit, search_weight


class Prepared(NamedTuple):
    """A problem whose weight is settled, and where to start on it."""

    problem: Problem
    x: Array
    search: WeightSearch | None = None


def prepare(
    problem: Problem,
    x0: Any,
    rng: np.random.Generator,
    report: Report = id,
    pilot: Array | None = None,
) -> Prepared:
    """Find what the user left open. A given ``x0`` remains the start; a ``pilot`` may be it."""
    given = None if x0 is None else checked_start(x0, problem)
    problem, x = with_first_guess(problem), given
    if problem.automatic is not None:
        problem = problem.weighted(natural_weight(problem))
    if problem.wrapping is not None:
        problem, x = with_support_found(problem, given if pilot is None else pilot, rng, report)
        given = None
    elif problem.phase is not None:
        problem, x = with_coefficients(problem, given, pilot, rng, report)
        given = None
    elif x is None and pilot is not None:
        x = find_start(problem, rng, report, pilot=pilot)
    elif x is None:
        find = find_start if problem.domain.columns == 1 else find_column_starts
        x = _refined(find(roughened(problem), rng, report), problem)
    is_open = problem.automatic is not None or getattr(problem.learnt, "strength", None) == "auto"
    if problem.background == "auto" or (problem.background and is_open):
        problem, x = settle_background(problem, x, rng, report)
    problem, x, search = _with_weights(problem, x, rng, report) if is_open else (problem, x, None)
    return Prepared(problem, x if given is None else given, search)


def _with_weights(problem: Problem, x: Array, rng: np.random.Generator, report: Report) -> Prepared:
    rough = roughened(problem)
    trial = held_out(rough, rng) if problem.measurements.summary.photons else None
    if isinstance(problem.learnt, Denoiser):
        problem, chosen = with_strength(problem, x.astype(rough.domain.dtype), trial, report)
        return Prepared(problem, x, chosen)
    search, fit = search_weight(rough, x.astype(rough.domain.dtype), trial, report)
    if problem.learnt is None:
        return Prepared(problem.weighted(search.weight), _refined(fit, problem), search)
    chosen, start = non_local_weight(trial, fit, report)
    pilot = _refined(quick_fit(rough.weighted(search.weight), fit), problem)
    return Prepared(with_non_local(problem, pilot, chosen), _refined(start, problem), chosen)


def _refined(x: Array, problem: Problem) -> Array:
    """``x`` in the problem's own precision."""
    return x if x.dtype == problem.domain.dtype else problem.admit(x.astype(problem.domain.dtype))


def _prepared(Op: Any, y: ArrayLike, rng: Seed, x0: Any = None, **known: Any) -> Prepared:
    problem = checked_problem(Op, y, ranks_of(Op), x=x0, finds_background=True, **known)
    with problem.measurements.working():
        return prepare(problem, x0, problem.measurements.ranks.generator(rng))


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
    misfit than noise would, and returns the one with the lowest cost. See :doc:`/method`.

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
    problem, x, _ = _prepared(
        Op, y, background=background, reg=reg, detector=detector, valid=valid,
        constraint=constraint, support=support, magnitude=magnitude, gram=gram, rng=rng,
    )  # fmt: skip
    return problem.domain.shaped(x)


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
    reg : L1, TV, Wavelet, NonLocal or Denoiser, or list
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
    elif not any(isinstance(term, Regulariser) and term.weight == "auto" for term in listed(reg)):
        raise TypeError(
            f'reg must be an L1, TV or Wavelet, or a list with one "auto"; got {reg!r}.'
        )
    search = _prepared(
        Op, y, reg=reg, x0=x0, background=background, detector=detector, valid=valid,
        constraint=constraint, support=support, magnitude=magnitude, gram=gram, rng=rng,
    ).search  # fmt: skip
    assert search is not None
    return search
