"""What to tell the user about a result, in terms of the call that they made.

Detectors mark dead pixels and gaps with huge values, which swamp the cost. They are sought among
the brightest counts, where a real peak differs from a flag in that the fitted model explains it.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array
from ..._core.stepper import Stop
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.kernels.vectors import inner
from ..._engine.machine import checks
from ..._problem.model.deviance import (
    STRETCH,
    Deviance,
    frame_deviance,
    has_a_bad_stretch,
    largest_usual_deviance,
    noise_in,
    the_worst,
)
from ..._problem.model.options import GEOMETRY
from ..._problem.model.precision import single_precision
from ..._problem.model.problem import Problem
from ..calibration.outliers import Outliers
from ..run.run import Run, natural_weight
from ..run.state import State
from ..start.start import DETERMINED, has_too_many_nonzeros
from .amplification import NOISY, share_along_weak_directions, share_from_few_photons
from .causes import accepts, causes_of_misfit, causes_of_overfit
from .patterns import GAPS, has_gaps_of_zeros

SHIFTED = (
    "The estimate changes sign from pixel to pixel, as it does when the frames are centred and the "
    "operator's are not, or the reverse: check fftshift=."
)
#: Neighbours in a checkerboard correlate by at least this much, negatively, and by at least this
#: many standard deviations of a chance correlation.
_CHECKERBOARD, _CHECKERBOARD_SIGMAS = 0.3, 6
#: A misfit is far above the noise at this multiple of it, and this many standard deviations more.
_FAR, _FAR_SIGMAS = 1.5, 4
#: It is above the noise from this many standard deviations on, where `goodness_of_fit` fails it.
_ABOVE_SIGMAS = 2.6
#: The noise that x has fitted is known only to about this share.
_DOUBT_OF_THE_FITTED = 0.05
#: The cost is falling fast if the last few iterations took this share of what is above the noise.
_FAST = 0.1
#: It is far below the noise by this factor. An automatic weight has collapsed at this share of the
#: natural one.
_FAR_BELOW, _COLLAPSED = 4, 1 / 16
#: The bad frames whose numbers are given.
_LISTED_FRAMES = 8
#: The brightest counts pull hardest, so this many iterations explain them if any x can.
_SETTLED = 10
#: The largest count may be a flag if it is this many times the mean, and this large. Below that,
#: noise alone leaves such gaps.
_ABOVE_THE_MEAN, _LEAST_FLAG = 10, 100
#: The share of the cost that unexplained counts must carry. They cause most of the rest as well.
_FLAGGED_SHARE = 0.25
#: The fewest bits in a detector's counter, and those beyond which one count at its top is no
#: chance.
_LEAST_BITS, _WIDE_BITS = 12, 24


class Verdict(NamedTuple):
    """What a result says about its own fit."""

    #: Twice the cost without a penalty, and what noise would leave of it, for each measurement.
    deviance: float
    expected: float
    message: str


def examine(run: Run, state: State, stop: Stop, undone: Sequence[str]) -> Verdict:
    """One pass at x, and more if the fit is poor. ``undone`` are the stages that never ran."""
    problem, x, features = run.problem(state), state.x, run.features
    used = problem.likelihood.summary.used
    # Counts that are whole have far more noise than single precision has rounding.
    single = problem if problem.likelihood.summary.fractional else single_precision(problem)
    try:
        found = frame_deviance(
            single.likelihood, x.astype(single.domain.dtype, copy=False), thorough=False
        )
    except checks.NonFiniteError:
        return Verdict(math.nan, math.nan, stop.value)
    deviance = max(float(found.observed.sum()), 0.0) / used
    noise, expected = noise_in(problem, found, is_denoised="Denoiser" in features)
    chance = _FAR_SIGMAS * math.sqrt(2 / used)
    is_far = deviance > max(_FAR * expected, noise) + chance
    has_settled = stop.converged or state.iterations >= _SETTLED
    _warn_of_flags(problem.likelihood, found, is_far and has_settled)

    sentences, lack = [stop.value], lack_of_data(problem, x, features)
    if state.taken:
        sentences.append(f'refine="auto" took {", ".join(state.taken)}')
    if undone:
        sentences.append(f"The run ended before it could {', or '.join(undone)}")
    if "Denoiser" in features:
        sentences.append("With a Denoiser, no cost is guaranteed to fall")
    if (sample := problem.likelihood.transmission) and sample.mismatch:
        sentences.append(
            f"The adjoint of phase is not exact ({_percent(sample.mismatch)} off on noise), so the "
            "run can end only near the optimum"
        )
    figures = (
        f"the deviance is {deviance:.3g} a measurement, where noise would leave {expected:.3g}"
    )
    spread = math.sqrt(float(found.variance.sum())) / used
    doubt = _ABOVE_SIGMAS * spread + _DOUBT_OF_THE_FITTED * (noise - expected)
    is_above = is_far or (not lack and deviance > expected + doubt)
    if stop in (Stop.CALLBACK, Stop.INTERRUPTED, Stop.NONFINITE):
        pass  # A run that the user has cut short is not expected to fit.
    elif fault := run.instrument.fault(run, state):
        sentences += [fault, figures.capitalize()]
    elif is_above and stop is Stop.NITER and _is_falling_fast(state, (deviance - expected) * used):
        sentences.append(
            f"The cost is still falling fast, so it needs more iterations (niter=): {figures}"
        )
    else:
        sentences.append(bad_frames := _bad_frames(run, problem, found))
        # A penalty, or a run that is not over, may leave some measurements behind the others.
        if stop.converged and not problem.has_a_prior and has_a_bad_stretch(found, deviance):
            first = found.worst_stretch[1]
            sentences.append(
                f"The misfit gathers in measurements {first} to {first + STRETCH - 1}, as it does "
                "at a local minimum (nstarts=) or at faulty counts (valid=)"
            )
        if is_above:
            sentences.append(f"The misfit is {'far ' * is_far}above the noise: {figures}")
            candidates = [] if bad_frames else run.candidates(state)
            is_gross = is_far and GEOMETRY not in state.declined
            sentences.append(
                causes_of_misfit(problem, x, run.instrument, features, candidates, is_gross)
            )
        elif _FAR * deviance + chance < noise and _has_collapsed(run, problem, state):
            sentences.append(f"The automatic weight has collapsed, so x fits the noise: {figures}")
            sentences.append(causes_of_overfit(problem, features, run.candidates(state)))
        elif not lack and _is_too_good(problem, deviance + chance * expected, expected):
            sentences.append(f"The misfit is far below the noise: {figures}")
            sentences.append(causes_of_overfit(problem, features, run.candidates(state)))
        elif stop is Stop.NITER and not (lack or bad_frames):
            sentences.append(f"It fits the counts to the noise: {figures}")
    # A support that is free to grow fits the zeros too, and leaves no misfit to explain.
    if run.shrink_wrap and not is_far and has_gaps_of_zeros(problem.likelihood):
        sentences.append(f"The counts suggest that {GAPS}")
    if stop is not Stop.CALLBACK and (columns := _bad_columns(found.columns, noise)):
        listed = ", ".join(map(str, columns))
        sentences.append(f"These columns fit far worse than the noise and the others: {listed}")
    if not (lack or run.algorithm.finds_the_light):
        lack = _too_few_photons(problem, features)
    sentences = [sentence.rstrip(".") for sentence in (*sentences, lack) if sentence]
    return Verdict(deviance, expected, ". ".join(sentences) + "." * (len(sentences) > 1))


def _is_falling_fast(state: State, excess: float) -> bool:
    """Whether the latest iterations took a good share of the deviance that is in ``excess``."""
    recent = state.costs[-_SETTLED // 2 - 1 :]
    return len(recent) < 2 or 2 * (recent[0] - recent[-1]) > _FAST * excess


def _is_too_good(problem: Problem, deviance: float, expected: float) -> bool:
    """Values that are not whole photons have an unknown noise, and may have none."""
    return deviance < expected / _FAR_BELOW and not problem.likelihood.summary.fractional


def _has_collapsed(run: Run, problem: Problem, state: State) -> bool:
    if state.search is None or run.learnt or problem.likelihood.summary.fractional:
        return False
    # A fault that the counts betray pulls the weight down too, if not always as far.
    is_tiny = state.search.weight < _COLLAPSED * natural_weight(problem)
    return is_tiny or any(
        candidate.shows_in_the_counts(problem) for candidate in run.candidates(state)
    )


def _bad_frames(run: Run, problem: Problem, found: Deviance) -> str:
    if len(found.observed) == 1 or problem.domain.columns > 1:
        return ""
    bad = np.flatnonzero(the_worst(found, found.observed > largest_usual_deviance(found)))
    if not bad.size:
        return ""
    listed = ", ".join(map(str, bad[:_LISTED_FRAMES]))
    more = f" and {bad.size - _LISTED_FRAMES} more" * (bad.size > _LISTED_FRAMES)
    subject = f"Frames {listed}{more} fit" if bad.size > 1 else f"Frame {listed} fits"
    can_be_left_out = (
        accepts(run.features, "refine")
        and {"auto", Outliers.name}.isdisjoint(run.refine)
        and not Outliers().why_unavailable(problem)
    )
    remedy = 'refine="outliers", or ' * can_be_left_out
    return f"{subject} far worse than the others ({remedy}valid=)"


def _warn_of_flags(likelihood: BatchedLikelihood, found: Deviance, misfits: bool) -> None:
    summary, flags = likelihood.summary, found.unexplained
    repeated = found.at_the_peak.number > 1 or summary.peak > 2**_WIDE_BITS
    stands_out = summary.peak > max(_ABOVE_THE_MEAN * summary.mean, _LEAST_FLAG)
    if _is_top_of_a_counter(summary.peak) and repeated:
        flags = found.at_the_peak
    elif not (misfits and stands_out and flags.deviance > _FLAGGED_SHARE * found.observed.sum()):
        return
    if likelihood.ranks.rank == 0 and not summary.saturated:
        checks.warn(
            f"{flags.number} counts of up to {summary.peak:.10g}, at "
            f"{', '.join(map(str, flags.places))}{', ...' * (flags.number > len(flags.places))}"
            ", look like a detector's flags for bad or saturated pixels, and distort the whole "
            "result. Leave them out with valid=."
        )


def _is_top_of_a_counter(value: float) -> bool:
    """Whether ``value`` is ``2**n - 1`` or ``2**n - 2``, or either rounded to single precision."""
    bits = round(math.log2(max(value, 1.0)))
    below = 2**bits - value
    return bits >= _LEAST_BITS and (below in (1, 2) or (below == 0 and bits > _WIDE_BITS))


def _bad_columns(sums: Array, noise: float) -> list[int]:
    """The columns whose deviance is far above both the noise and that of the better columns."""
    if sums.shape[1] == 1:
        return []
    observed, used = sums[0], np.maximum(sums[1], 1)
    usual = max(_FAR * float(np.quantile(observed / used, 0.25)), noise)
    return np.flatnonzero(observed / used > usual * (1 + _FAR_SIGMAS * np.sqrt(2 / used))).tolist()


def looks_shifted(likelihood: BatchedLikelihood, image: Array) -> bool:
    """Whether ``image`` changes sign from each pixel to the next, along every axis.

    With a Fourier operator, such an x fits frames that are centred the wrong way perfectly well.
    """
    if not likelihood.operator.fourier:
        return False
    correlation = max(_CHECKERBOARD, _CHECKERBOARD_SIGMAS / math.sqrt(image.size))
    flat, limit = image.ravel(), correlation * inner(image, image)
    strides = [math.prod(image.shape[a + 1 :]) for a, size in enumerate(image.shape) if size > 1]
    return bool(strides) and all(inner(flat[n:], flat[:-n]) < -limit for n in strides)


def warn_if_shifted(model: BatchedLikelihood, images: Sequence[Array]) -> None:
    """Warn if any of the estimated ``images`` shows that the frames are centred the wrong way."""
    with np.errstate(all="ignore"):
        shifted = any(looks_shifted(model, image) for image in images)
    if shifted and model.ranks.rank == 0:
        checks.warn(SHIFTED)


def lack_of_data(problem: Problem, x: Array, features: Collection[str]) -> str:
    """A sentence if the data cannot determine x and no prior helps them, or else nothing."""
    used, unknowns = int(problem.likelihood.summary.used), problem.real_unknowns
    if has_too_many_nonzeros(problem, x):
        return (
            f"The sparse recovery has failed: x has too many non-zeros for {used} measurements to "
            "determine, so its fit proves nothing. Try a larger weight, or more measurements."
        )
    if problem.has_a_prior or "Denoiser" in features:
        return ""
    if used >= DETERMINED * unknowns:
        if (share := share_along_weak_directions(problem, x)) < NOISY:
            return ""
        return (
            "The counts do not determine x: Op passes some directions so weakly that they fit only "
            f"noise, about {_percent(share)} of the rest of x. Give a prior{_priors(features)}, or "
            "stop early (niter=)."
        )
    if used >= unknowns:
        return (
            f"The data barely determine x: {used} valid measurements for its {unknowns} real "
            f"unknowns. A good fit then proves little. Give a prior{_priors(features)}."
        )
    return (
        f"The data cannot determine x: {used} valid measurements are fewer than its {unknowns} "
        "real unknowns. Without a prior it is underdetermined, and a good fit proves nothing."
    )


def _too_few_photons(problem: Problem, features: Collection[str]) -> str:
    """A sentence if noise is a large share of x although the operator is not to blame."""
    if problem.has_a_prior or "Denoiser" in features:
        return ""
    if (share := share_from_few_photons(problem)) < NOISY:
        return ""
    return (
        f"With so few photons for each unknown, noise is {_percent(share)} of x or more. "
        f"Give a prior{_priors(features)}."
    )


def _percent(share: float) -> str:
    """One digit is all that such an estimate has."""
    return f"{float(f'{100 * share:.1g}'):g} %"


def _priors(features: Collection[str]) -> str:
    return " (reg=)" if accepts(features, "reg") else ", with pdmm"
