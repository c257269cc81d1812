"""Whether the residual is what Poisson noise would leave."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, kl_div, stdtr

from ..._core.arrays import Array, Seed
from ..._core.stepper import Rule, minimize
from ..._engine.data.detector import Detector
from ..._engine.data.distributed import ranks_of
from ..._engine.machine import checks
from ..._problem.model.arguments import checked_problem, checked_start, checked_x
from ..._problem.model.deviance import UNEXPLAINED, Deviance, frame_deviance
from ..._problem.model.problem import Problem
from ..._problem.model.simulation import simulated
from ..._problem.steppers.accelerated import descent
from ..instrument import Instrument
from ..results.result import require_no_result
from ..run.plain import instrument_of
from .causes import causes_of_misfit
from .errors import nrmse
from .verdict import SHIFTED, lack_of_data, looks_shifted

#: Up to this many measurements, simulated data sets cost next to nothing.
_SMALL = 2**15
#: Waves within this share of each other have the same misfit.
_SAME_WAVE = 2e-3
#: How the false alarms are shared among the tests.
_SHARES = {"high": 0.65, "low": 0.05, "short": 0.05, "frame": 0.15, "pixel": 0.1}
#: Once the other counts leave this multiple of the noise's deviance, a hot pixel must have this
#: multiple of the largest deviance that their misfit would give.
_POOR, _ABOVE_THE_TAIL = 1.2, 4


@dataclass(frozen=True, eq=False)
class Fit:
    """The verdict of :func:`goodness_of_fit`. It is true if it passed, and prints in words.

    Attributes
    ----------
    passed : bool
        Whether ``pvalue`` is at least ``1 - level``.
    pvalue : float
        The chance that a correct fit looks this bad, in whichever respect is worst.
    deviance : float
        Twice the cost of x, without a penalty, for each valid measurement.
    expected : float
        What noise would leave of it, allowing for as much fitting as x has had.
    score : float
        The excess of the deviance in standard deviations.
    frame_scores : numpy.ndarray
        The same for each frame, that is, along the first axis of the data.
    bad_frames : numpy.ndarray
        The frames that fail on their own.
    hot_pixel : tuple of int or None
        The index of the count furthest above its mean, if neither noise nor the misfit of the
        other counts can explain it.
    message : str
        All this in words. It also says if there are too few measurements to determine x.
    """

    passed: bool
    pvalue: float
    deviance: float
    expected: float
    score: float
    frame_scores: Array = field(repr=False)
    bad_frames: Array = field(repr=False)
    hot_pixel: tuple[int, ...] | None
    message: str = field(repr=False)

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return self.message


def goodness_of_fit(
    Op: Any,
    x: ArrayLike,
    y: ArrayLike,
    background: ArrayLike = 0.0,
    *,
    detector: Detector | None = None,
    valid: ArrayLike | None = None,
    constraint: str | None = None,
    support: ArrayLike | None = None,
    magnitude: Any = None,
    phase: Any = None,
    level: float = 0.99,
    draws: int | None = None,
    rng: Seed = 0,
) -> Fit:
    """Test whether x explains the counts as well as Poisson noise allows.

    Parameters
    ----------
    Op, y, background, detector, valid, constraint, support, magnitude, phase, rng
        As in :func:`pdmm`.
    x : array_like
        The estimate, regularised or not. With ``phase`` it is the wave or, better, the real c.
    level : float, optional
        About this share of correct fits passes, or slightly more.
    draws : int, optional
        The simulated data sets, each of which costs a short solve: 24 by default, or 6 for more
        than 32,768 measurements. With 0 the test takes one pass and makes no allowance for the
        fitted unknowns, so it is lenient.

    Returns
    -------
    Fit
        The verdict, overall and frame by frame.

    Notes
    -----
    Each count's deviance is compared with its own Poisson mean, which is not 1 at low counts.
    Fitting lowers the sum, by an amount that simple rules miss below one photon a measurement.
    So x is first polished to the nearest unpenalised optimum, and data simulated from x are
    treated alike. The fit fails if the polished deviance is out of line with theirs, overall or in
    one frame; if polishing gained more than it does from the truth; if one count is too large;
    or if x bears the checkerboard of a wrong ``fftshift``, which leaves no misfit at all.

    Examples
    --------
    >>> Op, y, _, b = pp.datasets.random_matrix(600, 10, photons=5)
    >>> x = pp.pdmm(Op, y, background=b).x
    >>> pp.goodness_of_fit(Op, x, y, b).passed, pp.goodness_of_fit(Op, 2 * x, y, b).passed
    (True, False)
    """
    require_no_result("goodness_of_fit", Op, x)
    ranks = ranks_of(Op)
    with ranks.together():
        if not 0 < checks.number(level, "level") < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.99; got {level}.")
        if draws is not None and checks.integer(draws, "draws") in (1, 2):
            raise ValueError(f"draws must be 0, or at least 3 to show a spread; got {draws}.")
        ranks.agree(level=level, draws=draws)
    known: dict[str, Any] = {
        "valid": valid,
        "constraint": constraint,
        "support": support,
        "magnitude": magnitude,
        "detector": detector,
    }
    problem = checked_problem(Op, y, ranks, x=x, background=background, phase=phase, **known)
    if draws is None:
        draws = 24 if problem.likelihood.summary.used <= _SMALL else 6
    with problem.likelihood.working():
        is_a_wave = phase is not None and (np.iscomplexobj(x) or np.size(x) != problem.domain.size)
        estimate = _behind(x, problem) if is_a_wave else checked_x(x, "x", problem.likelihood)
        return _assess(
            problem, estimate, instrument_of(Op, ranks), level, draws, ranks.generator(rng)
        )


def _behind(wave: Any, problem: Problem) -> Array:
    """The c that gives this ``wave``. Raises if none is found."""
    c, given = checked_start(wave, problem), np.ravel(wave)
    if nrmse(problem.likelihood.wave(c), given) > _SAME_WAVE:
        raise ValueError(
            'No c was found that gives this x. Pass result.refined["phase"] as x. If the run has '
            "refined an axis, an alignment or exposures, which x includes, leave phase out instead."
        )
    return c


def _polished(problem: Problem, x: Array) -> tuple[Deviance, float]:
    """The deviance at the optimum next to ``x``, and how far it fell on the way."""
    stepper = descent(problem, x)
    before = stepper.cost
    minimize(stepper, Rule(100, tol=1e-6, gain=3e-3 / math.sqrt(problem.likelihood.summary.used)))
    return frame_deviance(problem.likelihood, stepper.x), 2 * (before - stepper.cost)


def _student(value: float, sample: Array) -> float:
    """``value`` as a further draw beside ``sample``, on Student's scale."""
    spread = sample.std(ddof=1) * math.sqrt(1 + 1 / len(sample))
    return float((value - sample.mean()) / max(spread, 1e-6))


