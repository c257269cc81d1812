"""The options that all solvers share when the operator is known."""

from __future__ import annotations

import os
from typing import Any

from numpy.typing import ArrayLike

from .._core.arrays import Array, Seed
from .._engine.data.detector import Detector
from .results.result import Result
from .run.life_cycle import CountSolver


class KnownOperatorSolver(CountSolver):
    """A solver for x alone."""

    def setup(
        self,
        y: ArrayLike,
        x0: ArrayLike | Result | None = None,
        niter: int | None = None,
        *,
        detector: Detector | None = None,
        background: ArrayLike | str = 0.0,
        reg: Any = None,
        valid: ArrayLike | None = None,
        constraint: str | None = None,
        support: Any = None,
        magnitude: Any = None,
        known: ArrayLike | None = None,
        phase: Any = None,
        tol: float | None = None,
        gram: str = "auto",
        nstarts: int = 1,
        checkpoint: str | os.PathLike[str] | None = None,
        rng: Seed = 0,
        preallocate: bool = False,
        show: bool = False,
        progress: bool = False,
        **options: Any,
    ) -> Array:
        """Check the input, choose the Gram solve and the weight, and return the flat start.

        The arguments are those of the solver's function. ``options`` are the algorithm's own, such
        as ``accelerate`` for :func:`pdmm` or ``rho`` for :func:`admm`. ``preallocate`` is PyLops'
        switch. These solvers reuse their buffers either way.
        """
        return self._setup(
            y=y, x0=x0, niter=niter, detector=detector, background=background, reg=reg, valid=valid,
            constraint=constraint, support=support, magnitude=magnitude, tol=tol, gram=gram,
            nstarts=nstarts, rng=rng, preallocate=preallocate, show=show, progress=progress,
            known=known, phase=phase, checkpoint=checkpoint, options=options,
        )  # fmt: skip
