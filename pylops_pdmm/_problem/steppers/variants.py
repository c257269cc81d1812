"""Which form of PDMM takes the steps: the paper's double loop, or the accelerated one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..._core.arrays import Array
from ..._core.metric import Diagonal
from ..._core.pdmm import DoubleLoop
from ..._core.prox import Prox
from ..._core.stepper import Stepper
from ..._engine.data.majoriser import BatchedMajoriser
from ..._engine.machine import checks
from ..model.options import DOUBLE_LOOP
from ..model.parameters import Parameter
from ..model.precision import single_precision
from ..model.problem import Problem
from ..preconditioners.circulant import CirculantEstimate
from ..preconditioners.columns import ByColumn
from ..preconditioners.diagonalised import InBasis
from ..preconditioners.estimate import Deflated
from ..preconditioners.factorised import Factorised
from ..preconditioners.fourier_metrics import Contrast, Spectral
from ..preconditioners.lsqr import Lsqr
from .accelerated import Accelerated
from .algorithm import Algorithm
from .joint import Joint
from .memory import Footprint
from .mixed_precision import MixedPrecision

_IN_WORDS: dict[type, str] = {
    Diagonal: "the diagonal of the Gram matrix",
    Deflated: "the diagonal of the Gram matrix, and its outlying eigenvalues",
    Factorised: "the Gram matrix, factorised",
    InBasis: "the Gram matrix, by its eigenvectors",
    ByColumn: "the Gram matrix of one column",
    Lsqr: "the Gram matrix, by LSQR",
    Spectral: "the Gram matrix, which is diagonal in Fourier's basis",
    Contrast: "the contrast transfer function",
    CirculantEstimate: "an estimate of the curvature in a basis of waves",
}


@dataclass
class PDMMOptions(Algorithm):
    """See `pdmm`."""

    name, is_monotone = "pdmm", True
    accelerate: bool = True
    inner_tol: float | None = None
    refine: Any = ()

    def __post_init__(self) -> None:
        self.refine = checks.names(self.refine, "refine")
        if self.inner_tol is not None:
            self.inner_tol = checks.number(self.inner_tol, "inner_tol", positive=True)
            if self.accelerate:
                checks.warn(
                    "inner_tol belongs to the double loop; pass accelerate=False to use it."
                )

    @property
    def features(self) -> set[str]:
        return super().features | (set() if self.accelerate else {DOUBLE_LOOP})

    def check(self, problem: Problem) -> None:
        if not (self.accelerate or problem.domain.is_convex or problem.gram.route == "diagonal"):
            raise ValueError(
                "accelerate=False cannot honour a lower bound in magnitude, unless "
                "A^H A is diagonal."
            )

    def metric_in_words(self, problem: Problem, x: Array) -> str:
        if not self.accelerate:
            return super().metric_in_words(problem, x)
        single = single_precision(problem)  # Its metric has been made already.
        x = x.astype(single.domain.dtype)
        if (metric := single.newton_metric(x)) is not None:
            return f"{_IN_WORDS[type(metric)]}, with proximal quasi-Newton steps"
        return _IN_WORDS[type(single.step_metric(x))]

    def stepper(self, problem: Problem, x: Array, free: Sequence[Parameter]) -> Stepper:
        if not self.accelerate:
            return double_loop(problem, x, self.inner_tol)
        if free:
            return Joint(problem, x, free)
        if (single := single_precision(problem)) is problem:
            return Accelerated(problem, x)
        start = single.project_feasible(x.astype(single.domain.dtype))
        return MixedPrecision(problem, Accelerated(single, start), x)

    def continuing(self, problem: Problem, x: Array, steps: Accelerated) -> Stepper:
        if not self.accelerate:
            return self.stepper(problem, x, ())
        is_single = steps.x.dtype != x.dtype
        if steps.has_a_stand_in:
            steps.restart(steps.problem, steps.x)
        steps.earlier = steps.costs[:-1]
        return MixedPrecision(problem, steps, x) if is_single else steps

    def memory(self, sizes: Footprint) -> float:
        if self.accelerate:
            return sizes.accelerated
        return 2 * sizes.field + sizes.data + 9 * sizes.image + sizes.dual


def double_loop(problem: Problem, x: Array, inner_tol: float | None) -> DoubleLoop:
    """The paper's algorithm on ``problem``."""
    prox = Prox(problem.penalties, problem.gram.exact(damped=not problem.smooth))
    majoriser = BatchedMajoriser(problem.likelihood, measures=inner_tol is not None)
    return DoubleLoop(problem.likelihood, majoriser, x, prox, inner_tol)