def _upper_tail(scores: Any, variance: Any) -> Any:
    """The chance of a score this high, for a sum as skewed as a chi-square of this variance."""
    freedom = np.maximum(variance / 2, 0.1)
    return chdtrc(freedom, np.maximum(freedom + scores * np.sqrt(2 * freedom), 0))


def _assess(
    problem: Problem,
    x: Array,
    instrument: Instrument,
    level: float,
    draws: int,
    rng: np.random.Generator,
) -> Fit:
    used, causes, lack = (
        problem.likelihood.summary.used,
        causes_of_misfit(problem, x, instrument, ("pdmm",)),
        lack_of_data(problem, x, ()),
    )
    problem = problem.unpenalised()
    if draws:
        found, fall = _polished(problem, x)
        trials = [
            _polished(problem.with_model(simulated(problem.likelihood, x, rng)), x)
            for _ in range(draws)
        ]
        excesses = np.array([trial.excess for trial, _ in trials])
        allowance = excesses.mean(axis=0)
        # Frames share one estimate of how much the fitting narrows their spread.
        narrowing = excesses.var(axis=0, ddof=1).sum() / max(found.variance.sum(), 1e-12)
        variance = found.variance * narrowing * (1 + 1 / draws)
        score = _student(found.excess.sum(), excesses.sum(axis=1))
        short = _student(fall, np.array([gain for _, gain in trials]))
        tails = {"high": -score, "low": score, "short": -short}
        chances = {name: float(stdtr(draws - 1, tail)) for name, tail in tails.items()}
    else:
        found, fall, allowance = frame_deviance(problem.likelihood, x), 0.0, np.zeros(1)
        variance = found.variance
        score = float(found.excess.sum() / math.sqrt(max(variance.sum(), 1e-12)))
        chances = {"high": float(_upper_tail(score, variance.sum()))}
    scores = (found.excess - allowance) / np.sqrt(np.maximum(variance, 1e-12))
    frame_chances = _upper_tail(scores, variance) * len(scores) if len(scores) > 1 else np.ones(1)
    chances |= {"frame": float(frame_chances.min()), "pixel": found.outlier.chance * used}
    if not _stands_out(found):
        del chances["pixel"]
    if len(scores) == 1:
        del chances["frame"]
    adjusted = {name: chance / _SHARES[name] for name, chance in chances.items()}
    if looks_shifted(
        problem.likelihood, problem.likelihood.wave(x).reshape(problem.wave_domain.dims)
    ):
        adjusted["shifted"] = 0.0
    failed = {name for name, chance in adjusted.items() if chance < 1 - level}
    bad = np.flatnonzero(frame_chances < (1 - level) * _SHARES["frame"])
    deviance = float(found.observed.sum() + fall) / used
    regained = min(fall, np.mean([gain for _, gain in trials])) if draws else 0.0
    expected = float(found.mean.sum() + allowance.sum() + regained) / used
    message = (
        f"The deviance is {deviance:.4g} a measurement; Poisson noise would leave "
        f"{'' if draws else 'up to '}{expected:.4g}. "
        f"{_verdict(failed, found, bad, scores, causes)} {lack}"
    ).rstrip()
    hot = found.outlier.where if "pixel" in failed else None
    pvalue = min(1.0, *adjusted.values())
    return Fit(not failed, pvalue, deviance, expected, score, scores, bad, hot, message)


def _stands_out(found: Deviance) -> bool:
    """Whether the worst count is to be judged alone, and is not just the tail of a poor fit."""
    _, _, counts, mean = found.outlier
    own = 2 * float(kl_div(counts, mean))
    rest = float(found.observed.sum()) - own
    if rest <= _POOR * found.mean.sum():
        return True
    return counts > UNEXPLAINED * mean and own > _ABOVE_THE_TAIL * found.tail


def _verdict(failed: set[str], found: Deviance, bad: Array, scores: Array, causes: str) -> str:
    _, where, counts, mean = found.outlier
    sentences = {  # What points to one cause comes first.
        "pixel": f"The count {counts:g} at {where}, where {mean:.3g} is expected, may be a hot "
        "pixel: leave it out with valid=.",
        "shifted": SHIFTED,
        "frame": f"{len(bad)} of {len(scores)} frames fit badly, worst of all {scores.argmax()}.",
        "high": f"The fit is poor. {causes}",
        "low": "The fit is too good for photon counts: suspect the gain, or smoothed data.",
        "short": "x is well short of the best fit near it: it has not converged, or the weight is "
        "too large.",
    }
    said = [sentence for name, sentence in sentences.items() if name in failed]
    return " ".join(said) or "The fit is consistent with the noise."
