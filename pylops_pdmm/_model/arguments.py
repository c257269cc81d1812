"""Where input enters: from a solver's arguments to a problem that the rest can trust."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._backend import checks
from .._backend.arrays import Array, Shape, complex_type
from .._backend.domain import Domain, checked_magnitude, checked_support, with_known
from .._backend.ranks import Ranks
from .._data.counts import checked_counts
from .._data.detector import Calibration, Detector
from .._data.distributed import local_model, local_operators, local_shares
from .._data.measurements import Measurements, Part, Site
from .._data.response_intake import checked_response, shape_wanted
from .._data.stored import Frames
from .._gram.columns import gram_for
from .._operators.blocks import applies_as
from .._operators.intake import Intake
from .._operators.parametrised import BuiltBlocks, Parametrised
from .._priors.learnt import split_off, strength_of
from .._priors.regularisers import checked_penalties
from .phase import checked_phase
from .problem import Problem
from .shrink_wrap import ShrinkWrap, checked_wrapping


def checked_measurements(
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
) -> Measurements:
    """Check the operator and the data against each other. ``x`` only helps to choose its type."""
    checks.choice(constraint, "constraint", (None, "real", "nonnegative", "complex"))
    detector = chosen_detector(detector, y, background)
    if not isinstance(detector := Detector() if detector is None else detector, Detector):
        raise TypeError(f"detector must be a Detector, got {detector!r}.")
    if isinstance(support, ShrinkWrap):
        raise ValueError('A ShrinkWrap is for pdmm. Here, pass its result.refined["support"].')
    if isinstance(background, str):
        raise ValueError(
            f"background={background!r} is for solvers. Here, pass a solver's result.background."
        )
    operators = local_operators(Op, ranks)
    intakes = [Intake(part.built if _is_built(part) else part, tuned=True) for part in operators]
    if not ranks.distributed and detector.response is None:
        intakes[0].take_columns(*((_shape_of(x), 1) if y is None else (_shape_of(y), 0)))
    mine = [
        (intake.dims, getattr(part, "origin", None), intake.precision, intake.is_real)
        for intake, part in zip(intakes, operators, strict=True)
    ]
    everyone = [facts for rank in ranks.gather(mine, "operators") for facts in rank]
    shapes, origins, precisions, realness = (set(column) for column in zip(*everyone, strict=True))
    dims = max(sorted(shapes), key=len)
    if not all(checks.same_order(shape, dims) for shape in shapes) or len(origins - {None}) > 1:
        raise ValueError(
            f"The operators describe different models, of shapes {sorted(shapes)}. Give every "
            "Ptychography the same dims, with positions counted from the same corner."
        )
    if len(precisions) > 1:
        raise ValueError("The operators differ in precision. Give them all the same dtype.")
    precision = precisions.pop()
    real = all(realness) and not np.iscomplexobj(local_model(x, "x0"))
    real = real if constraint is None else constraint != "complex"
    dtype = precision if real else complex_type(precision)
    columns = min(ranks.gather(min(math.prod(intake.columns) for intake in intakes), "columns"))
    support = checked_support(local_model(support, "support"), dims, columns)
    bounds, support = checked_magnitude(local_model(magnitude, "magnitude"), support, dims)
    ranks.agree(constraint=constraint, support=support, magnitude=bounds, x0=(x is None, real))
    domain = Domain(
        dims, dtype, support, constraint, all(intake.flat for intake in intakes), columns, bounds
    )

    parts = _checked_parts(
        operators, intakes, not real, ranks, detector, y=y, background=background, valid=valid
    )
    measurements = Measurements.of(parts, domain, ranks)
    measurements.spend(max(ranks.gather(max(intake.passes for intake in intakes), "passes")))
    if measurements.summary.used == 0:
        raise ValueError(
            "No measurement is valid: valid=, or the mask of y, leaves all of them out. valid is "
            "True where a measurement is to be used."
        )
    return measurements


def _is_built(Op: Any) -> bool:
    return applies_as(Op, Parametrised)


def chosen_detector(detector: Any, y: Any, background: Any) -> Any:
    """The user's detector, or else the one that the frames of a scan carry, if any."""
    if detector is not None or not isinstance(y, Frames) or y.detector is None:
        return detector
    # A dark frame that is passed as the background must not be taken off a second time.
    twice = np.ndim(background) > 0 and np.array_equal(background, y.detector.offset)
    return Detector(saturation=y.detector.saturation) if twice else y.detector


def _checked_parts(
    operators: list[Any],
    intakes: list[Intake],
    complex_model: bool,
    ranks: Ranks,
    detector: Detector,
    **data: Any,
) -> list[Part]:
    """Each operator with its response and its share of the ``data``."""
    response, parts = detector.response, []
    sizes = [
        math.prod(intake.dimsd) // intake.modes if response is None else np.shape(response)[0]
        for intake in intakes
    ]
    data |= {"gain": detector.gain, "offset": detector.offset, "read_noise": detector.read_noise}
    shares = [local_shares(value, name, sizes, ranks) for name, value in data.items()]
    for Op, intake, counts, level, mask, *numbers in zip(operators, intakes, *shares, strict=True):
        if not (counts is None or hasattr(counts, "shape")):
            counts = checks.numeric(counts, "y", real=True)
        shape = None if counts is None else tuple(counts.shape or (1,))
        blocks = intake.blocks(complex_model, shape_wanted(response) or shape)
        if _is_built(Op):
            blocks = BuiltBlocks(Op, blocks, complex_model)
        if stages := checked_response(response, blocks, shape):
            blocks = blocks.aligned(stages.bin)
        calibration = Calibration(numbers[0], numbers[1], numbers[2], detector.saturation)
        layout = blocks.dimsd if stages is None else stages.shape
        parts.append(
            Part(
                blocks,
                checked_counts(counts, level, mask, layout, intake.precision, calibration),
                stages,
            )
        )
    return parts


