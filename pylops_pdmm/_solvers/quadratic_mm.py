"""Majorization-minimization with a quadratic majoriser of the Poisson likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._algorithms.stepper import Stepper
from .._backend import checks
from .._backend.arrays import Array, Seed, abs2, epsilon, real_type
from .._data.detector import Detector
from .._data.measurements import Site
from .._driver.memory import Footprint
from .._gram.conjugate_gradients import conjugate_gradients
from .._gram.dense import dense_bytes, dense_gram, require_room
from .._gram.factorised import Factorised
from .._kernels.likelihood import poisson_gradient
from .._kernels.readout import Readout
from .._model.problem import Problem
from .._results.result import Result
from .baseline import Baseline, Splitting, UnguardedStepper, only_penalty, without_pdmms_options
from .known_operator import KnownOperatorSolver


def improved_curvature(field: Array, data: Readout, floor: float) -> Array:
    """``2 + 2y (s**2 - b) / (s**2 + b)**2``, in terms of ``1/s**2``, which is 0 at ``d = 0``."""
    h, b = abs2(field), data.background + floor
    inverse = h / (b + np.sqrt(b * (b + h))) ** 2
    return 2 + 2 * data.counts * inverse * (1 - b * inverse) / (1 + b * inverse) ** 2


def maximum_curvature(field: Array, data: Readout, floor: float) -> Array:
    """``2 + y / 4b``, the largest second derivative anywhere."""
    return 2 + data.counts / (4 * (data.background + floor))


_CURVATURES = {"improved": improved_curvature, "maximum": maximum_curvature}


class _Step(UnguardedStepper):
    def __init__(
        self, problem: Problem, x: Array, curvature: str, direct: bool, steps: int
    ) -> None:
        self._curvature, self._direct, self._steps = _CURVATURES[curvature], direct, steps
        self._factor: Factorised | None = None
        #: Half the curvature, to go with half the gradient.
        self._weights = np.zeros(problem.measurements.parts[0].blocks.dimsd, real_type(x.dtype))
        super().__init__(problem, x)
        self._splitting = None
        if penalty := only_penalty(problem):
            self._splitting = Splitting(penalty, x, problem.gram.mean)

    def _visit(self, x: Array) -> float:
        def kernel(field: Array, site: Site) -> float:
            data = site.read()
            self._weights[site.place] = data.clear(self._curvature(field, data, self._floor) / 2)
            return poisson_gradient(field, data, self._floor)

        cost, self._gradient = self._measurements.sweep(x, kernel)
        return float(cost)

    def _product(self, vector: Array) -> Array:
        def kernel(field: Array, site: Site) -> float:
            field *= self._weights[site.place]
            return 0.0

        return self._measurements.sweep(vector, kernel)[1]

    def _factorised(self) -> Factorised:
        if self._factor is None or self._curvature is improved_curvature:
            domain, matrix = self._problem.domain, dense_gram(self._measurements, self._weights)
            diagonal, own = self._problem.gram.diagonal.astype(float), matrix.diagonal().real
            diagonal[domain.free] = np.where(own > 0, own, diagonal[domain.free])
            shift = epsilon(domain.dtype) ** 0.5
            self._factor = Factorised(matrix, diagonal, domain.free, shift, domain)
        return self._factor

    def _step(self) -> Array:
        if self._splitting is not None and self._direct:
            factor = self._factorised()
            return self._splitting.step(self.x, self._gradient, factor.apply, factor, 20)
        if self._direct:
            return -self._factorised().solve(self._gradient)
        metric = self._problem.gram.approximate(damped=self._splitting is not None)
        if self._splitting is not None:
            return self._splitting.step(self.x, self._gradient, self._product, metric, self._steps)
        return conjugate_gradients(self._product, -self._gradient, metric, self._steps)


@dataclass
class _QuadraticMM(Baseline):
    name = "quadratic_mm"
    curvature: str = "improved"
    update: str = "cg"
    cg_steps: int = 3

    def __post_init__(self) -> None:
        checks.choice(self.curvature, "curvature", _CURVATURES)
        checks.choice(self.update, "update", ("cg", "direct"))
        self.cg_steps = checks.integer(self.cg_steps, "cg_steps", 1)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.measurements.summary.without_background and problem.background is None:
            raise ValueError(
                "quadratic_mm needs a positive background wherever there are counts: at b = 0 no "
                "quadratic majorises the likelihood. Use pdmm, which handles it."
            )
        if self.update == "direct":
            require_room(dense_bytes(problem.domain), 'update="direct"', 'Use update="cg".')

    def stepper(self, problem: Problem, x: Array) -> Stepper:
        return _Step(problem, x, self.curvature, self.update == "direct", self.cg_steps)

    def memory(self, sizes: Footprint) -> float:
        factors = 5 * sizes.length * sizes.image if self.update == "direct" else 0
        return sizes.data + 12 * sizes.image + 4 * sizes.dual + factors


class QuadraticMM(KnownOperatorSolver):
    """Quadratic MM as a PyLops solver, like :class:`PDMM`. See :func:`quadratic_mm`."""

    _algorithm_type = _QuadraticMM


@without_pdmms_options
def quadratic_mm(
    Op: Any,
    y: ArrayLike,
    x0: ArrayLike | Result | None = None,
    niter: int = 500,
    *,
    curvature: str = "improved",
    update: str = "cg",
    cg_steps: int = 3,
    detector: Detector | None = None,
    background: ArrayLike | str = 0.0,
    reg: Any = None,
    valid: ArrayLike | None = None,
    constraint: str | None = None,
    support: ArrayLike | None = None,
    magnitude: Any = None,
    tol: float | None = 1e-6,
    gram: str = "auto",
    nstarts: int = 1,
    rng: Seed = 0,
    show: bool = False,
    itershow: Sequence[int] = (10, 10, 10),
    progress: bool = False,
    callback: Callable[[Array], Any] | None = None,
) -> Result:
    r"""MM with a quadratic majoriser, after Li, Lange and Fessler. It needs a background.

    Parameters
    ----------
    Op, y, x0, niter
        As in :func:`pdmm`.
    curvature : {"improved", "maximum"}, optional
        A curvature that depends on the iterate, or the largest that the likelihood has anywhere.
    update : {"cg", "direct"}, optional
        Minimise the majoriser by a few preconditioned conjugate-gradient steps, or factorise it.
    cg_steps : int, optional
        The number of those steps, each of which is one sweep.
    detector, background, reg, valid, constraint, support, magnitude, gram
        As in :func:`pdmm`. Refused are ``"nonnegative"``, ``magnitude``, ``"pattern"``, a
        detector's response, and PyProximal or several penalties.
    tol, nstarts, rng, show, itershow, progress, callback
        As in :func:`pdmm`.

    Returns
    -------
    Result
        With the same cost as :func:`pdmm` reports.

    Notes
    -----
    Each step solves :math:`A^H W A \, s = -\nabla f`. The maximum curvature is
    :math:`W = 2 + y / 4b`. The improved one is :math:`2 + 2 y (s^2 - b) / (s^2 + b)^2` at
    :math:`s = (b + \sqrt{b^2 + b |d|^2}) / |d|`, with :math:`d = A x`. With a penalty, conjugate
    gradients alternate with soft thresholding, and the cost may rise on the way.

    Examples
    --------
    >>> Op, y, x, b = pp.datasets.random_matrix(400, 10, entries="gaussian", photons=20)
    >>> pp.nrmse(pp.quadratic_mm(Op, y, background=b).x, x) < 0.1
    True
    """
    return QuadraticMM(Op).solve(
        y=y, x0=x0, niter=niter, curvature=curvature, update=update, cg_steps=cg_steps,
        detector=detector, background=background, reg=reg, valid=valid, constraint=constraint,
        support=support, magnitude=magnitude, tol=tol, gram=gram, nstarts=nstarts, rng=rng,
        show=show, itershow=itershow, progress=progress, callback=callback,
    )  # fmt: skip
