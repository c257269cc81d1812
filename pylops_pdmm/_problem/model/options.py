"""Which options go together.

A call is a set of *features*, each written as a user would know it. The table lists what each
feature cannot go with. It is asked before any work is done, and again before advice is given, so
that no message names an argument which the same call would refuse.
"""

from collections.abc import Collection
from typing import NamedTuple

BASELINES = ("wirtinger_flow", "quadratic_mm", "admm", "gerchberg_saxton")
DOUBLE_LOOP = "accelerate=False"
MPI = "an operator that is distributed over MPI"
COLUMNS = "several columns in y"
SLICES = "an operator with slices, which is not linear"
RESPONSE = "a detector's response, or probe modes"
NONNEGATIVE, COMPLEX = 'constraint="nonnegative"', 'constraint="complex"'
LEVEL, PATTERN = 'background="auto"', 'background="pattern"'
FOREIGN_PENALTY, SEVERAL_PENALTIES = "a PyProximal operator as reg", "several penalties in reg"
CHOLESKY = 'gram="cholesky"'
DEVICE = 'use_engine("device")'
AUTOMATIC_WEIGHT = 'another NonLocal, Denoiser or "auto" in reg'


class _Rule(NamedTuple):
    """None of the ``features`` goes with any of the ``refused``."""

    features: tuple[str, ...]
    refused: tuple[str, ...]
    remedy: str


#: All that does not run on a device. The manual lists it from here.
NOT_ON_A_DEVICE = (
    "blind_pdmm", *BASELINES, MPI, "detector", "refine", "phase", "known", "magnitude",
    "a ShrinkWrap", LEVEL, PATTERN, "Wavelet", "NonLocal", "Denoiser", FOREIGN_PENALTY, CHOLESKY,
)  # fmt: skip

_RULES = (
    _Rule((DEVICE,), NOT_ON_A_DEVICE, "Leave it out, or use another engine."),
    _Rule(
        (*BASELINES, DOUBLE_LOOP),
        (MPI,),
        "It keeps arrays of the data's size and cannot run distributed. Use pdmm, with "
        "accelerate=True, or blind_pdmm.",
    ),
    _Rule(
        (*BASELINES, DOUBLE_LOOP),
        (SLICES, "L2", "NonLocal", "Denoiser", "phase", "refine", PATTERN),
        "Use pdmm, with accelerate=True.",
    ),
    _Rule(
        BASELINES,
        ("known", "a ShrinkWrap", NONNEGATIVE, "magnitude", FOREIGN_PENALTY, SEVERAL_PENALTIES),
        "Use pdmm.",
    ),
    _Rule(("wirtinger_flow", "quadratic_mm", "admm"), (RESPONSE,), "Use pdmm."),
    _Rule(("gerchberg_saxton",), ("reg",), "It has no penalty. Use pdmm."),
    _Rule(("wirtinger_flow",), ("gram",), "It makes no Gram solves."),
    _Rule(("blind_pdmm",), ("Denoiser",), "Pass its result's Op to pdmm."),
    _Rule(
        ("blind_pdmm",),
        ("nstarts", "phase", COMPLEX, "a ShrinkWrap", "gram"),
        "Pass its result's Op to pdmm.",
    ),
    _Rule(("Denoiser",), ("refine", PATTERN), "Refine first, and pass on the result's Op."),
    _Rule(("NonLocal", "Denoiser"), (AUTOMATIC_WEIGHT,), "Give the others' weights as numbers."),
    _Rule(("NonLocal", "Denoiser", "known", "phase"), (COLUMNS,), "Solve them one by one."),
    _Rule(
        ("a ShrinkWrap",),
        ("refine", "magnitude", "known", "phase", "nstarts"),
        "It moves the object, and makes several starts of its own.",
    ),
    _Rule(
        ("L2",), ('gram="lsqr"',), "Its steps are preconditioned for G and the penalty together."
    ),
    _Rule(("phase",), (COMPLEX,), "The constraint acts on c, which is real."),
    _Rule(("phase",), ("gram", SLICES), "Leave it out."),
)


def refusal(features: Collection[str]) -> str:
    """Why a call with these ``features`` is refused, or else nothing."""
    for rule in _RULES:
        for feature in (name for name in rule.features if name in features):
            for refused in (name for name in rule.refused if name in features):
                return f"{feature} cannot honour {refused}. {rule.remedy}"
    return ""


def require_compatible(features: Collection[str]) -> None:
    """Raise unless these ``features`` go together."""
    if reason := refusal(features):
        raise ValueError(reason)


#: What to say of a name in ``refine`` that the operator does not have.
UNKNOWN_PARAMETER = (
    "What is not a Fresnel operator or a scan has no distances or positions. For a scan's probe, "
    "call blind_pdmm; for an operator of your own, see Parametrised. An axis needs a projector as "
    "phase, with dimsd of (views, rows, columns), and counts in that shape."
)


#: In ``State.declined``: a test has found no gross mistake in the geometry.
GEOMETRY = "orientation"