def _shape_of(value: Any) -> Shape:
    """The shape of an argument, or none if it is so malformed that a later check must say why."""
    with suppress(ValueError):
        return np.shape(value)
    return ()


def _acts_by_column(Op: Any, measurements: Measurements) -> bool:
    """Whether the columns come from the shape of y, and not from the operator's own model."""
    domain = measurements.domain
    return domain.columns > 1 and np.shape(Op)[1] != domain.size


def checked_problem(
    Op: Any,
    y: Any,
    ranks: Ranks,
    *,
    reg: Any = None,
    gram: str = "auto",
    finds_background: bool = False,
    adapt: Callable[[Measurements], Measurements] | None = None,
    known: Any = None,
    phase: Any = None,
    **data: Any,
) -> Problem:
    """The problem that a solver's arguments describe. ``adapt`` may change its grids."""
    with ranks.together():
        if y is None:
            raise TypeError("y must hold the photon counts, got None.")
        unknown = None
        if finds_background and isinstance(data["background"], str):
            unknown, data["background"] = data["background"], 0.0
            checks.choice(
                unknown, "background, if it is not a number or an array,", ("auto", "pattern")
            )
        wrap = data.pop("support") if isinstance(data.get("support"), ShrinkWrap) else None
        known = local_model(known, "known")
        if data.get("constraint") is None and (phase is not None or np.iscomplexobj(known)):
            data["constraint"] = "complex"
        measurements = checked_measurements(Op, y, ranks, **data)
        # Known values may be laid out like the operator's x, or like that of the run.
        if known is not None and (adapt is None or np.size(known) == measurements.domain.size):
            measurements, known = _with_known(measurements, known), None
        measurements = measurements if adapt is None else adapt(measurements)
        measurements = measurements if known is None else _with_known(measurements, known)
        domain = measurements.domain
        ranks.agree(known=(domain.support, domain.held))
    with measurements.working():
        reg, learnt = split_off(reg, domain)
        penalties, automatic = checked_penalties(reg, domain, _acts_by_column(Op, measurements))
        problem = Problem(
            measurements, gram_for(measurements, gram), penalties, automatic, unknown,
            learnt=learnt,
            phase=None if phase is None else checked_phase(phase, domain),
            wrapping=None if wrap is None else checked_wrapping(wrap, measurements),
        )  # fmt: skip
        if problem.phase is not None and (penalties or learnt or wrap):
            raise ValueError("phase cannot go with reg or a ShrinkWrap: it is the prior.")
        if ranks.distributed:
            ranks.agree(
                reg=(
                    automatic,
                    [p.fingerprint() for p in penalties],
                    learnt and strength_of(learnt),
                ),
                gram=gram,
                background=unknown,
                phase=problem.phase and problem.phase.basis,
                support=problem.wrapping and [problem.wrapping.start],
            )
        if unknown is None:
            _require_light(measurements)
    if (saturated := int(measurements.summary.saturated)) and ranks.rank == 0:
        checks.warn(
            f"{saturated} counts are at the largest value of their integer type, so the detector "
            "may have saturated or flagged them. Leave them out with valid=."
        )
    return problem


def _with_known(measurements: Measurements, known: Any) -> Measurements:
    return replace(measurements, domain=with_known(measurements.domain, known))


def _require_light(measurements: Measurements) -> None:
    """Raise if counts fell where no x can put light and there is no background."""

    def dark(field: Array, site: Site) -> int:
        if field.all():
            return 0
        data = site.read()
        return int(np.count_nonzero((field == 0) & (data.counts > 0) & (data.background == 0)))

    if not measurements.summary.without_background:
        return
    rng = np.random.default_rng(0)
    for _ in range(2):  # Once can be a chance cancellation.
        x, held = measurements.domain.random(rng), measurements.domain.held
        if not (rows := measurements.total(x if held is None else x + held, dark)):
            return
    raise ValueError(
        f"y has counts in {int(rows)} measurements that Op cannot light: those rows are zero, on "
        "the support if there is one, and so is their background. No x explains such counts. "
        "Give a positive background=, or leave them out with valid=."
    )


def checked_x(x: Any, name: str, measurements: Measurements) -> Array:
    """A flat, projected copy of the user's ``x``, which must be the same on every rank."""
    checked = measurements.domain.checked(local_model(x, name), name)
    measurements.ranks.agree(**{name: checked})
    return checked


def checked_start(x0: Any, problem: Problem) -> Array:
    """The user's ``x0``, flat, and projected on the constraints if it does not meet them."""
    x = checked_x(x0, "x0", problem.measurements)
    if not x.any() and problem.measurements.summary.photons > 0:
        raise ValueError(
            "x0 is zero, at least once the constraints are applied. The gradient vanishes there, "
            "so no solver can leave it. Pass x0=None for a start that is made from the data."
        )
    return problem.admit(x)
