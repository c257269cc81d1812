"""From a solver's arguments to a run."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from ..._core.arrays import CHUNK, Array
from ..._engine.data.distributed import local_model
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.devices.array import is_on_a_device
from ..._engine.machine import checks
from ..._engine.machine.memory import require_memory
from ..._engine.machine.ranks import Ranks
from ..._problem.model import options
from ..._problem.model.arguments import checked_likelihood, problem_on, require_counts
from ..._problem.model.constraints import checked_support, with_known
from ..._problem.model.problem import Problem
from ..._problem.model.transmission import behind_a_sample
from ..._problem.priors.learnt import Denoiser, NonLocal, split_off, strength_of
from ..._problem.priors.quadratic import Tikhonov
from ..._problem.priors.regularisers import (
    L2,
    Regulariser,
    Term,
    Wavelet,
    checked_penalties,
    listed,
)
from ..._problem.priors.shrink_wrap import ShrinkWrap
from ..._problem.steppers.algorithm import Algorithm
from ..._problem.steppers.memory import footprint_beforehand
from ..calibration.background import require_distinct_frames
from ..instrument import Instrument
from .plain import knowing_the_sample
from .run import Run


def checked_run(
    Op: Any,
    y: Any,
    ranks: Ranks,
    algorithm: Algorithm,
    instrument: Instrument,
    rng: np.random.Generator,
    *,
    earlier: Any = None,
    nstarts: int = 1,
    reg: Any = None,
    gram: str = "auto",
    known: Any = None,
    phase: Any = None,
    **data: Any,
) -> Run:
    """The run that these arguments ask for. ``earlier`` is a result that it goes on from."""
    with ranks.together():
        require_counts(y, gram)
        unknown = data["background"] if isinstance(data.get("background"), str) else None
        if unknown is not None:
            name = "background, if it is not a number or an array,"
            checks.choice(unknown, name, ("auto", "pattern"))
        features = algorithm.features | _features(data, reg, gram, known, phase, ranks)
        features |= {options.DEVICE} if is_on_a_device(y) else set()
        features |= {"nstarts"} if nstarts > 1 else set()
        options.require_compatible(features)
        wrap = data.pop("support") if isinstance(data.get("support"), ShrinkWrap) else None
        data |= {} if unknown is None else {"background": 0.0}
        known, constraint = local_model(known, "known"), data.get("constraint")
        if phase is not None or (constraint is None and np.iscomplexobj(known)):
            data["constraint"] = "complex"
        likelihood = checked_likelihood(Op, y, ranks, **data)
        features |= _features_of(likelihood)
        options.require_compatible(features)
        if phase is not None:
            likelihood = behind_a_sample(likelihood, phase, constraint)
            instrument = knowing_the_sample(instrument, likelihood)
        # Known values may be laid out like the operator's x, or like that of the run.
        if known is not None and np.size(known) == likelihood.domain.size:
            likelihood, known = _with_known(likelihood, known), None
        original, likelihood = likelihood, instrument.adapt(likelihood, earlier)
        likelihood = likelihood if known is None else _with_known(likelihood, known)
        domain = likelihood.domain
        ranks.agree(known=(domain.support, domain.known), gram=gram, background=unknown)
        wrap = wrap and _checked_wrap(wrap, likelihood)
    with likelihood.working():
        reg, learnt = split_off(reg, domain)
        penalties, automatic = checked_penalties(reg, domain, _acts_by_column(Op, likelihood))
        if ranks.distributed:
            test_vector, sample_map = (
                domain.random(np.random.default_rng(0)),
                likelihood.transmission,
            )
            ranks.agree(
                reg=(
                    automatic,
                    [
                        (_size_of(term, test_vector), term.signature(test_vector))
                        for term in penalties
                    ],
                    learnt and strength_of(learnt),
                ),
                phase=sample_map and sample_map.phase(test_vector),
                support=wrap and [wrap.support],
            )
    with ranks.together():
        if options.DEVICE not in features:  # Its library tells when that memory is short.
            _require_room(Problem(likelihood, _no_gram, gram, penalties, automatic), algorithm)
    problem = problem_on(likelihood, gram, has_its_background=unknown is None)
    problem = replace(problem, terms=penalties, automatic=automatic)
    with likelihood.working():
        if unknown is None:  # Otherwise it is checked once that has been found.
            algorithm.check(problem)
        elif unknown == "pattern":
            require_distinct_frames(problem)
        return Run(
            problem, algorithm, instrument, rng, original, features=frozenset(features),
            background=unknown, learnt=learnt, shrink_wrap=wrap, nstarts=nstarts,
        )  # fmt: skip


def _no_gram() -> NoReturn:
    raise AssertionError("The Gram matrix has not been looked at.")


def _require_room(problem: Problem, algorithm: Algorithm) -> None:
    """Raise if the run cannot fit, even if it may work in single precision."""
    is_large = problem.domain.size > CHUNK
    may_halve = is_large and all(b.in_single_precision() for b in problem.likelihood.operators)
    sizes = footprint_beforehand(problem)._replace(is_mixed=may_halve)
    require_memory(
        sizes.shared + algorithm.memory(sizes),
        f"This run, on an x of shape {problem.domain.dims},",
        "Give Op a single-precision dtype, or stack it from parts with pylops.VStack, so that "
        "its output is never held whole.",
    )


def _size_of(term: Term, x: Array) -> float:
    return term.weight if isinstance(term, Tikhonov) else term.value(x)


def _features(
    data: dict[str, Any], reg: Any, gram: str, known: Any, phase: Any, ranks: Ranks
) -> set[str]:
    """Those that show in the arguments themselves."""
    terms = [
        t
        for t in listed(reg)
        if t is not None and not (isinstance(t, Regulariser) and not t.weight)
    ]
    learnt = [term for term in terms if isinstance(term, NonLocal | Denoiser)]
    automatic = [t for t in terms if isinstance(t, Regulariser) and t.weight == "auto"]
    background, magnitude = data.get("background"), data.get("magnitude")
    bounds = magnitude if isinstance(magnitude, tuple) else (magnitude,)
    present = {
        options.MPI: ranks.distributed,
        options.NONNEGATIVE: data.get("constraint") == "nonnegative",
        options.COMPLEX: data.get("constraint") == "complex",
        options.PATTERN: isinstance(background, str) and background == "pattern",
        options.FOREIGN_PENALTY: any(hasattr(term, "prox") for term in terms),
        options.SEVERAL_PENALTIES: len(terms) > 1,
        options.AUTOMATIC_WEIGHT: len(learnt) + len(automatic) > 1,
        "L2": any(isinstance(term, L2) for term in terms),
        options.LEVEL: isinstance(background, str) and background == "auto",
        options.CHOLESKY: gram == "cholesky",
        "detector": data.get("detector") is not None,
        "Wavelet": any(isinstance(term, Wavelet) for term in terms),
        "NonLocal": any(isinstance(term, NonLocal) for term in learnt),
        "Denoiser": any(isinstance(term, Denoiser) for term in learnt),
        "a ShrinkWrap": isinstance(data.get("support"), ShrinkWrap),
        "reg": any(isinstance(term, Regulariser) or hasattr(term, "prox") for term in terms)
        or bool(learnt),
        "gram": gram != "auto",
        'gram="lsqr"': gram == "lsqr",
        "known": known is not None,
        "phase": phase is not None,
        "magnitude": any(bound is not None for bound in bounds),
    }
    return {name for name, is_present in present.items() if is_present}


def _features_of(likelihood: BatchedLikelihood) -> set[str]:
    """Those that show once the operator has been looked at."""
    present = {
        options.COLUMNS: likelihood.domain.columns > 1,
        options.RESPONSE: likelihood.has_response,
        options.SLICES: not likelihood.operator.is_linear,
    }
    return {name for name, is_present in present.items() if is_present}


def _checked_wrap(wrap: ShrinkWrap, likelihood: BatchedLikelihood) -> ShrinkWrap:
    """``wrap`` with a flat support, if the operator allows a search for one."""

    def is_unmasked(core: Any) -> bool:
        if not (hasattr(core, "masks") and core.fourier):
            return False
        masks = np.reshape(core.masks[:], (len(core.masks), -1))
        return bool((masks == masks[:, :1]).all())

    mine = all(is_unmasked(blocks.core) for blocks in likelihood.operators)
    if not all(likelihood.ranks.gather(mine, "masks")):
        raise ValueError("ShrinkWrap needs Op to be an unmasked FFT, such as a MaskedFFT of ones.")
    return ShrinkWrap(checked_support(wrap.support, likelihood.domain.dims))


def _with_known(likelihood: BatchedLikelihood, known: Any) -> BatchedLikelihood:
    return replace(likelihood, domain=with_known(likelihood.domain, known))


def _acts_by_column(Op: Any, likelihood: BatchedLikelihood) -> bool:
    """Whether the columns come from the shape of y, and not from the operator's own model."""
    domain = likelihood.domain
    return domain.columns > 1 and np.shape(Op)[1] != domain.size
