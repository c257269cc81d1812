"""The Poisson intensity likelihood for PyProximal's solvers. Needs the extra ``proximal``."""

from __future__ import annotations

from typing import Any

import numpy as np
import pylops
from numpy.typing import ArrayLike

from ._core.arrays import Array
from ._core.lbfgs import LBFGS
from ._core.metric import Diagonal
from ._core.stepper import Rule, minimize
from ._engine.data.batches import Batch
from ._engine.data.detector import Detector
from ._engine.data.stored import in_blocks
from ._engine.kernels.likelihood import poisson_prox
from ._engine.kernels.vectors import inner
from ._engine.machine import checks
from ._engine.machine.ranks import Ranks
from ._problem.model.arguments import checked_problem
from ._problem.model.constraints import checked_in
from ._problem.model.problem import Problem

try:
    from pyproximal import ProxOperator
except ImportError as error:
    raise ImportError("pylops_pdmm.proximal needs PyProximal: pip install pyproximal") from error

__all__ = ["PoissonIntensity"]


class PoissonIntensity(ProxOperator):
    r"""The cost that :func:`~pylops_pdmm.pdmm` reports, without a penalty, as a ``ProxOperator``.

    Parameters
    ----------
    y : array_like
        The counts.
    background, detector, valid, constraint
        As in :func:`~pylops_pdmm.pdmm`; ``constraint`` may be None, ``"real"`` or ``"complex"``.
        For bounds, add a term of your own.
    Op : pylops.LinearOperator or matrix, optional
        The measurement operator. Without one the argument is the field ``A x`` itself, and the
        proximal step is exact and element-wise. With one, or with a response, it is found by
        quasi-Newton steps.

    Notes
    -----
    The value is :math:`\sum (m - y + y \log(y/m))` with :math:`m = |A x|^2 + b`, and the gradient
    is :math:`2 A^H (A x \, (1 - y/m))`. It is not convex, so start PyProximal's solvers from
    :func:`~pylops_pdmm.initial_guess`.

    Examples
    --------
    >>> from pylops_pdmm.proximal import PoissonIntensity
    >>> likelihood = PoissonIntensity([4, 9])
    >>> likelihood(np.array([2.0, 3j]))
    0.0
    >>> likelihood.prox(np.array([1.0, -1.0]), tau=1e9).round(3)
    array([ 2., -3.])
    """

    def __init__(
        self,
        y: ArrayLike,
        background: ArrayLike = 0.0,
        *,
        Op: Any = None,
        detector: Detector | None = None,
        valid: ArrayLike | None = None,
        constraint: str | None = None,
    ) -> None:
        super().__init__(Op, hasgrad=True)
        checks.choice(constraint, "constraint", (None, "real", "complex"))
        response = getattr(detector, "response", None)
        size = in_blocks(y, "y").size if response is None else np.shape(response)[1]
        self._operator = pylops.Identity(size) if Op is None else Op
        self._counts = y
        self._options = {
            "background": background,
            "valid": valid,
            "constraint": constraint,
            "detector": detector,
        }
        self._problems: dict[bool, Problem] = {}
        self._problem(np.zeros(1))

    def _problem(self, x: Array) -> Problem:
        """A real operator takes a real x or a complex one, whichever comes."""
        if (kind := np.iscomplexobj(x)) not in self._problems:
            options: dict[str, Any] = {"x": x, **self._options}
            self._problems[kind] = checked_problem(self._operator, self._counts, Ranks(), **options)
        return self._problems[kind]

    def __call__(self, x: Array) -> float:
        """The cost at ``x``."""
        problem = self._problem(x)
        with problem.likelihood.working():
            return problem.cost(checked_in(problem.domain, np.ravel(x), "x"))

    def grad(self, x: Array) -> Array:
        """The gradient at ``x``, in its shape."""
        problem = self._problem(x)
        with problem.likelihood.working():
            half = problem.evaluate(checked_in(problem.domain, np.ravel(x), "x"))[1]
        return 2 * half.reshape(np.shape(x))

    def prox(self, x: Array, tau: float) -> Array:
        """The minimiser of the cost plus ``norm(v - x)**2 / (2 tau)``, in the shape of ``x``."""
        problem = self._problem(x)
        rho = 1 / checks.number(np.asarray(tau).item(), "tau", positive=True)
        centre = checked_in(problem.domain, np.ravel(x), "x")

        def exact(field: Array, batch: Batch) -> float:
            field[...] = poisson_prox(field, batch.read(), rho)
            return 0.0

        def loss(v: Array) -> tuple[float, Array]:
            cost, gradient = problem.evaluate(v)
            offset = v - centre
            return cost + rho / 2 * inner(offset, offset), gradient + rho / 2 * offset

        with problem.likelihood.working():
            if self.Op is None and not problem.likelihood.has_response:
                point = problem.likelihood.sweep(centre, exact)[1]
            else:
                metric = Diagonal(problem.gram.diagonal + rho / 2, problem.domain)
                point = minimize(
                    LBFGS(loss, centre, metric, problem.roundoff), Rule(200, tol=1e-8)
                ).x
        return point.reshape(np.shape(x))
