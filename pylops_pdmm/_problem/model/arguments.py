"""Where input enters: from a solver's arguments to a problem that the rest can trust."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.arrays import Array, Shape, complex_type
from ..._core.domain import Domain
from ..._engine.data.batches import Batch
from ..._engine.data.counts import Counts, checked_counts, overflow_of
from ..._engine.data.detector import Calibration, Detector
from ..._engine.data.distributed import local_model, local_operators, local_shares
from ..._engine.data.frames import Frames
from ..._engine.data.likelihood import BatchedLikelihood
from ..._engine.data.response import Response
from ..._engine.data.response_intake import checked_response, is_flat_field, shape_wanted
from ..._engine.devices.array import is_on_a_device
from ..._engine.devices.counts import DeviceCounts
from ..._engine.devices.device import is_foreign
from ..._engine.devices.operators import DeviceOperatorInfo
from ..._engine.devices.vectors import DeviceVectors
from ..._engine.kernels.engine import ASKED_ENGINE
from ..._engine.machine import checks
from ..._engine.machine.hdf5 import is_dataset
from ..._engine.machine.memory import require_memory
from ..._engine.machine.ranks import Ranks
from ..._engine.operators.blocks import Blocks, applies_as
from ..._engine.operators.info import OperatorInfo
from ..._engine.operators.parametrised import BuiltBlocks, Parametrised
from ..._engine.vectors import FastVectors
from ..preconditioners.choice import gram_for
from ..priors.shrink_wrap import ShrinkWrap
from .constraints import checked_in, checked_magnitude, checked_support
from .problem import Problem
from .transmission import behind_a_sample, nearest_sample

#: No solver holds fewer arrays of the size of x than this.
_LEAST_IMAGES = 8


def checked_likelihood(
    Op: Any,
    y: Any,
    ranks: Ranks,
    *,
    x: Any = None,
    background: Any = 0.0,
    valid: Any = None,
    constraint: str | None = None,
    support: Any = None,
    magnitude: Any = None,
    detector: Any = None,
) -> BatchedLikelihood:
    """Check the operator and the data against each other. ``x`` only helps to choose its type."""
    checks.choice(constraint, "constraint", (None, "real", "nonnegative", "complex"))
    if ASKED_ENGINE.get() == "device" and (is_foreign(y) or is_foreign(x)):
        raise ValueError('use_engine("device") is for pdmm. Call this under another engine.')
    detector = chosen_detector(detector, y, background)
    if not isinstance(detector := Detector() if detector is None else detector, Detector):
        raise TypeError(f"detector must be a Detector, got {detector!r}.")
    if isinstance(support, ShrinkWrap):
        raise ValueError('A ShrinkWrap is for pdmm. Here, pass its result.refined["support"].')
    _require_a_known_background(background)
    operators = local_operators(Op, ranks)
    device = y.device if is_on_a_device(y) else None
    infos = [
        OperatorInfo(part.built if _is_built(part) else part, tuned=True)
        if device is None
        else DeviceOperatorInfo(part, "Op", device)
        for part in operators
    ]
    if not ranks.distributed and detector.response is None:
        infos[0].take_columns(*((_shape_of(x), 1) if y is None else (_shape_of(y), 0)))
    mine = [
        (info.dims, getattr(part, "origin", None), info.precision, info.is_real)
        for info, part in zip(infos, operators, strict=True)
    ]
    everyone = [facts for rank in ranks.gather(mine, "operators") for facts in rank]
    shapes, origins, precisions, realness = (set(column) for column in zip(*everyone, strict=True))
    dims = max(sorted(shapes), key=len)
    if not all(checks.same_order(shape, dims) for shape in shapes) or len(origins - {None}) > 1:
        raise ValueError(
            f"The operators describe different models, of shapes {sorted(shapes)}. Give all "
            "the same dims, with any positions counted from the same corner."
        )
    if len(precisions) > 1:
        raise ValueError("The operators differ in precision. Give them all the same dtype.")
    precision = precisions.pop()
    real = all(realness) and not np.iscomplexobj(local_model(x, "x0"))
    real = real if constraint is None else constraint != "complex"
    dtype = precision if real else complex_type(precision)
    require_memory(
        _LEAST_IMAGES * math.prod(dims) * dtype.itemsize,
        f"An x of shape {dims}",
        "Check the dims of Op, and any positions that they follow from.",
    )
    columns = min(ranks.gather(min(math.prod(info.columns) for info in infos), "columns"))
    support = checked_support(local_model(support, "support"), dims, columns)
    bounds, support = checked_magnitude(local_model(magnitude, "magnitude"), support, dims)
    ranks.agree(constraint=constraint, support=support, magnitude=bounds, x0=(x is None, real))
    vectors = FastVectors(ranks, math.prod(dims)) if device is None else DeviceVectors(device)
    domain = Domain(
        dims,
        dtype,
        vectors,
        None if support is None else vectors.cast(support, bool),
        constraint,
        all(info.flat for info in infos),
        columns,
        bounds,
    )

    parts = _checked_parts(
        operators, infos, not real, ranks, detector, y=y, background=background, valid=valid
    )
    if device is not None:
        parts = [(blocks, DeviceCounts.of(counts, device), None) for blocks, counts, _ in parts]
    likelihood = BatchedLikelihood.of(parts, domain, ranks)
    likelihood.spend(max(ranks.gather(max(info.passes for info in infos), "passes")))
    if likelihood.summary.saturated and device is None:
        likelihood = _without_overflows(likelihood, is_dataset(y) or isinstance(y, Frames))
    if likelihood.summary.used == 0:
        raise ValueError(
            "No measurement is valid: valid=, or the mask of y, leaves all of them out. valid is "
            "True where a measurement is to be used."
        )
    return likelihood


def _without_overflows(likelihood: BatchedLikelihood, is_stored: bool) -> BatchedLikelihood:
    """Without the values that a detector writes where it could not count."""

    def limited(counts: Counts) -> Counts:
        top = overflow_of(counts.values.dtype, is_stored)
        if top is None or counts.calibration.saturation is not None:
            return counts
        return replace(counts, calibration=counts.calibration._replace(saturation=top))

    fewer = likelihood.with_counts([limited(counts) for counts in likelihood.sources])
    if (number := int(likelihood.summary.used - fewer.summary.used)) and not fewer.ranks.rank:
        checks.warn(
            f"{number} counts are at the largest value of their integer type, so the detector has "
            "saturated or flagged them. They are left out, as by valid=."
        )
    return fewer


def _is_built(Op: Any) -> bool:
    return applies_as(Op, Parametrised)


def chosen_detector(detector: Any, y: Any, background: Any) -> Any:
    """The user's detector, or else the one that the frames of a scan carry, if any."""
    if detector is not None or not isinstance(y, Frames) or y.detector is None:
        return detector
    # A dark frame that is passed as the background must not be taken off a second time.
    twice = np.ndim(background) > 0 and np.array_equal(background, y.detector.offset)
    return replace(y.detector, gain=1.0, offset=0.0, read_noise=0.0) if twice else y.detector


def _checked_parts(
    operators: list[Any],
    infos: list[OperatorInfo],
    complex_model: bool,
    ranks: Ranks,
    detector: Detector,
    **data: Any,
) -> list[tuple[Blocks, Counts, Response | None]]:
    """Each operator with its response and its share of the ``data``."""
    response, parts = detector.response, []
    sizes = [math.prod(info.dimsd) // info.modes for info in infos]
    takes_the_modes = np.shape(response)[1:] == (math.prod(infos[0].dimsd),)
    if takes_the_modes or not (response is None or is_flat_field(response, sizes[0])):
        sizes = [np.shape(response)[0]] * len(infos)
    data |= {"gain": detector.gain, "offset": detector.offset, "read_noise": detector.read_noise}
    shares = [local_shares(value, name, sizes, ranks) for name, value in data.items()]
    for Op, info, counts, level, mask, *numbers in zip(operators, infos, *shares, strict=True):
        if not (counts is None or hasattr(counts, "shape")):
            counts = checks.numeric(counts, "y", real=True)
        shape = None if counts is None else tuple(counts.shape or (1,))
        blocks = info.blocks(complex_model, shape_wanted(response) or shape)
        if _is_built(Op) and not is_on_a_device(counts):
            blocks = BuiltBlocks(Op, blocks, complex_model)
        if stages := checked_response(response, blocks, shape):
            blocks = blocks.aligned(stages.bin)
        calibration = Calibration(numbers[0], numbers[1], numbers[2], detector.saturation)
        layout = blocks.dimsd if stages is None else stages.shape
        parts.append(
            (
                blocks,
                checked_counts(counts, level, mask, layout, info.precision, calibration),
                stages,
            )
        )
    return parts


def _shape_of(value: Any) -> Shape:
    """The shape of an argument, or none if it is so malformed that a later check must say why."""
    with suppress(ValueError):
        return np.shape(value)
    return ()


def checked_problem(
    Op: Any, y: Any, ranks: Ranks, *, gram: str = "auto", phase: Any = None, **data: Any
) -> Problem:
    """The problem that these arguments describe, without a penalty and over a known background."""
    with ranks.together():
        require_counts(y, gram)
        of_the_wave = {} if phase is None else {"constraint": "complex"}
        likelihood = checked_likelihood(Op, y, ranks, **data | of_the_wave)
        if phase is not None:
            likelihood = behind_a_sample(likelihood, phase, data.get("constraint"))
        ranks.agree(gram=gram)
    return problem_on(likelihood, gram, has_its_background=True)


def require_counts(y: Any, gram: str) -> None:
    """The checks that come before any other."""
    if y is None:
        raise TypeError("y must hold the photon counts, got None.")
    if ASKED_ENGINE.get() != "device":
        checks.require_readable(y, "y")
    checks.choice(gram, "gram", ("auto", "diagonal", "cholesky", "lsqr"))


def problem_on(likelihood: BatchedLikelihood, route: str, has_its_background: bool) -> Problem:
    """The problem without a penalty, after the checks that take passes."""
    with likelihood.working():
        gram = gram_for(likelihood, route)
        if has_its_background:
            _require_light(likelihood.of_the_wave)
    if (saturated := int(likelihood.summary.saturated)) and likelihood.ranks.rank == 0:
        checks.warn(
            f"{saturated} counts are at the largest value of their integer type, so the detector "
            "may have saturated or flagged them. Leave them out with valid=."
        )
    return Problem(likelihood, lambda: gram, route)


def _require_a_known_background(background: Any) -> None:
    if isinstance(background, str):
        raise ValueError(
            f"background={background!r} is for solvers. Here, pass a solver's result.background."
        )


def _require_light(likelihood: BatchedLikelihood) -> None:
    """Raise if counts fell where no x can put light and there is no background."""

    def dark(field: Array, batch: Batch) -> int:
        if field.all():
            return 0
        data = batch.read()
        return int(np.count_nonzero((field == 0) & (data.counts > 0) & (data.background == 0)))

    if not likelihood.summary.without_background:
        return
    matrix, domain = likelihood.matrix, likelihood.domain
    if isinstance(matrix, np.ndarray) and domain.support is None and matrix[:, 0].all():
        return  # One unknown lights every row, and finding that out took no pass.
    rng = np.random.default_rng(0)
    for _ in range(2):  # Once can be a chance cancellation.
        x, known = domain.random(rng), domain.known
        if not (rows := likelihood.total(x if known is None else x + known, dark)):
            return
    raise ValueError(
        f"y has counts in {int(rows)} measurements that Op cannot light: those rows are zero, on "
        "the support if there is one, and so is their background. No x explains such counts. "
        "Give a positive background=, or leave them out with valid=."
    )


def checked_x(x: Any, name: str, likelihood: BatchedLikelihood) -> Array:
    """A flat, projected copy of the user's ``x``, which must be the same on every rank."""
    checked = checked_in(likelihood.domain, local_model(x, name), name)
    likelihood.ranks.agree(**{name: checked})
    return checked


def checked_start(x0: Any, problem: Problem) -> Array:
    """The user's ``x0``, flat and within the constraints. With ``phase``, the c behind it."""
    likelihood, sample = problem.likelihood, problem.likelihood.transmission
    if sample is not None:
        wave = checks.model_shaped(
            checks.finite(local_model(x0, "x0"), "x0"), "x0", sample.domain.dims
        )
        likelihood.ranks.agree(x0=wave)
        c = nearest_sample(sample, wave.astype(sample.domain.dtype), problem.flat_x)
        return problem.project_feasible(problem.domain.project(c))
    x = checked_x(x0, "x0", likelihood)
    if not x.any() and problem.likelihood.summary.photons > 0:
        raise ValueError(
            "x0 is zero, at least once the constraints are applied. The gradient vanishes there, "
            "so no solver can leave it. Pass x0=None for a start that is made from the data."
        )
    return problem.project_feasible(x)
